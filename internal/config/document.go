package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/BurntSushi/toml"

	"github.com/drlbrouter/drlbrouter/internal/base/textfile"
)

// document is a file that is valid TOML, and the problems found in it so far.
type document struct {
	values map[string]any
	// lines holds the line of each key by its path, such as interface[1].drlb.hash.
	lines    map[string]int
	tables   []*table
	problems []Problem
	// strict also refuses what a router runs in part, as a release did.
	strict bool
}

// tokens matches strings, comments, and the signs that go with a key. It is
// enough to tell where keys are; the TOML library does the parsing.
var tokens = regexp.MustCompile(`(?s)"""(?:\\.|[^\\])*?"{3,5}|'''.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'` +
	`|#[^\n]*|=[ \t]*(?i:true|false)\b|\[\[?|[]={}\n]`)

func parseDocument(data []byte) (*document, *Problem) {
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, &Problem{Message: err.Error()}
	}
	text = tokens.ReplaceAllStringFunc(text, lowerBoolean)
	d := &document{}
	meta, err := toml.Decode(text, &d.values)
	if err != nil {
		return nil, syntaxProblem(text, err)
	}
	d.lines = locate(meta.Keys(), keyPlaces(text))
	return d, nil
}

// lowerBoolean lets True and FALSE through, which TOML itself does not.
func lowerBoolean(token string) string {
	if token[0] == '=' {
		return strings.ToLower(token)
	}
	return token
}

type place struct {
	line int
	// element marks a [[header]], and inArray a key within an inline array.
	element, inArray bool
}

// keyPlaces finds each header and each "=", which is one for each key that the
// library lists. The library's own positions do not tell [[tables]] apart.
func keyPlaces(text string) []place {
	var places []place
	line, depth, inValue := 1, 0, false
	for _, token := range tokens.FindAllString(text, -1) {
		switch token[0] {
		case '=':
			places = append(places, place{line: line, inArray: depth > 0})
			inValue = true
		case '[':
			if !inValue {
				places = append(places, place{line: line, element: token == "[["})
			}
			depth += len(token)
		case ']':
			depth--
		case '\n':
			inValue = inValue && depth > 0
		}
		line += strings.Count(token, "\n")
	}
	return places
}

func locate(keys []toml.Key, places []place) map[string]int {
	lines := map[string]int{}
	elements := map[string]int{}
	for i, key := range keys[:min(len(keys), len(places))] {
		if places[i].inArray {
			continue
		}
		path := ""
		for depth, name := range key {
			path = join(path, name)
			if lines[path] == 0 {
				lines[path] = places[i].line
			}
			if places[i].element && depth == len(key)-1 {
				elements[path]++
			}
			if count := elements[path]; count > 0 {
				path = indexed(path, count-1)
			}
		}
		lines[path] = places[i].line
	}
	return lines
}

// line returns the line of a key, or of the nearest table around it that has one.
func (d *document) line(path string) int {
	for path != "" && d.lines[path] == 0 {
		path = path[:max(0, strings.LastIndexAny(path, ".["))]
	}
	return d.lines[path]
}

func join(path, name string) string {
	if path == "" {
		return name
	}
	return path + "." + name
}

func indexed(path string, index int) string { return fmt.Sprintf("%s[%d]", path, index) }

var (
	unquotedValue = regexp.MustCompile(`^\s*([\w.]+)\s*=\s*([\w/:][\w./:-]*)\s*(#.*)?$`)
	leadingKey    = regexp.MustCompile(`^\s*([\w.]+)\s*=`)
)

// syntaxProblem names the likely cause where the library's words would not.
func syntaxProblem(text string, err error) *Problem {
	var parse toml.ParseError
	if !errors.As(err, &parse) {
		return &Problem{Message: err.Error()}
	}
	lines := strings.Split(text, "\n")
	start := min(max(parse.Position.Start, 0), len(text))
	problem := &Problem{Line: strings.Count(text[:start], "\n") + 1, Message: "not valid TOML: " + parse.Message}
	line := lines[problem.Line-1]
	// The library's last key is this line's, or else its table's.
	problem.Key = parse.LastKey
	if match := leadingKey.FindStringSubmatch(line); match != nil && !strings.HasSuffix("."+problem.Key, "."+match[1]) {
		problem.Key = join(problem.Key, match[1])
	}
	switch match := unquotedValue.FindStringSubmatch(line); {
	case strings.Contains(parse.Message, "already been"):
		problem.Message = "given twice in one table; keep one, or start each interface with [[interface]]"
	case strings.ContainsRune(line, utf8.RuneError):
		problem.Message = errNotUTF8.Error()
	case strings.HasPrefix(strings.TrimSpace(line), "```"):
		problem.Message = "``` is a Markdown fence, pasted with the text; remove both such lines"
	case strings.ContainsAny(line, "“”„‘’"):
		problem.Message = `has typographic quotes; use plain ones (")`
	case match != nil && isBooleanWord(match[2]):
		problem.Message = match[2] + " is not allowed; use true or false"
	case match != nil && strings.Trim(match[2], "0123456789") != "":
		problem.Message = fmt.Sprintf("text needs quotes, as in %s = %q", match[1], match[2])
	}
	return problem
}

func isBooleanWord(word string) bool {
	switch strings.ToLower(word) {
	case "yes", "no", "on", "off":
		return true
	}
	return false
}
