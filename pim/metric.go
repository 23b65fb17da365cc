package pim

import (
	"cmp"
	"net/netip"
)

// assertMetric is RFC 7761 section 4.6.3.
type assertMetric struct {
	rpt                bool
	preference, metric uint32
	address            netip.Addr
}

const (
	infinitePreference = 0x7fffffff
	infiniteCost       = 0xffffffff
	// handoverCost goes with infinitePreference (RFC 8775 section 5.7).
	handoverCost = 0xfffffffe
)

var infiniteMetric = assertMetric{rpt: true, preference: infinitePreference, metric: infiniteCost}

// beats prefers the source tree, then the lower preference and metric, then the higher address.
func (m assertMetric) beats(other assertMetric) bool {
	if m.rpt != other.rpt {
		return other.rpt
	}
	return cmp.Or(cmp.Compare(m.preference, other.preference), cmp.Compare(m.metric, other.metric), other.address.Compare(m.address)) < 0
}

func (m assertMetric) isCancel() bool {
	return m.preference == infinitePreference && m.metric == infiniteCost
}

func (m assertMetric) isHandover() bool {
	return m.preference == infinitePreference && m.metric == handoverCost
}

// routeMetric is rpt_assert_metric(G,I) for (*,G), and spt_assert_metric(S,I) for (S,G).
func (f *flow) routeMetric(l *flowLink) assertMetric {
	metric := assertMetric{rpt: f.isStar(), address: l.iface.address}
	route := cmp.Or(f.toSource, f.group.toRP)
	switch {
	case l.role == RoleHandingOver || l.assert.yielded:
		metric.preference, metric.metric = infinitePreference, handoverCost
	case f.isStar() && f.group.iAmRP():
	case f.path.iface == nil || route == nil:
		metric.preference, metric.metric = infinitePreference, infiniteCost
	default:
		metric.preference, metric.metric = min(route.preference, infinitePreference-1), route.metric
	}
	return metric
}
