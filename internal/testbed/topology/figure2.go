package topology

import "fmt"

// Figure is the network of RFC 8775's Figure 2:
//
//	         source
//	           | src0
//	         core
//	down1  /   |   \  down3
//	  up0 /    |    \ up0
//	    r1    r2    r3
//	-----+-----+-----+----- lan0
//	           |
//	       listener
//
// The last of LastHops has the highest address, and so is the DR.
type Figure struct {
	*Topology
	Source, Core, Listener *Node
	LastHops               []*Node
	// Shared is lan0.
	Shared *Link
}

// Figure2 returns the figure with any number of last-hop routers; the RFC has three.
func Figure2(lastHops int) *Figure {
	f := &Figure{Topology: New()}
	for n := 1; n <= lastHops; n++ {
		f.LastHops = append(f.LastHops, f.Router(fmt.Sprint("r", n)))
	}
	f.Core, f.Source, f.Listener = f.Router("core"), f.Host("source"), f.Host("listener")
	f.Link("src0", f.Source, f.Core)
	for _, router := range f.LastHops {
		f.Link(fmt.Sprint("down", router.Number), f.Core, router).Interfaces[1].Name = "up0"
	}
	f.Shared = f.LAN("lan0", f.LastHops...)
	f.Shared.Attach(f.Listener)
	return f
}
