package main

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

const churnHTTP = "127.0.0.1:9775"

// churn has groups and sources that are never used again come and go, 200 flows a
// second. Every few seconds a neighbour restarts, a link is made anew, and the
// router is reloaded and queried.
func churn(t lab.T, out io.Writer, duration time.Duration) {
	const batch, readings, upheavalEvery = 50, 10, 5
	f := topology.Figure2(2)
	neighbor, measured, local := f.LastHops[0], f.LastHops[1], f.Host("local")
	spare := f.LAN("spare", measured, f.Host("idle")).Interfaces[0]
	f.Link("src1", measured, local)
	f.SetRP(f.Core)
	f.SetRouters(`pim = {keepalive_period = "3s", register_suppression_time = "2s", handover_timeout = "2s", join_prune_interval = "5s"}`)
	f.Shared.Set(`bfd = {interval = "300ms"}`)
	measured.Set(`http = %q`, churnHTTP)
	l := lab.New(t, f.Topology)
	l.StartRouters()
	router, host, sender := l.Router(measured), l.Forger(f.Listener.Interfaces[0]), l.Forger(local.Interfaces[0])

	var joined, sent [2][]plane.Flow
	for _, family := range topology.Families {
		joined[family], sent[family] = f.Source.SSMFlows(family, batch), local.ASMFlows(family, batch)
	}
	following := func(node *topology.Node, flows []plane.Flow) []plane.Flow {
		return node.Flows(flows[batch-1].Group.Next(), batch)
	}
	start := time.Now()
	for round, read := 1, 0; read < readings; round++ {
		for _, family := range topology.Families {
			host.Report(gmp.Block, joined[family]...)
			joined[family], sent[family] = following(f.Source, joined[family]), following(local, sent[family])
			host.Report(gmp.Allow, joined[family]...)
			for _, flow := range sent[family] {
				sender.Send(plane.Packet{Source: flow.Source, Destination: flow.Group, Protocol: plane.UDP, TTL: 8})
			}
		}
		if round%upheavalEvery == 0 {
			l.Router(neighbor).Kill()
			l.Start(neighbor)
			l.Delete(spare)
			l.Create(spare)
			router.Reload()
			router.Run("show", "routes")
		}
		l.Sleep(time.Until(start.Add(time.Duration(round) * time.Second)))
		if elapsed := time.Since(start); elapsed >= duration*time.Duration(read+1)/readings {
			read++
			metric := scrape(l, measured)
			fmt.Fprintf(out, "churn after %v: %.0f flows, %.0f goroutines, %d descriptors, heap goal %.1f MiB\n",
				elapsed.Round(time.Second), metric("drlbrouter_flows"), metric("go_goroutines"), router.Descriptors(), metric("go_memstats_next_gc_bytes")/(1<<20))
		}
	}
}

// scrape returns a look-up of the router's present metrics.
func scrape(l *lab.Lab, router *topology.Node) func(name string) float64 {
	client := http.Client{Transport: &http.Transport{DialContext: l.Namespace(router).DialContext, DisableKeepAlives: true}}
	response, err := client.Get("http://" + churnHTTP + "/metrics")
	l.Must(err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	l.Must(err)
	return func(name string) (value float64) {
		_, rest, _ := strings.Cut(string(text), "\n"+name+" ")
		if _, err := fmt.Sscan(rest, &value); err != nil {
			l.T.Fatalf("no metric %s: %v", name, err)
		}
		return value
	}
}
