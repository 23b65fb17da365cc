// Command stream is the source and the listener of the container recipes. It
// sends numbered UDP to consecutive IPv4 groups, or reports each second on what
// arrives, with ordinary sockets on the interface that the groups are routed to.
package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/signal"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/drlbrouter/drlbrouter/internal/testbed/tally"
	"github.com/drlbrouter/drlbrouter/plane"
)

var errUsage = errors.New("usage: stream send GROUP COUNT | stream listen GROUP COUNT [SOURCE]")

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	if err := run(ctx, os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(ctx context.Context, args []string) error {
	if len(args) < 3 {
		return errUsage
	}
	group, _ := netip.ParseAddr(args[1])
	count, _ := strconv.Atoi(args[2])
	if !group.Is4() || !group.IsMulticast() || count < 1 {
		return errUsage
	}
	var groups []plane.Flow
	for ; len(groups) < count; group = group.Next() {
		groups = append(groups, plane.Flow{Group: group})
	}
	conn, err := net.ListenUDP("udp4", &net.UDPAddr{Port: tally.Port})
	if err != nil {
		return err
	}
	defer conn.Close()
	socket := ipv4.NewPacketConn(conn)
	switch {
	case args[0] == "send" && len(args) == 3:
		return send(ctx, socket, groups)
	case args[0] == "listen" && len(args) == 3:
		return listen(ctx, socket, groups, nil)
	case args[0] == "listen" && len(args) == 4 && net.ParseIP(args[3]) != nil:
		return listen(ctx, socket, groups, &net.UDPAddr{IP: net.ParseIP(args[3])})
	}
	return errUsage
}

func addressOf(flow plane.Flow) net.Addr {
	return &net.UDPAddr{IP: flow.Group.AsSlice(), Port: tally.Port}
}

func send(ctx context.Context, socket *ipv4.PacketConn, groups []plane.Flow) error {
	const ttl, interval = 16, 20 * time.Millisecond
	if err := errors.Join(socket.SetMulticastTTL(ttl), socket.SetMulticastLoopback(false)); err != nil {
		return err
	}
	payload, ticks := make([]byte, tally.HeaderSize), time.Tick(interval)
	for sequence := uint32(0); ctx.Err() == nil; sequence++ {
		tally.Datagram{Sequence: sequence, Sent: <-ticks}.Put(payload)
		for _, group := range groups {
			if _, err := socket.WriteTo(payload, nil, addressOf(group)); err != nil {
				return err
			}
		}
	}
	return nil
}

func listen(ctx context.Context, socket *ipv4.PacketConn, groups []plane.Flow, source net.Addr) error {
	err := socket.SetControlMessage(ipv4.FlagDst, true)
	for _, group := range groups {
		if source == nil {
			err = errors.Join(err, socket.JoinGroup(nil, addressOf(group)))
		} else {
			err = errors.Join(err, socket.JoinSourceSpecificGroup(nil, addressOf(group), source))
		}
	}
	var counts tally.Tally
	for second := 1; err == nil && ctx.Err() == nil; second++ {
		err = receive(socket, &counts, time.Now().Add(time.Second))
		arriving := 0
		for _, group := range groups {
			if counts.Stats(group).Received > 0 {
				arriving++
			}
		}
		total := counts.Total(groups)
		fmt.Printf("second %d: %d of %d flows, %d datagrams, %d lost, %d duplicates\n",
			second, arriving, len(groups), total.Received, total.Lost, total.Duplicates)
		counts.Reset()
	}
	return err
}

// receive counts by group alone.
func receive(socket *ipv4.PacketConn, counts *tally.Tally, until time.Time) error {
	err := socket.SetReadDeadline(until)
	for payload := make([]byte, tally.HeaderSize); err == nil; {
		var length int
		var arrival *ipv4.ControlMessage
		length, arrival, _, err = socket.ReadFrom(payload)
		if datagram, ok := tally.Parse(payload[:max(length, 0)]); ok && arrival != nil {
			group, _ := netip.AddrFromSlice(arrival.Dst.To4())
			counts.Receive(plane.Flow{Group: group}, datagram, time.Now())
		}
	}
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil
	}
	return err
}
