package plan

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"text/tabwriter"
)

// String lays the report out for a terminal.
func (r Report) String() string {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	fmt.Fprintf(w, "%s: %s; hash %s, masks: group %s, source %s, RP %s\n", r.Family, r.Total, r.Hash, r.GroupMask, r.SourceMask, r.RPMask)
	r.writeFlows(w)
	r.writeRouters(w)
	r.writeFailures(w)
	for _, warning := range r.Warnings {
		fmt.Fprintf(w, "\nWarning: %s\n%s\n", warning.Problem, warning.Advice)
	}
	_ = w.Flush()
	return text.String()
}

func (r Report) writeFlows(w io.Writer) {
	if len(r.Flows) > 0 {
		fmt.Fprintln(w, "\nGroup\tSource\tOwner\tStandby")
	}
	for _, flow := range r.Flows {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\n", flow.Group, addressOr(flow.Source, "*"), flow.Owner, addressOr(flow.Standby, "-"))
	}
}

func (r Report) writeRouters(w io.Writer) {
	fmt.Fprintln(w, "\nRouter\tShare\tCarries\tLoad")
	for _, router := range r.Routers {
		load := float64(router.Flows) / float64(r.Total.Flows)
		if r.Total.Rate > 0 {
			load = float64(router.Rate / r.Total.Rate)
		}
		fmt.Fprintf(w, "%s\t%d/%d\t%s\t%.1f%%\n", router.Address, router.Slots, len(r.List), router.Load, 100*load)
	}
}

func (r Report) writeFailures(w io.Writer) {
	if len(r.Routers) == 1 {
		fmt.Fprintf(w, "\nIf %s fails, no candidate is left.\n", r.Routers[0].Address)
		return
	}
	fmt.Fprintln(w, "\nIf this fails\tIts own move\tOthers' move\tBusiest afterwards")
	for _, failure := range r.Failures {
		busiest := slices.MaxFunc(failure.Survivors, func(a, b Router) int {
			return cmp.Or(cmp.Compare(a.Rate, b.Rate), cmp.Compare(a.Flows, b.Flows))
		})
		fmt.Fprintf(w, "%s\t%s\t%s\t%s with %s\n", failure.Router, failure.Own, failure.Others, busiest.Address, busiest.Load)
	}
}

func (l Load) String() string {
	text := fmt.Sprint(l.Flows, " flows")
	if l.Flows == 1 {
		text = "1 flow"
	}
	if l.Rate > 0 {
		text += ", " + l.Rate.String()
	}
	return text
}

func addressOr(address netip.Addr, absent string) string {
	if address.IsValid() {
		return address.String()
	}
	return absent
}
