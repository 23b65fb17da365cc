package lab

import (
	"slices"

	"github.com/drlbrouter/drlbrouter/internal/base/frame"
	"github.com/drlbrouter/drlbrouter/internal/protocol/membership/gmp"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// Forger sends packets of any content from an interface, past its kernel.
type Forger struct {
	lab    *Lab
	from   *topology.Interface
	inject func(frame []byte) error
}

// Forger returns one for an interface.
func (l *Lab) Forger(from *topology.Interface) *Forger {
	l.T.Helper()
	return &Forger{lab: l, from: from, inject: l.Injector(from)}
}

// Send sends multicast to its group, and unicast to the link's first other interface.
func (f *Forger) Send(p plane.Packet) {
	f.lab.T.Helper()
	to := frame.MulticastMAC(p.Destination)
	if peers := f.from.Link.Interfaces; !p.Destination.IsMulticast() {
		to = peers[slices.IndexFunc(peers, func(i *topology.Interface) bool { return i != f.from })].MAC
	}
	header := frame.AppendEthernet(nil, to, f.from.MAC, frame.TypeOf(plane.FamilyOf(p.Destination)))
	if err := f.inject(frame.AppendPacket(header, p)); !linkTrouble(err) {
		f.lab.Must(err)
	}
}

// Report sends IGMPv3 or MLDv2 reports with a record for each flow, all of one
// family. Unlike the kernel, it can name very many.
func (f *Forger) Report(recordType gmp.RecordType, flows ...plane.Flow) {
	f.lab.T.Helper()
	const recordsThatFit = 40
	for some := range slices.Chunk(flows, recordsThatFit) {
		report := &gmp.Report{}
		for _, flow := range some {
			record := gmp.Record{Type: recordType, Group: flow.Group}
			if !flow.AnySource() {
				record.Sources = append(record.Sources, flow.Source)
			}
			report.Records = append(report.Records, record)
		}
		f.Send(gmp.Packet(report, f.from.NeighborAddress(plane.FamilyOf(some[0].Group))))
	}
}
