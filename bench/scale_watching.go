package main

import (
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"runtime"
	"slices"
	"time"

	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/pim"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/pim/rpset"
	"github.com/drlbrouter/drlbrouter/pipeline"
	"github.com/drlbrouter/drlbrouter/plane"
)

// The cost of watching is the difference between two runs of the engine and the
// pipeline's table on virtual time, since a running router cannot do without it.

const watchedFlows = 100_000

// playedPlane is the real table, with the news of packets made up.
type playedPlane struct {
	*pipeline.Pipeline
	flowing bool
	// packets rises while the flows are flowing.
	packets uint64
}

func (p *playedPlane) FlowCounters(flow plane.Flow) plane.FlowCounters {
	counters := p.Pipeline.FlowCounters(flow)
	counters.Packets = p.packets
	return counters
}

func (p *playedPlane) Overheard(flow plane.Flow, port plane.Port) bool {
	return p.Pipeline.Overheard(flow, port) || p.flowing
}

// watchCost is for a minute, the first and then a later one, but for the heap.
type watchCost struct {
	heapMiB        float64
	packets, bytes [2]int
	busy           [2]time.Duration
}

func costOfWatching(t lab.T, out io.Writer) {
	for _, anySource := range []bool{false, true} {
		for _, flowing := range []bool{true, false} {
			with, without := runDR(t, anySource, flowing, true), runDR(t, anySource, flowing, false)
			fmt.Fprintf(out, "watching %d flows (any-source: %t, flowing: %t) adds %.1f MiB to %.1f", watchedFlows, anySource, flowing, with.heapMiB-without.heapMiB, without.heapMiB)
			for minute, name := range []string{"the first minute", "a later one"} {
				fmt.Fprintf(out, "; in %s %d packets, %d kB and %.1f%% of a core", name, with.packets[minute]-without.packets[minute],
					(with.bytes[minute]-without.bytes[minute])/1000, 100*(with.busy[minute]-without.busy[minute]).Minutes())
			}
			fmt.Fprintln(out)
		}
	}
}

// runDR runs a DR that leaves every flow to its one neighbour, and so watches them all.
func runDR(t lab.T, anySource, flowing, watches bool) (cost watchCost) {
	const uplink, lan plane.Port = 1, 2
	before := liveHeapMiB()
	table, err := pipeline.New(nil, pipeline.Options{})
	if err != nil {
		t.Fatalf("%v", err)
	}
	played := &playedPlane{Pipeline: table, flowing: flowing}
	var traffic pim.Traffic = played
	if !watches {
		traffic = struct{ pim.Traffic }{played}
	}
	f, now := topology.Figure2(2), time.Unix(0, 0)
	owner, dr := f.LastHops[0].Interface("lan0").Address(plane.IPv4), f.LastHops[1]
	settings, link := pim.DefaultConfig(), pim.DefaultInterfaceConfig()
	settings.RPs.Static = []rpset.Static{{Address: f.Core.Address(plane.IPv4)}}
	settings.MaxFlows = 4 * watchedFlows
	link.Balancing.Candidates = []netip.Prefix{netip.PrefixFrom(owner, owner.BitLen())}
	engine := pim.New(now, settings, traffic, rand.New(rand.NewPCG(1, 1)))
	for port, i := range map[plane.Port]*topology.Interface{uplink: dr.Interface("up0"), lan: dr.Interface("lan0")} {
		engine.SetInterface(now, port, pim.Interface{Config: link, Link: plane.Link{Up: true, MTU: 1500, Addresses: i.Addresses()[:1]}})
		from := i.Link.Interfaces[0].Address(plane.IPv4)
		hello := &message.Hello{Holdtime: new(message.Forever), DRPriority: &link.DRPriority, Capability: new(drlb.AlgorithmModulo)}
		to := message.AllRouters(from)
		engine.Receive(now, plane.Packet{Port: port, Source: from, Destination: to, Protocol: plane.PIM, TTL: 1, Payload: message.Encode(hello, from, to)})
		if port == uplink {
			engine.UpdateRoutes(plane.RouteChange{Set: []plane.Route{{Prefix: netip.PrefixFrom(netip.IPv4Unspecified(), 0), NextHops: []plane.NextHop{{Port: port, Gateway: from}}}}})
		}
	}
	minute := func(index int) {
		cost.packets[index], cost.bytes[index] = 0, 0
		began := time.Now()
		for end := now.Add(time.Minute); now.Before(end); now = slices.MaxFunc([]time.Time{now, engine.Deadline()}, time.Time.Compare) {
			if flowing {
				played.packets++
			}
			actions := engine.Advance(now)
			table.Update(actions.Install, actions.Remove)
			for _, packet := range actions.Send {
				cost.packets[index]++
				cost.bytes[index] += frame.IPv4Len + len(packet.Payload)
			}
		}
		cost.busy[index] = time.Since(began)
	}
	minute(0)
	flows := f.Source.SSMFlows(plane.IPv4, watchedFlows)
	if anySource {
		flows = f.Source.ASMFlows(plane.IPv4, watchedFlows)
	}
	for _, flow := range flows {
		if !anySource {
			engine.SetInterest(now, lan, flow, plane.Include)
			continue
		}
		if engine.SetInterest(now, lan, plane.Flow{Group: flow.Group}, plane.Include); flowing {
			engine.Signal(now, plane.Signal{Flow: flow, Port: lan})
		}
	}
	minute(0)
	minute(1)
	minute(1)
	cost.heapMiB = liveHeapMiB() - before
	runtime.KeepAlive(engine)
	runtime.KeepAlive(table)
	return cost
}

func liveHeapMiB() float64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc) / (1 << 20)
}
