package vpp

import (
	"os"
	"testing"
	"time"

	"git.fd.io/govpp.git/adapter/socketclient"
	"git.fd.io/govpp.git/api"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/core"

	"github.com/drlbrouter/drlbrouter/plane"
)

// BenchmarkProgramming adds 10,000 entries to a real VPP through the plane, and
// then makes the same calls one at a time through GoVPP. `go run ./bench vpp`
// starts that VPP, whose first two interfaces are host-in and host-out.
func BenchmarkProgramming(b *testing.B) {
	socket := os.Getenv("DRLBROUTER_VPP_API_SOCKET")
	if socket == "" {
		b.Skip("run by `go run ./bench vpp`")
	}
	sink := &recorder{}
	p, err := New(sink, Options{APISocket: socket})
	must(b, err)
	defer func() { must(b, p.Close()) }()
	p.Configure([]plane.Interface{{Port: up0, Name: "host-in"}, {Port: lan0, Name: "host-out"}})
	eventually(b, "the links", true, func() bool {
		links := sink.seen().host.Links
		return len(links) == 2 && links[0].Up && links[1].Up
	})
	connection, err := core.Connect(socketclient.NewVppClient(socket))
	must(b, err)
	defer connection.Disconnect()

	entries := manyFlows(10_000)
	var flows []plane.Flow
	var additions, removals []api.Message
	for _, entry := range entries {
		paths, at := []path{{accept, 1}, {forward, 2}}, placeInVPP(entry.Flow)
		flows = append(flows, entry.Flow)
		additions, removals = new(objectIDs).appendChange(additions, at, paths, nil), new(objectIDs).appendChange(removals, at, nil, paths)
	}
	update := func(install []plane.Entry, remove []plane.Flow) time.Duration {
		start := time.Now()
		p.Update(install, remove)
		p.table.await(p.table.mark(), start.Add(patience))
		return time.Since(start)
	}
	channel, err := connection.NewAPIChannel()
	must(b, err)
	defer channel.Close()
	channel.SetReplyTimeout(patience)
	callEach := func(calls []api.Message) time.Duration {
		start := time.Now()
		for _, call := range calls {
			must(b, channel.SendRequest(call).ReceiveReply(&ip.IPMrouteAddDelReply{}))
		}
		return time.Since(start)
	}

	var pipelined, single time.Duration
	for b.Loop() {
		pipelined += update(entries, nil)
		update(nil, flows)
		single += callEach(additions)
		callEach(removals)
	}
	b.ReportMetric(pipelined.Seconds()/float64(b.N), "pipelined-s")
	b.ReportMetric(single.Seconds()/float64(b.N), "single-s")
}
