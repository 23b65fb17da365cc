package drill

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lineup"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Balanced is the setting for a list whose slots are given out by load.
const Balanced = `drlb = {list = "balanced"}`

// ChannelPayload is seven packets of an MPEG transport stream.
const ChannelPayload = 1316

// AddLineUp adds 30 channels of mixed rates, at a fraction of their real ones.
func (d *Drill) AddLineUp(seed uint64, family plane.Family, scale float64) lineup.LineUp {
	channels := lineup.Mixed(rand.New(rand.NewPCG(seed, 0)), d.Figure.Source.Address(family), 30)
	for n := range channels {
		channels[n].Rate *= scale
	}
	d.Flows = append(d.Flows, channels.Flows()...)
	return channels
}

// Play sends each channel at its rate, which counts the UDP payload.
func (d *Drill) Play(channels lineup.LineUp) {
	byRate := map[float64][]plane.Flow{}
	for _, channel := range channels {
		byRate[channel.Rate] = append(byRate[channel.Rate], channel.Flow)
	}
	for rate, flows := range byRate {
		d.Send(flows, lab.Traffic{Rate: rate / 8 / ChannelPayload, Size: ChannelPayload})
	}
}

// PlayVideo is Play at variable rates.
func (d *Drill) PlayVideo(channels lineup.LineUp, seed uint64) {
	for n, channel := range channels {
		video := lineup.Video(rand.New(rand.NewPCG(seed, uint64(n))))
		d.Send([]plane.Flow{channel.Flow}, lab.Traffic{Rate: channel.Rate / 8 / ChannelPayload, Size: ChannelPayload, Vary: video})
	}
}

// AwaitEven waits until no router carries over 1.1 times an even share among so many.
func (d *Drill) AwaitEven(channels lineup.LineUp, routers int) {
	d.T.Helper()
	d.Listener.AwaitCarriers(channels.Flows(), func(carriers map[plane.Flow]string) error {
		if channels.Busiest(carriers, routers) > 1.1 {
			return fmt.Errorf("the loads are %v", channels.Loads(carriers))
		}
		return nil
	})
}

// LANOf returns a router's view of the LAN in one family.
func (d *Drill) LANOf(router *topology.Node, family plane.Family) status.LAN {
	d.T.Helper()
	for _, lan := range Show[status.LAN](d.Lab, router, "gdr") {
		// VPP puts a prefix on the name.
		if strings.HasSuffix(lan.Interface, LAN) && lan.Family == family.String() {
			return lan
		}
	}
	return status.LAN{}
}

// AwaitLoads waits until a router gives each router's load to within a tenth. A sender
// on a busy machine falls behind, so it goes by what the listener gets meanwhile.
func (d *Drill) AwaitLoads(asked *topology.Node, channels lineup.LineUp) {
	d.T.Helper()
	const window, headers = 4 * time.Second, 38 // of UDP and either IP, near enough
	family, flows := plane.FamilyOf(channels[0].Group), channels.Flows()
	d.Wait(asked.Name+" to know the loads", func() error {
		before, start := d.Listener.Total(flows).Carriers, time.Now()
		d.Sleep(window)
		after, elapsed := d.Listener.Total(flows).Carriers, time.Since(start)
		rows := d.LANOf(asked, family).Routers
		for _, router := range d.Routers {
			want := float64((after[router.Name]-before[router.Name])*8*(ChannelPayload+headers)) / elapsed.Seconds()
			if !slices.ContainsFunc(rows, func(row status.Router) bool {
				return row.Address == router.Interface(LAN).NeighborAddress(family) && row.Load != nil && math.Abs(float64(*row.Load)-want) < want/10
			}) {
				return fmt.Errorf("%s sends %.0f bit/s, and it says\n%s", router, want, d.Router(asked).Run("show", "gdr"))
			}
		}
		return nil
	})
}
