package pim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/timers"
	"github.com/drlbrouter/drlbrouter/pim/message"
)

// longestBlock is how long a new port may stay blocked. Spanning tree takes up to 50 s.
const longestBlock = time.Minute

// election is the outcome of RFC 7761 section 4.3.2, or of the DR/BDR draft.
type election struct {
	// priority is the one announced: the configured one, or 0 to stand down.
	priority  uint32
	stoodDown bool
	// bdr is the best of the rest. It is only announced, and only acts, when sticky.
	dr, bdr netip.Addr
	sticky  bool
	// incumbent is true while this router holds the DR's office.
	incumbent bool
	// hadIncumbent is true once the link has had an incumbent DR, after which a router
	// that has yet to name one is a newcomer.
	hadIncumbent bool
	// drRestarted is true from the DR's new Generation ID to the next refresh.
	drRestarted bool
	// aloneTimer runs from the start until a first Hello is heard, or must have crossed a port that was blocked.
	aloneTimer timers.Timer
}

// contender is a router in an election.
type contender struct {
	address  netip.Addr
	priority uint32
	// incumbent routers name themselves as DR; undecided ones name nobody yet.
	incumbent, undecided bool
}

func (i *iface) isDR() bool { return i.dr == i.address }

func (e *Engine) elect(i *iface) {
	// Only by losing the election can a router give up its Registers, or its flows with no list to leave.
	// It then stays down, since what its neighbours offer depends on who is DR.
	i.stoodDown = i.withdrawn && (i.stoodDown || i.sources > 0 || len(i.listableNeighbors()) == 0)
	i.priority = i.config.DRPriority
	if i.stoodDown {
		i.priority, i.incumbent = 0, false
	}
	i.sticky = i.config.StickyDR && !slices.ContainsFunc(i.neighbors, func(n *neighbor) bool { return !n.hello.DR.IsValid() })

	contenders := i.contenders()
	dr := best(contenders, func(contender) bool { return true })
	if i.sticky {
		dr = i.stickyDR(contenders, dr)
	}
	var bdr netip.Addr
	if dr.IsValid() {
		bdr = best(contenders, func(c contender) bool { return c.address != dr })
	}
	i.incumbent = dr == i.address

	if dr != i.dr && dr.IsValid() {
		e.report(DRChanged, i, dr, i.electionReason())
	}
	if bdr != i.bdr && i.sticky {
		e.report(BDRChanged, i, bdr, "")
	}
	i.dr, i.bdr = dr, bdr
}

// announcedDR names nobody while this router may be DR only because its port is
// blocked. A claim would make a sitting DR yield as soon as the port opened.
func (i *iface) announcedDR() netip.Addr {
	if !i.dr.IsValid() || i.aloneTimer.Running() {
		return unspecified(i.family)
	}
	return i.dr
}

// meetNeighbor gives up an office that was taken alone, if the link turns out to have a DR.
func (e *Engine) meetNeighbor(i *iface, hello *message.Hello) {
	namesAnother := hello.DR.IsValid() && !hello.DR.IsUnspecified() && hello.DR != i.address
	if i.aloneTimer.Running() && i.incumbent && i.sticky && namesAnother {
		i.incumbent, i.hadIncumbent = false, false
		e.setLinkTimer(&i.settleTimer, settleTime, settleTimer, i)
	}
	e.linkTimers.Stop(&i.aloneTimer)
}

// stickyDR keeps an incumbent DR, and of two the better by RFC 7761.
func (i *iface) stickyDR(contenders []contender, bestOfAll netip.Addr) netip.Addr {
	if incumbent := best(contenders, func(c contender) bool { return c.incumbent }); incumbent.IsValid() {
		i.hadIncumbent = true
		return incumbent
	}
	switch {
	case i.hadIncumbent:
		return best(contenders, func(c contender) bool { return !c.undecided })
	case i.settling():
		return netip.Addr{}
	default:
		return bestOfAll
	}
}

// contenders ignores priorities unless every router announces one.
func (i *iface) contenders() []contender {
	contenders := []contender{{address: i.address, priority: i.priority, incumbent: i.incumbent}}
	everyoneHasPriority := true
	for _, n := range i.neighbors {
		// A DR that yields to a router which we have yet to hear leaves no vacancy.
		incumbent := n.hello.DR == n.address || (n.address == i.dr && n.namesUnheardDR())
		c := contender{address: n.address, incumbent: incumbent, undecided: n.hello.DR.IsUnspecified()}
		if n.hello.DRPriority == nil {
			everyoneHasPriority = false
		} else {
			c.priority = *n.hello.DRPriority
		}
		contenders = append(contenders, c)
	}
	if !everyoneHasPriority {
		for index := range contenders {
			contenders[index].priority = 0
		}
	}
	return contenders
}

// best applies dr_is_better to the eligible contenders.
func best(contenders []contender, eligible func(contender) bool) netip.Addr {
	var winner contender
	for _, c := range contenders {
		if eligible(c) && (c.priority > winner.priority || (c.priority == winner.priority && winner.address.Less(c.address))) {
			winner = c
		}
	}
	return winner.address
}

// electionReason explains a change of DR, while i.dr is still the old one.
func (i *iface) electionReason() string {
	switch {
	case !i.dr.IsValid():
		return "first election"
	case i.dr != i.address && i.neighbor(i.dr) == nil:
		return "the previous DR is gone"
	case i.dr == i.address && i.priority != i.config.DRPriority:
		return "this router stood down"
	default:
		return "it has the best priority and address"
	}
}

// finishSettling waits on, for a holdtime at most, while a neighbour names an
// incumbent DR whose own Hello has not come yet.
func (e *Engine) finishSettling(i *iface) {
	if i.sticky && slices.ContainsFunc(i.neighbors, (*neighbor).namesUnheardDR) && e.now.Sub(i.since) < holdtime(i.config.HelloInterval) {
		e.setLinkTimer(&i.settleTimer, settleTime, settleTimer, i)
	}
	e.touchInterface(i)
}

func (n *neighbor) namesUnheardDR() bool {
	dr := n.hello.DR
	return dr.IsValid() && !dr.IsUnspecified() && dr != n.iface.address && n.iface.neighbor(dr) == nil
}
