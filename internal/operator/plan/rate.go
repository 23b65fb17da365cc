package plan

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"

	"github.com/drlbrouter/drlbrouter/internal/base/bitrate"
)

// Rate is in bits a second.
type Rate = bitrate.Rate

const (
	kilobit, megabit, gigabit = bitrate.Kilobit, bitrate.Megabit, bitrate.Gigabit
	// maxRate is beyond any one flow, so it gives a wrong unit away.
	maxRate = 400 * gigabit
)

// notation is how the rates of one file are written.
type notation struct {
	// unit is that of a bare number. Without one, it is Mbit/s.
	unit Rate
	// pointMayGroup says that 1.234 may be meant as 1234.
	pointMayGroup bool
}

var (
	numberAndUnit = regexp.MustCompile(`^\+?([.,]?\d(?:[\d.,'’ ]*\d)?(?:[eE][-+]?\d+)?) *([A-Za-z][A-Za-z/ ]*)?$`)
	bitUnit       = regexp.MustCompile(`^([kmg]?)(?:(?:b|bits?)(?:/s|/sec|ps)?)?$`)
	byteUnit      = regexp.MustCompile(`^[kKmMgG]?(?:B(?:/s|ps)?$|(?i:byte))`)
	// oneGroup is a number whose only mark may stand for thousands or for decimals.
	oneGroup = regexp.MustCompile(`^[1-9]\d{0,2}[.,]\d{3}$`)
	// groupedNumbers has, for each decimal mark, the numbers with marks for thousands.
	groupedNumbers = map[string]*regexp.Regexp{
		".": regexp.MustCompile(`^[1-9]\d{0,2}(?:[,'’ ]\d{3})+(?:\.\d+)?$`),
		",": regexp.MustCompile(`^[1-9]\d{0,2}(?:[.'’ ]\d{3})+(?:,\d+)?$`),
	}
	notDigits = regexp.MustCompile(`\D`)

	errNotRate = errors.New("is not a rate; write it as 8M, 2.5 Mbit/s or 640k")
)

// splitRate returns no number if the text is not a rate.
func splitRate(text string) (number, unit string) {
	if match := numberAndUnit.FindStringSubmatch(text); match != nil {
		return match[1], strings.ReplaceAll(match[2], " ", "")
	}
	return "", ""
}

func (n notation) parse(text string) (Rate, error) {
	rate, err := n.read(splitRate(text))
	if err != nil {
		return 0, fmt.Errorf("rate %q %w", text, err)
	}
	return rate, nil
}

func (n notation) read(number, unitName string) (Rate, error) {
	value, err := n.number(number)
	unit := n.unit
	switch {
	case err != nil:
	case unitName != "":
		unit, err = parseUnit(unitName)
	case unit == 0:
		unit = megabit
	}
	rate := Rate(math.Round(value * float64(unit)))
	if err == nil && rate > maxRate {
		err = fmt.Errorf("would be %s, which is too much for one flow; give the right unit, such as bit/s or kbit/s", rate)
	}
	return rate, err
}

func (n notation) number(text string) (float64, error) {
	if oneGroup.MatchString(text) && (n.pointMayGroup || strings.Contains(text, ",")) {
		return 0, fmt.Errorf("is ambiguous, since %q may mark thousands or decimals; write %s or %s0",
			notDigits.FindString(text), notDigits.ReplaceAllString(text, ""), strings.Replace(text, ",", ".", 1))
	}
	for mark, grouped := range groupedNumbers {
		if grouped.MatchString(text) && !oneGroup.MatchString(text) {
			whole, fraction, _ := strings.Cut(text, mark)
			text = notDigits.ReplaceAllString(whole, "") + "." + fraction
			break
		}
	}
	value, err := strconv.ParseFloat(strings.Replace(text, ",", ".", 1), 64)
	if err != nil {
		return 0, errNotRate
	}
	return value, nil
}

func parseUnit(name string) (Rate, error) {
	match := bitUnit.FindStringSubmatch(strings.ToLower(name))
	switch {
	case byteUnit.MatchString(name):
		return 0, errors.New("seems to be in bytes; give bits a second, as in Mbit/s")
	case match == nil:
		return 0, fmt.Errorf("has the unknown unit %q; use bit/s, kbit/s, Mbit/s or Gbit/s", name)
	}
	return map[string]Rate{"": 1, "k": kilobit, "m": megabit, "g": gigabit}[match[1]], nil
}

// decimalMark returns the mark that a rate shows beyond doubt, if any.
func decimalMark(text string) string {
	number, _ := splitRate(text)
	last := strings.LastIndexAny(number, ".,")
	if last < 0 || oneGroup.MatchString(number) {
		return ""
	}
	mark := number[last : last+1]
	if strings.Count(number, mark) > 1 {
		return map[string]string{".": ",", ",": "."}[mark]
	}
	return mark
}
