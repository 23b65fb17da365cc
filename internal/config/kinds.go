package config

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/width"
)

// kind is a type of value: how to parse it, and what is allowed, in words that
// follow "use".
type kind[T any] struct {
	allowed string
	parse   func(value any) (T, error)
}

func describe(value any) string {
	switch value := value.(type) {
	case string:
		return strconv.Quote(value)
	case []any, []map[string]any:
		return "a list"
	case map[string]any:
		return "a table"
	}
	return fmt.Sprint(value)
}

func notAllowed(value any) error { return fmt.Errorf("%s is not allowed", describe(value)) }

var errNotUTF8 = errors.New("has a character that is not UTF-8 (save the file as UTF-8)")

// textKind is a kind that is written as a string, which parse gets trimmed.
func textKind[T any](allowed string, parse func(text string) (T, error)) kind[T] {
	return kind[T]{allowed, func(value any) (zero T, err error) {
		text, ok := value.(string)
		switch text = strings.TrimSpace(text); {
		case !ok:
			return zero, notAllowed(value)
		case strings.ContainsRune(text, utf8.RuneError):
			return zero, errNotUTF8
		case strings.ContainsFunc(text, unicode.IsControl):
			return zero, fmt.Errorf("%q has a control character", text)
		case strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }):
			return zero, fmt.Errorf("%q has an invisible character", text)
		}
		return parse(text)
	}}
}

func list[T any](element kind[T]) kind[[]T] {
	return kind[[]T]{"a list in [brackets], each " + element.allowed, func(value any) ([]T, error) {
		values, ok := value.([]any)
		if tables, isTables := value.([]map[string]any); isTables {
			for _, table := range tables {
				values = append(values, table)
			}
		} else if !ok {
			return nil, fmt.Errorf("%s is not a list", describe(value))
		}
		var parsed []T
		for _, value := range values {
			one, err := element.parse(value)
			if err != nil {
				return nil, err
			}
			parsed = append(parsed, one)
		}
		return parsed, nil
	}}
}

func choice[T any](choices map[string]T) kind[T] {
	var words []string
	for _, word := range slices.Sorted(maps.Keys(choices)) {
		words = append(words, strconv.Quote(word))
	}
	last := len(words) - 1
	return textKind(strings.Join(words[:last], ", ")+" or "+words[last], func(text string) (T, error) {
		chosen, ok := choices[strings.ToLower(width.Fold.String(text))]
		if !ok {
			return chosen, notAllowed(text)
		}
		return chosen, nil
	})
}

var boolean = kind[bool]{"true or false", func(value any) (bool, error) {
	switch strings.ToLower(strings.TrimSpace(fmt.Sprint(value))) {
	case "true":
		return true, nil
	case "false":
		return false, nil
	}
	return false, notAllowed(value)
}}

func integer[T int | uint8 | uint32](least, most T) kind[T] {
	return kind[T]{fmt.Sprintf("a whole number from %d to %d", least, most), func(value any) (T, error) {
		number, err := strconv.ParseInt(strings.TrimSpace(fmt.Sprint(value)), 10, 64)
		if err != nil || number < int64(least) || number > int64(most) {
			return 0, notAllowed(value)
		}
		return T(number), nil
	}}
}

func duration(least, most time.Duration) kind[time.Duration] {
	allowed := fmt.Sprintf("a duration from %q to %q (units: ms, s, m, h)", spell(least), spell(most))
	return kind[time.Duration]{allowed, func(value any) (time.Duration, error) {
		text := strings.ToLower(strings.Join(strings.Fields(fmt.Sprint(value)), ""))
		if _, err := time.ParseDuration(text + "s"); err == nil && text != "0" && strings.Trim(text, "0123456789.") == "" {
			return 0, fmt.Errorf("%s has no unit, as %q or %q has", describe(value), text+"s", text+"ms")
		}
		parsed, err := time.ParseDuration(text)
		if err != nil || parsed < least || parsed > most {
			return 0, notAllowed(value)
		}
		return parsed, nil
	}}
}

// spell writes a duration without the zero parts that its String method adds.
func spell(d time.Duration) string {
	text := d.String()
	if d >= time.Minute && d%time.Minute == 0 {
		text = strings.TrimSuffix(text, "0s")
	}
	if d >= time.Hour && d%time.Hour == 0 {
		text = strings.TrimSuffix(text, "0m")
	}
	return text
}
