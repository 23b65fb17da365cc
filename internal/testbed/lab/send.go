package lab

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

// longestBurst bounds what a sender that was kept off the processor makes up for.
const longestBurst = 20 * time.Millisecond

// Traffic says how to send. A zero field takes its default.
type Traffic struct {
	// Rate is in datagrams a second for each flow; the default is 50.
	Rate float64
	// Vary, if set, multiplies Rate by what it gives for the time since the start.
	Vary func(at time.Duration) float64
	// Count ends each flow after so many datagrams.
	Count int
	// Size is that of the UDP payload; the default and least is tally.HeaderSize.
	Size int
	// TTL is 16 by default.
	TTL int
}

// Stream is numbered UDP that is being sent.
type Stream struct {
	lab      *Lab
	stopping atomic.Bool
	sent     atomic.Int64
	done     sync.WaitGroup
}

type outflow struct {
	conn     *net.UDPConn
	to       netip.AddrPort
	sequence *uint32
}

// Send sends the flows in turn, evenly paced, by ordinary sockets on whichever
// interfaces have their source addresses. A flow's numbers go on from where an
// earlier Stream, which must have ended, left them.
func (l *Lab) Send(flows []plane.Flow, traffic Traffic) *Stream {
	l.T.Helper()
	conns := map[netip.Addr]*net.UDPConn{}
	var outflows []outflow
	for _, flow := range flows {
		if conns[flow.Source] == nil {
			conns[flow.Source] = l.SenderSocket(flow.Source, cmp.Or(traffic.TTL, 16))
		}
		if l.sequences[flow] == nil {
			l.sequences[flow] = new(uint32)
		}
		outflows = append(outflows, outflow{conns[flow.Source], netip.AddrPortFrom(flow.Group, tally.Port), l.sequences[flow]})
	}
	s := &Stream{lab: l}
	s.done.Go(func() { s.run(outflows, traffic) })
	l.T.Cleanup(s.Stop)
	return s
}

// NextSequence returns the number that a flow's next datagram will have. No Stream may be sending it.
func (l *Lab) NextSequence(flow plane.Flow) uint32 { return *l.sequences[flow] }

// SenderSocket opens a socket for multicast from an interface's address. It is closed with the lab.
func (l *Lab) SenderSocket(source netip.Addr, ttl int) *net.UDPConn {
	l.T.Helper()
	i := l.interfaceWith(source)
	out := &net.Interface{Index: l.Link(i).Attrs().Index}
	var conn *net.UDPConn
	l.Do(i.Node, func() (err error) {
		conn, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(netip.AddrPortFrom(source, 0)))
		return err
	})
	l.T.Cleanup(func() { conn.Close() })
	if source.Is4() {
		options := ipv4.NewPacketConn(conn)
		l.Must(errors.Join(options.SetMulticastInterface(out), options.SetMulticastTTL(ttl)))
	} else {
		options := ipv6.NewPacketConn(conn)
		l.Must(errors.Join(options.SetMulticastInterface(out), options.SetMulticastHopLimit(ttl)))
	}
	return conn
}

func (l *Lab) interfaceWith(address netip.Addr) *topology.Interface {
	l.T.Helper()
	for _, link := range l.Topology.Links {
		for _, i := range link.Interfaces {
			if i.Address(plane.FamilyOf(address)) == address {
				return i
			}
		}
	}
	l.T.Fatalf("no interface has the address %s", address)
	return nil
}

func (s *Stream) run(flows []outflow, traffic Traffic) {
	payload := make([]byte, max(traffic.Size, tally.HeaderSize))
	interval := time.Duration(float64(time.Second) / cmp.Or(traffic.Rate, 50) / float64(len(flows)))
	start := time.Now()
	due := start
	for round := 0; len(flows) > 0 && (traffic.Count == 0 || round < traffic.Count); round++ {
		for _, flow := range flows {
			if wait := time.Until(due); wait > 0 {
				time.Sleep(wait)
			} else if -wait > longestBurst {
				due = time.Now().Add(-longestBurst)
			}
			if traffic.Vary == nil {
				due = due.Add(interval)
			} else {
				due = due.Add(time.Duration(float64(interval) / traffic.Vary(time.Since(start))))
			}
			if s.stopping.Load() {
				return
			}
			tally.Datagram{Sequence: *flow.sequence, Sent: time.Now()}.Put(payload)
			_, err := flow.conn.WriteToUDPAddrPort(payload, flow.to)
			if err != nil && !linkTrouble(err) {
				s.lab.T.Errorf("sending to %s: %v", flow.to, err)
				return
			}
			*flow.sequence++
			s.sent.Add(1)
		}
	}
}

// linkTrouble reports whether an error is the network's, and so counts as loss.
func linkTrouble(err error) bool {
	var errno unix.Errno
	return errors.As(err, &errno) &&
		(errno == unix.ENOBUFS || errno == unix.ENETDOWN || errno == unix.ENETUNREACH || errno == unix.ENODEV)
}

// Sent returns the number of datagrams sent so far, in all flows.
func (s *Stream) Sent() int { return int(s.sent.Load()) }

// Wait waits for a stream with a Count to end.
func (s *Stream) Wait() { s.done.Wait() }

// Stop ends the stream.
func (s *Stream) Stop() {
	s.stopping.Store(true)
	s.done.Wait()
}
