package plan

import (
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// column is what a column holds.
type column uint8

const (
	groupColumn column = iota
	sourceColumn
	rateColumn
	otherColumn
)

func (c column) String() string { return [...]string{"group", "source", "rate", "other"}[c] }

// absent is the position of a column that a file lacks.
const absent = -1

// layout is where a file keeps what.
type layout struct {
	positions [otherColumn]int
	// header has no cells if the file has none.
	header row
	unit   Rate
}

var (
	notInName = regexp.MustCompile(`[^a-z0-9]+`)
	// names match a heading that is in lower case, with only its letters and digits.
	names = [...]*regexp.Regexp{
		groupColumn:  regexp.MustCompile(`^(?:g|(?:multicast|mcast)?(?:groups?|grp)(?:ip)?(?:address|addr)?|(?:multicast|mcast)(?:ip)?(?:address|addr)?)$`),
		sourceColumn: regexp.MustCompile(`^(?:s|(?:sources?|src|sender)(?:ip)?(?:address|addr)?)$`),
		rateColumn:   regexp.MustCompile(`^(?:(?:bit|data)?rates?|bandwidth|bw)$`),
	}
	// unitInHeading finds the unit of "Rate (kbit/s)", "rate_mbps" or "Mbit/s".
	unitInHeading = regexp.MustCompile(`(?i)^(.*?)(?:[(\[] *(?:in )?([^()\[\]]*?) *[)\]]|(?:[ _]in)?[ _-]*([kmg]?(?:bps|b/s|bits?/s|bytes?/s)|[kmg]bits?))$`)
	perSecond     = regexp.MustCompile(`(?i)^[kmg]?(?:b|bits?|bytes?)(?:ps|/s)$`)
	// addressLike also matches a mistyped address, whose row must not pass for a title.
	addressLike = regexp.MustCompile(`^(?:\d+(?:\.\d+){2,}|(?i:ff[0-9a-f]{2}:[0-9a-f:]))`)
)

// heading returns what a header's cell names, and the unit that it gives. A
// heading that is a rate only by its unit is not sure.
func heading(cell string) (c column, unit string, sure bool) {
	if match := unitInHeading.FindStringSubmatch(cell); match != nil {
		cell, unit = match[1], match[2]+match[3]
	}
	name := notInName.ReplaceAllString(strings.ToLower(cell), "")
	for c, pattern := range names {
		if pattern.MatchString(name) {
			return column(c), unit, true
		}
	}
	if perSecond.MatchString(unit) {
		return rateColumn, unit, false
	}
	return otherColumn, "", false
}

func (r row) isHeader() bool {
	return !r.hasGroup() && slices.ContainsFunc(r.cells, func(cell string) bool {
		c, _, _ := heading(cell)
		return c != otherColumn
	})
}

// isUnits reports whether a row holds nothing but units, as one below a header may.
func (r row) isUnits() bool {
	return !slices.ContainsFunc(r.cells, func(cell string) bool {
		unit := strings.Trim(cell, "()[]-")
		return unit != "" && !perSecond.MatchString(unit) && !bitUnit.MatchString(strings.ToLower(unit))
	})
}

// withUnits returns the header with each unit in the heading above it.
func (r row) withUnits(units row) row {
	r.cells = slices.Clone(r.cells)
	for position := range r.cells {
		if unit := strings.Trim(units.cell(position), "()[]-"); unit != "" {
			r.cells[position] += " (" + unit + ")"
		}
	}
	return r
}

// findLayout passes over titles, and returns the rows below the header.
func findLayout(rows []row) (layout, []row, error) {
	l := layout{positions: [...]int{absent, absent, absent}}
	first := slices.IndexFunc(rows, row.hasGroup)
	if first < 0 {
		first = len(rows)
	}
	start := slices.IndexFunc(rows[:first], func(r row) bool { return slices.ContainsFunc(r.cells, addressLike.MatchString) })
	if start < 0 {
		start = first
	}
	for n, r := range rows[:first] {
		// One word above wider rows is a title.
		isTitle := len(r.cells) == 1 && first < len(rows) && len(rows[first].cells) > 1
		switch {
		case len(l.header.cells) > 0 && n == start && r.isUnits():
			l.header, start = l.header.withUnits(r), n+1
		case r.isHeader() && !isTitle && (!r.isComment() || len(l.header.cells) == 0 || l.header.isComment()):
			l.header, start = r, n+1
		}
	}
	rows = slices.DeleteFunc(rows[start:], l.isAside)
	if err := l.readHeader(); err != nil || l.positions[groupColumn] != absent {
		return l, rows, err
	}
	return l, rows, l.infer(rows)
}

// isAside reports whether a row is a comment, the header again, or a sum.
func (l *layout) isAside(r row) bool {
	label := r.cells[slices.IndexFunc(r.cells, func(cell string) bool { return cell != "" })]
	isSum := slices.Contains([]string{"total", "totals", "sum"}, strings.ToLower(strings.TrimSuffix(label, ":")))
	return r.isComment() || slices.Equal(r.cells, l.header.cells) || isSum && !slices.ContainsFunc(r.cells, addressLike.MatchString)
}

func (l *layout) readHeader() error {
	named := slices.ContainsFunc(l.header.cells, func(cell string) bool {
		c, _, sure := heading(cell)
		return c == rateColumn && sure
	})
	for position, cell := range l.header.cells {
		c, unit, sure := heading(cell)
		switch {
		case c == otherColumn, !sure && named:
			continue
		case l.positions[c] != absent:
			return l.header.errorf("%q and %q both name the %s; rename one", l.header.cell(l.positions[c]), cell, c)
		case c == rateColumn && unit != "":
			var err error
			if l.unit, err = parseUnit(strings.ReplaceAll(unit, " ", "")); err != nil {
				return l.header.errorf("heading %q %w", cell, err)
			}
		}
		l.positions[c] = position
	}
	return nil
}

// infer tells the columns that no header names by their values. The group's
// comes first, so that a mistyped group does not pass for a source.
func (l *layout) infer(rows []row) error {
	for c := range otherColumn {
		if l.positions[c] != absent {
			continue
		}
		if err := l.inferColumn(c, rows); err != nil {
			return err
		}
	}
	if len(rows) > 0 && l.positions[groupColumn] == absent {
		return rows[0].errorf("%q has no multicast group; write group,source,rate on each line", strings.Join(rows[0].cells, ","))
	}
	return nil
}

func (l *layout) inferColumn(c column, rows []row) error {
	for _, r := range rows {
		for position, cell := range r.cells {
			switch {
			case slices.Contains(l.positions[:], position), columnOf(cell) != c:
			case l.positions[c] == absent:
				l.positions[c] = position
			case c == rateColumn && position == l.positions[c]+1:
				return r.errorf("%q and %q may be two columns, or one rate that a comma has split; write the rate without a comma, or add a header such as group,source,rate",
					r.cell(position-1), cell)
			default:
				return r.errorf("columns %d and %d (%q) could both be the %s; add a header such as group,source,rate", l.positions[c]+1, position+1, cell, c)
			}
		}
	}
	return nil
}

func columnOf(cell string) column {
	address, _ := netip.ParseAddr(cell)
	number, unit := splitRate(cell)
	switch {
	case address.IsMulticast():
		return groupColumn
	case address.IsValid(), cell == "*", strings.Count(cell, ".") > 1 && addressLike.MatchString(cell):
		return sourceColumn
	case number != "" && (bitUnit.MatchString(strings.ToLower(unit)) || byteUnit.MatchString(unit)):
		return rateColumn
	}
	return otherColumn
}
