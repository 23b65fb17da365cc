package pim

import (
	"net/netip"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/pim/message"
)

var learntRP = addr("198.51.100.7")

func bootstrap(groups string, scoped bool) *message.Bootstrap {
	return &message.Bootstrap{BSR: rp, Ranges: []message.BootstrapRange{{
		Group:   message.Group{Prefix: prefix(groups), AdminScope: scoped},
		RPCount: 1, RPs: []message.BootstrapRP{{Address: learntRP, Holdtime: time.Minute}},
	}}}
}

func TestBootstrapsAreCheckedByRPFAndFlooded(t *testing.T) {
	b := newRig(t)
	b.hear(highPeer, hello())
	m := bootstrap("239.0.0.0/8", false)
	if b.hear(highPeer, m); b.Flow(starFlow).RP != rp {
		t.Error("a Bootstrap from off the path was accepted")
	}
	if b.hear(upstream, m); b.Flow(starFlow).RP != learntRP || len(take[*message.Bootstrap](b, lan)) != 1 {
		t.Error("the Bootstrap was not used and passed on")
	}
}

func TestScopedBootstrapsStopAtABoundary(t *testing.T) {
	b := newRig(t, func(b *rig) { b.lan.Boundaries = []netip.Prefix{prefix("239.1.0.0/16")} })
	b.hear(highPeer, hello())
	inward := bootstrap("239.1.0.0/16", true)
	inward.NoForward = true
	if b.hear(highPeer, inward); len(b.BSRs()) > 0 {
		t.Error("a Bootstrap came in over its zone's border")
	}
	for zone, crosses := range map[string]bool{"239.1.0.0/16": false, "239.1.1.0/24": false, "239.0.0.0/8": true} {
		if b.hear(upstream, bootstrap(zone, true)); (len(take[*message.Bootstrap](b, lan)) > 0) != crosses {
			t.Errorf("the Bootstrap of %s crosses: %t", zone, !crosses)
		}
	}
}

func TestTheBestOfTheOtherRoutersGivesANewNeighborTheRPSet(t *testing.T) {
	between := addr("203.0.113.7")
	for name, c := range map[string]struct {
		present  []netip.Addr
		newcomer netip.Addr
		ours     bool
	}{
		"we stay DR":                       {nil, lowPeer, true},
		"it unseats us":                    {nil, highPeer, true},
		"another is DR":                    {[]netip.Addr{highPeer}, lowPeer, false},
		"the DR restarts":                  {[]netip.Addr{highPeer, lowPeer}, highPeer, true},
		"the DR restarts, another is next": {[]netip.Addr{highPeer, between}, highPeer, false},
		"another than the DR restarts":     {[]netip.Addr{highPeer, lowPeer}, lowPeer, false},
	} {
		b := newRig(t)
		for _, neighbor := range c.present {
			b.hear(neighbor, hello())
		}
		b.hear(upstream, bootstrap("239.0.0.0/8", false))
		b.sent = nil
		b.hear(c.newcomer, hello(restarted))
		helloFirst := len(b.sent) > 0 && b.sent[0].message.Type() == message.TypeHello
		if got := take[*message.Bootstrap](b, lan); (len(got) == 1 && got[0].NoForward && helloFirst) != c.ours {
			t.Errorf("%s: sent %+v", name, got)
		}
	}
}
