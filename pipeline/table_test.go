package pipeline

import (
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/drlbrouter/drlbrouter/plane"
)

func TestTableAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	r := newRig(t, plane.IPv4)
	var flows []plane.Flow
	for _, flow := range testFlows {
		for range 150 {
			flow.Group = flow.Group.Next()
			flows = append(flows, flow, plane.Flow{Group: flow.Group})
		}
	}
	want := map[plane.Flow]plane.Port{}
	for range 50_000 {
		flow := flows[random.IntN(len(flows))]
		if out := plane.Port(random.IntN(4)); out > up {
			r.install(plane.Entry{Flow: flow, Input: up, Served: ports{out}})
			want[flow] = out
		} else {
			r.Update(nil, []plane.Flow{flow})
			delete(want, flow)
		}
		if flow = flows[random.IntN(len(flows))]; flow.AnySource() {
			continue
		}
		out, ok := want[flow]
		if !ok {
			out = want[plane.Flow{Group: flow.Group}]
		}
		clear(r.sent[:])
		r.arrive(up, datagram(flow, 8, nil))
		for _, id := range []plane.Port{lan, narrow} {
			if (len(r.sent[id]) == 1) != (id == out) {
				t.Fatalf("%v left by port %d %d times, and should go to %d", flow, id, len(r.sent[id]), out)
			}
		}
	}
	r.Update(nil, flows)
	if r.table.live != 0 || len(r.table.rules) != 0 {
		t.Errorf("%d records and %d rules are left", r.table.live, len(r.table.rules))
	}
}

func TestCountsAreExactAndNeverFall(t *testing.T) {
	const writers, each, size, copies = 2, 100_000, 65_535, 1000
	var counts flowCounts
	for range writers {
		go func() {
			for range each {
				counts.accept(size, copies)
			}
		}()
	}
	for last := uint64(0); last < writers*each; runtime.Gosched() {
		got := counts.read()
		if got.Packets < last || got.Bytes != got.Packets*size || got.Copies != got.Packets*copies {
			t.Fatalf("read %+v after %d packets", got, last)
		}
		last = got.Packets
	}
}
