package sim

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"net/netip"
	"os"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/internal/config"
	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/pim"
	"github.com/drlbrouter/drlbrouter/pim/message"
	"github.com/drlbrouter/drlbrouter/plane"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the first seed of TestRandomNetworks")
	seedCount = flag.Uint64("seeds", 300, "how many seeds it runs")
	tellStory = flag.Bool("story", false, "print each run's configuration, faults, logs and messages")
)

// TestRandomNetworks disturbs random networks, and checks them once they are quiet.
func TestRandomNetworks(t *testing.T) {
	var story io.Writer
	if *tellStory {
		story = os.Stdout
	}
	for seed := *firstSeed; seed < *firstSeed+*seedCount; seed++ {
		if err := runWorld(seed, story); err != nil {
			t.Errorf("-seed %d -seeds 1 -story: %v", seed, err)
		}
	}
}

// These seeds once found faults, beyond the range that is run by default.
func TestSeedsThatFoundFaults(t *testing.T) {
	for seed, fault := range map[uint64]string{
		493: "the shared and source trees took turns on a LAN",
	} {
		if err := runWorld(seed, nil); err != nil {
			t.Errorf("%s: %v", fault, err)
		}
	}
}

func TestASeedFixesTheRun(t *testing.T) {
	for seed := range uint64(5) {
		var first, second digest
		if err := errors.Join(runWorld(seed, &first), runWorld(seed, &second)); err != nil {
			t.Fatal(err)
		}
		if first != second || first == 0 {
			t.Errorf("seed %d told two stories: %x and %x", seed, first, second)
		}
	}
}

type digest uint64

func (d *digest) Write(text []byte) (int, error) {
	for _, letter := range text {
		*d = *d*31 + digest(letter)
	}
	return len(text), nil
}

func runWorld(seed uint64, story io.Writer) (err error) {
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("panic: %v\n%s", fault, debug.Stack())
		}
	}()
	w := newWorld(seed, story)
	seen := w.observe()
	w.live()

	seen.begin(w)
	w.Run((datagramsJudged + 1) * sendInterval)
	if err := w.checkDelivery(seen); err != nil {
		w.tellState()
		return err
	}

	for _, node := range w.hosts {
		w.Host(node).Stop()
		w.Host(node).Leave(topology.AnySource(w.flows)...)
	}
	w.tell("everybody has left")
	holdsState := func(r *Router) bool { return r.Control.Engine().FlowCount() > 0 }
	for waited := time.Duration(0); waited < quietTime && slices.ContainsFunc(w.running(w.routers), holdsState); waited += time.Second {
		w.Run(time.Second)
	}
	for _, r := range w.running(w.routers) {
		if left := r.Control.Engine().FlowKeys(); len(left) > 0 || r.Control.Undrained() != 0 {
			w.tellState()
			return fmt.Errorf("%s still holds %v, and hands over %d", r.node, left, r.Control.Undrained())
		}
	}
	return nil
}

func (w *world) running(nodes []*topology.Node) []*Router {
	var routers []*Router
	for _, node := range nodes {
		if r := w.Router(node); r != nil && r.Running() {
			routers = append(routers, r)
		}
	}
	return routers
}

const (
	datagramsJudged = 5
	stormPackets    = 5000
)

// sightings records who put each of the judged datagrams on each link.
type sightings struct {
	first               map[plane.Flow]uint32
	senders             map[sighting][]*topology.Node
	asserts, joinPrunes int
	// packets counts all that was sent in the present second.
	second  time.Time
	packets int
}

type sighting struct {
	link *topology.Link
	flow plane.Flow
}

func (s *sightings) begin(w *world) {
	*s = sightings{first: map[plane.Flow]uint32{}, senders: map[sighting][]*topology.Node{}}
	for _, flow := range w.flows {
		s.first[flow] = w.Host(w.sourceOf[flow]).Sent(flow)
	}
}

func (w *world) observe() *sightings {
	seen := &sightings{}
	for _, link := range w.topology.Links {
		w.Link(link).Observe = func(from *topology.Interface, packet plane.Packet) {
			if second := w.now.Truncate(time.Second); second != seen.second {
				seen.second, seen.packets = second, 0
			}
			if seen.packets++; seen.packets > stormPackets {
				panic(fmt.Sprintf("a storm: %s sends protocol %d to %s", from, packet.Protocol, packet.Destination))
			}
			flow := plane.Flow{Source: packet.Source, Group: packet.Destination}
			first, judged := seen.first[flow]
			if datagram, ok := tally.Parse(packet.Payload); judged && ok && datagram.Sequence-first < datagramsJudged {
				seen.senders[sighting{link, flow}] = append(seen.senders[sighting{link, flow}], from.Node)
			}
			if packet.Protocol != plane.PIM {
				return
			}
			switch m, _ := message.Decode(packet.Payload, packet.Source, packet.Destination); m.(type) {
			case *message.Assert:
				seen.asserts++
				w.tell("%s asserts %+v", from, m)
			case *message.JoinPrune:
				seen.joinPrunes++
				w.tell("%s sends %v", from, m)
			}
		}
	}
	return seen
}

