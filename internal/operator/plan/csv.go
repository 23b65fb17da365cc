package plan

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/drlbrouter/drlbrouter/internal/base/textfile"
	"github.com/drlbrouter/drlbrouter/plane"
)

// ParseCSV reads a table of group, source and rate, however a spreadsheet saved
// it, and guesses at nothing that is ambiguous. A flow with no rate gets
// defaultRate. Errors cite the name and the line.
func ParseCSV(name string, data []byte, defaultRate Rate) ([]Flow, error) {
	flows, err := parseCSV(data, defaultRate)
	if mistake, ok := errors.AsType[lineError](err); ok {
		name += fmt.Sprint(":", mistake.line)
	}
	if err != nil {
		return nil, errors.New(textfile.Printable(name + ": " + err.Error()))
	}
	return flows, nil
}

func parseCSV(data []byte, defaultRate Rate) ([]Flow, error) {
	if bytes.HasPrefix(data, []byte("PK\x03\x04")) || bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")) {
		return nil, errors.New("is a workbook or an archive; save the sheet as CSV")
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return nil, err
	}
	separator := findSeparator(text)
	rows, err := splitRows(text, separator)
	if err != nil {
		return nil, err
	}
	l, rows, err := findLayout(rows)
	switch {
	case err != nil:
		return nil, err
	case len(rows) == 0:
		return nil, errors.New("has no flows; write group,source,rate on each line, as in 232.1.1.1,198.51.100.1,8M")
	case len(rows) > maxFlows:
		return nil, fmt.Errorf("has more than %d flows", maxFlows)
	}
	flows, err := l.readFlows(rows, separator)
	if err != nil {
		return nil, err
	}
	return flows, l.readRates(rows, flows, separator, defaultRate)
}

func (l *layout) readFlows(rows []row, separator rune) ([]Flow, error) {
	flows := make([]Flow, len(rows))
	lines := map[plane.Flow]int{}
	for n, r := range rows {
		if err := l.checkWidth(r, separator); err != nil {
			return nil, err
		}
		flow, err := parseFlow(r.cell(l.positions[groupColumn]), r.cell(l.positions[sourceColumn]))
		if err != nil {
			return nil, lineError{r.line, err}
		}
		if first, twice := lines[flow]; twice {
			return nil, r.errorf("%s is also on line %d; keep one row for each flow", flow, first)
		}
		flows[n].Flow, lines[flow] = flow, r.line
	}
	return flows, nil
}

// checkWidth refuses a row that is wider than the header, since its values may
// be under the wrong headings.
func (l *layout) checkWidth(r row, separator rune) error {
	headings, rate := len(l.header.cells), l.positions[rateColumn]
	if headings == 0 {
		return nil
	}
	wider := len(r.cells) > headings
	if separator == ',' && rate != absent && (wider || r.width > l.header.width) {
		if joined := r.cell(rate) + "," + r.cell(rate+1); r.cell(rate) != "" && numberAndUnit.MatchString(joined) {
			return r.errorf("rate %q is ambiguous, since its comma may separate columns or be part of the number; write it without the comma", joined)
		}
	}
	if wider {
		return r.errorf("%q is beyond the header's %d columns; give it a heading, or quote the value that holds a separator", r.cells[len(r.cells)-1], headings)
	}
	return nil
}

func parseFlow(group, source string) (flow plane.Flow, err error) {
	if group == "" {
		return flow, errors.New("the group is missing")
	}
	if flow.Group, err = parseChecked(group, checkGroup); err != nil {
		return flow, fmt.Errorf("group %w", err)
	}
	if slices.Contains([]string{"", "*", "-", "any", "0.0.0.0", "::"}, strings.ToLower(source)) {
		return flow, nil
	}
	if flow.Source, err = parseChecked(source, checkUnicast); err != nil {
		return flow, fmt.Errorf("source %w; give an address, or * for any source", err)
	}
	if flow.Source.Is4() != flow.Group.Is4() {
		return flow, fmt.Errorf("%s mixes IPv4 and IPv6", flow)
	}
	return flow, nil
}

// readRates reads each rate in the light of the others.
func (l *layout) readRates(rows []row, flows []Flow, separator rune, defaultRate Rate) error {
	position := l.positions[rateColumn]
	marks := map[string]bool{}
	anyRate, withUnit := false, ""
	for _, r := range rows {
		text := r.cell(position)
		marks[decimalMark(text)], anyRate = true, anyRate || text != ""
		if _, unit := splitRate(text); unit != "" && withUnit == "" {
			if size, err := parseUnit(unit); err == nil && size != megabit {
				withUnit = text
			}
		}
	}
	// Spreadsheets separate by semicolons where the comma marks decimals.
	written := notation{unit: l.unit, pointMayGroup: marks[","] || separator == ';' && !marks["."]}
	for n, r := range rows {
		text := r.cell(position)
		if text == "" {
			if anyRate && defaultRate == 0 {
				return r.errorf("%s has no rate but other flows have; give it one, or give --rate for all such flows", flows[n].Flow)
			}
			flows[n].Rate = defaultRate
			continue
		}
		var err error
		if flows[n].Rate, err = written.parse(text); err != nil {
			return lineError{r.line, err}
		}
		if _, unit := splitRate(text); unit == "" && l.unit == 0 && withUnit != "" && flows[n].Rate > 0 {
			return r.errorf(`rate %q is ambiguous, since it has no unit and %q has; give it one, or head the column "rate (Mbit/s)"`, text, withUnit)
		}
	}
	return nil
}
