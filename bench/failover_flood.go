package main

import (
	"fmt"
	"math"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
)

// floodDrill sends the drill's flows as fast as it can, and says what rates it reached.
func floodDrill(d *drill.Drill, duration time.Duration) string {
	const size = 64 // bytes
	received := func() float64 { return float64(d.Link(d.Figure.Listener.Interfaces[0]).Attrs().Statistics.RxPackets) }
	source, before := newFrameGenerator(d.Lab, d.Figure.Source.Interfaces[0], d.Flows, size), received()
	sent := source.send(func(elapsed time.Duration, _ int) int {
		if elapsed >= duration {
			return -1
		}
		return math.MaxInt
	})
	return fmt.Sprintf("sent %.0f and delivered %.0f packets a second", float64(sent)/duration.Seconds(), (received()-before)/duration.Seconds())
}