func (w *world) checkDelivery(seen *sightings) error {
	for _, flow := range w.flows {
		useful := w.usefulLinks(flow)
		for _, link := range w.topology.Links {
			senders := seen.senders[sighting{link, flow}]
			fromSource := w.sourceOf[flow].Interfaces[0].Link == link
			switch {
			case len(senders) == 0 && !w.listenedOn(link, flow):
			case len(senders) != datagramsJudged || len(slices.Compact(slices.Clone(senders))) != 1:
				return fmt.Errorf("%d datagrams of %s were put on %s by %v", datagramsJudged, flow, link.Name, senders)
			case fromSource:
			case !useful[link]:
				return fmt.Errorf("%s puts %s on %s, where nobody needs it", senders[0], flow, link.Name)
			default:
				if err := w.checkCarrier(link, flow, senders[0]); err != nil {
					return fmt.Errorf("%s on %s: %w", flow, link.Name, err)
				}
			}
		}
	}
	if most := 2 * len(w.flows) * len(w.topology.Links); seen.asserts > most || seen.joinPrunes > 2*most {
		return fmt.Errorf("%d Asserts and %d Join/Prunes were sent in a quiet network", seen.asserts, seen.joinPrunes)
	}
	return nil
}

func (w *world) listenedOn(link *topology.Link, flow plane.Flow) bool {
	return slices.ContainsFunc(link.Interfaces, func(i *topology.Interface) bool {
		return !i.Node.Router && w.Host(i.Node).Wants(flow)
	})
}

// usefulLinks are those with a listener, and those that feed a useful link or a standby.
func (w *world) usefulLinks(flow plane.Flow) map[*topology.Link]bool {
	useful := map[*topology.Link]bool{}
	for _, link := range w.topology.Links {
		useful[link] = w.listenedOn(link, flow)
	}
	for range w.routers {
		for _, r := range w.running(w.routers) {
			state := r.Control.Engine().Flow(flow)
			needed := slices.ContainsFunc(state.Outputs, func(output pim.OutputState) bool {
				return (output.Forwarding || output.Role == pim.RoleStandby) && useful[r.forwarder.ifaces[output.Port].Link]
			})
			if input := r.forwarder.ifaces[state.Entry.Input]; needed && input != nil {
				useful[input.Link] = true
			}
		}
	}
	return useful
}

// member is a running router on a link.
type member struct {
	*Router
	settings  config.Interface
	state     pim.InterfaceState
	withdrawn bool
}

func (w *world) members(link *topology.Link) []member {
	var members []member
	for _, i := range link.Interfaces {
		for _, r := range w.running([]*topology.Node{i.Node}) {
			for _, described := range r.Control.Interfaces() {
				if described.Port == r.Port(i) {
					members = append(members, member{r, described.Config, described.Families[0].PIM, described.Withdrawn != ""})
				}
			}
		}
	}
	return members
}

// checkCarrier works out the right router from the configuration and the DR's
// list. A downstream router's Join is honoured by whoever wins the Assert.
func (w *world) checkCarrier(link *topology.Link, flow plane.Flow, carrier *topology.Node) error {
	members := w.members(link)
	dr, err := checkElection(members)
	if err != nil {
		return err
	}
	engine := w.Router(carrier).Control.Engine()
	state := engine.Flow(flow)
	for _, output := range slices.Concat(state.Outputs, engine.Flow(plane.Flow{Group: flow.Group}).Outputs) {
		if w.Router(carrier).forwarder.ifaces[output.Port].Link == link && output.Joined {
			return nil
		}
	}
	owner := dr.state.List.Owner(dr.settings.PIM.Balancing.Hash, drlb.Flow{Source: flow.Source, Group: flow.Group, RP: state.RP, SSM: w.isSSM(flow)})
	right := dr
	if index := slices.IndexFunc(members, func(m member) bool { return m.state.Candidate == owner }); index >= 0 {
		right = members[index]
	}
	if right.node != carrier {
		return fmt.Errorf("%s carries it for %s", carrier, right.node)
	}
	return nil
}

// checkElection returns the DR, if all agree on the right one and its list has the right candidates.
func checkElection(members []member) (member, error) {
	index := slices.IndexFunc(members, func(m member) bool { return m.state.Address == members[0].state.DR })
	if index < 0 {
		return member{}, fmt.Errorf("the DR %v is not running", members[0].state.DR)
	}
	dr := members[index]
	allSticky := !slices.ContainsFunc(members, func(m member) bool { return !m.settings.PIM.StickyDR })
	var candidates []netip.Addr
	for _, m := range members {
		ours, theirs := m.settings.PIM.DRPriority, dr.settings.PIM.DRPriority
		better := ours > theirs || (ours == theirs && dr.state.Address.Less(m.state.Address))
		if m.state.DR != dr.state.Address || (better && !allSticky && !m.withdrawn) {
			return dr, fmt.Errorf("%s acts as DR, and %s elects %v", dr.node, m.node, m.state.DR)
		}
		if dr.settings.PIM.Balancing.Enabled && m.settings.PIM.Balancing.Enabled && ours == theirs && !m.withdrawn {
			candidates = append(candidates, m.state.Candidate)
		}
	}
	for _, m := range members {
		if listed := dr.state.List.Contains(m.state.Candidate); listed != slices.Contains(candidates, m.state.Candidate) {
			return dr, fmt.Errorf("%s lists %v, and the candidates are %v", dr.node, dr.state.List, candidates)
		}
	}
	return dr, nil
}

func (w *world) tellState() {
	for _, r := range w.running(w.routers) {
		engine := r.Control.Engine()
		var ports []string
		for _, described := range r.Control.Interfaces() {
			ports = append(ports, fmt.Sprintf("%d=%s", described.Port, described.Config.Name))
		}
		for _, flow := range engine.FlowKeys() {
			w.tell("%s %v holds %+v", r.node, ports, engine.Flow(flow))
		}
	}
}
