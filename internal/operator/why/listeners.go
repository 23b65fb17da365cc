package why

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership"
	"github.com/drlbrouter/drlbrouter/plane"
)

func (w *walk) checkListeners() bool {
	var refusals []obstacle
	for _, l := range w.links {
		listens, joined := w.listens(l), w.output(l).Joined
		switch {
		case listens && l.group.Reporter.IsValid():
			w.ok("%s: %s asks for it", l.name(), l.group.Reporter)
		case listens:
			w.ok("%s: it is one of the static_groups", l.name())
		case l.refused != "":
			refusals = append(refusals, w.refusal(l))
		case l.group != nil && !w.flow.AnySource():
			w.note("%s: listeners want the group, but not from %s", l.name(), w.flow.Source)
		}
		if joined {
			w.ok("%s: a downstream router has joined it", l.name())
		}
		if listens || joined {
			w.outputs = append(w.outputs, l)
		}
	}
	switch {
	case !w.noteOrStop(refusals):
		return false
	case len(w.outputs) == 0 && w.firstHop():
		return w.note("none here, but the source is on this router's link, and the RP must hear of it")
	case len(w.outputs) == 0:
		return w.stop(w.noListener())
	case w.full && !w.state.Installed:
		return w.stop(obstacle{
			Limit, fmt.Sprintf("the router already has its limit of %d flows", w.config.PIM.MaxFlows),
			"the table of flows is full", `Raise max_flows under [limits], or find what fills the table with "show routes".`,
		})
	}
	return true
}

// firstHop reports whether the flow matters here even if nobody here wants it.
func (w *walk) firstHop() bool {
	return !w.state.SSM && w.state.ToSource.Connected && w.state.Installed && !w.state.ToRP.Local
}

func (w *walk) listens(l link) bool {
	if l.group == nil || w.flow.AnySource() {
		return l.group != nil
	}
	named := slices.IndexFunc(l.group.Sources, func(s membership.Source) bool { return s.Address == w.flow.Source })
	if named >= 0 {
		return !l.group.Sources[named].Excluded
	}
	return l.group.Mode == membership.ModeExclude
}

func (w *walk) wantsAnySource() bool {
	return w.sharedJoin || slices.ContainsFunc(w.outputs, func(l link) bool {
		return l.group != nil && l.group.Mode == membership.ModeExclude
	})
}

// noListener first notes what would keep a listener from being heard.
func (w *walk) noListener() obstacle {
	family := plane.FamilyOf(w.flow.Group)
	for _, l := range w.links {
		if boundary, bounded := l.bounds(w.flow.Group); bounded {
			w.note("%s: the boundary %s shuts this group out", l.name(), boundary)
		} else if l.pim == nil {
			w.note("%s: not in use for %s: %s", l.name(), family, cmp.Or(l.Link.Waiting, "it has no address of that family"))
		}
	}
	protocol := [...]string{plane.IPv4: "IGMP", plane.IPv6: "MLD"}[family]
	return obstacle{
		NoListener, fmt.Sprintf("no %s report and no PIM Join asks for it, on any interface", protocol), "nobody asks for it",
		`Start the receiver, and check that it joins on the interface that faces this router ("show groups"), or add the flow to static_groups. ` +
			`If the receiver is behind another router, run "why" there.`,
	}
}

func (w *walk) refusal(l link) obstacle {
	refused := l.name() + ": a listener's join was refused: "
	switch l.refused {
	case membership.DropAnySourceInSSM:
		return obstacle{
			AnySourceInSSM, refused + "it names no source, which a group in the SSM range needs", "an any-source join in the SSM range is ignored",
			"Make the receiver name the source (IGMPv3 or MLDv2), or use a group outside ssm_ranges, or change ssm_ranges under [pim].",
		}
	case membership.DropBoundary:
		boundary, _ := l.bounds(w.flow.Group)
		return obstacle{
			Boundary, fmt.Sprintf("%sthe group is within the boundary %s", refused, boundary), "a boundary on " + l.name() + " stops it",
			fmt.Sprintf("Remove %s from the boundaries of %s, or use another group.", boundary, l.name()),
		}
	case membership.DropGroupLimit:
		return listenerLimit(refused, l, "max_groups", l.Config.Membership.MaxGroups)
	case membership.DropSourceLimit:
		return listenerLimit(refused, l, "max_sources", l.Config.Membership.MaxSources)
	default:
		return obstacle{
			ReportRefused, refused + string(l.refused), "the listener's report is not accepted",
			`"show counters" counts such reports. One must have TTL 1 and come from an address on that link.`,
		}
	}
}

func listenerLimit(refused string, l link, key string, limit int) obstacle {
	return obstacle{
		Limit, fmt.Sprintf("%s%s = %d has been reached", refused, key, limit), l.name() + " is at its limit",
		fmt.Sprintf(`Raise %s, or find what uses it up with "show groups".`, key),
	}
}
