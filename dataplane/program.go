package dataplane

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// mostQueues bounds the queues that get a socket. The rest are received by AF_PACKET.
const mostQueues = 256

// program is the XDP program on one link. It is attached by a BPF link, which lasts only while it is open.
type program struct {
	sockets    *ebpf.Map
	attachment link.Link
	native     bool
}

func attachProgram(index, largest int) (*program, error) {
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Name: "drlbrouter", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: mostQueues})
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("loading an XDP program needs CAP_BPF and CAP_NET_ADMIN: %w", unix.EPERM)
	} else if err != nil {
		return nil, fmt.Errorf("making the XDP program's map: %w", err)
	}
	loaded, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "drlbrouter", Type: ebpf.XDP, Instructions: instructions(sockets, largest)})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("loading the XDP program: %w", err), sockets.Close())
	}
	defer loaded.Close() // the attachment holds it

	p := &program{sockets: sockets, native: true}
	if p.attachment, err = link.AttachXDP(link.XDPOptions{Program: loaded, Interface: index, Flags: link.XDPDriverMode}); err != nil {
		p.native = false
		p.attachment, err = link.AttachXDP(link.XDPOptions{Program: loaded, Interface: index, Flags: link.XDPGenericMode})
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("attaching the XDP program (the link may have another): %w", err), sockets.Close())
	}
	return p, nil
}

// instructions send multicast data for routable groups, of at most largest bytes,
// to their queue's socket, and pass all else to the host.
func instructions(sockets *ebpf.Map, largest int) asm.Instructions {
	const (
		// The fields of struct xdp_md.
		dataAt, dataEndAt, queueAt = 0, 4, 16
		xdpPass                    = 2
		context, start, end, value = asm.R1, asm.R2, asm.R3, asm.R4
	)
	load := func(offset int16, size asm.Size) asm.Instruction { return asm.LoadMem(value, start, offset, size) }
	is := func(number int32, label string) asm.Instruction { return asm.JEq.Imm(value, number, label) }
	isNot := func(number int32, label string) asm.Instruction { return asm.JNE.Imm(value, number, label) }
	return asm.Instructions{
		asm.LoadMem(start, context, dataAt, asm.Word),
		asm.LoadMem(end, context, dataEndAt, asm.Word),
		asm.Mov.Reg(value, start),
		asm.Add.Imm(value, int32(largest)),
		asm.JLT.Reg(value, end, "pass"),
		asm.Mov.Reg(value, start),
		asm.Add.Imm(value, group6At+2),
		asm.JGT.Reg(value, end, "pass"),
		load(etherTypeAt, asm.Half),
		is(int32(networkOrder(unix.ETH_P_IPV6)), "ipv6"),
		isNot(int32(networkOrder(unix.ETH_P_IP)), "pass"),

		load(protocol4At, asm.Byte),
		is(unix.IPPROTO_PIM, "pass"),
		is(unix.IPPROTO_IGMP, "pass"),
		load(group4At, asm.Word),
		asm.HostTo(asm.BE, value, asm.Word),
		asm.RSh.Imm(value, 8),
		is(0xe00000, "pass"), // 224.0.0.0/24
		asm.RSh.Imm(value, 20),
		is(0xe, "redirect"),
		asm.Ja.Label("pass"),

		load(protocol6At, asm.Byte).WithSymbol("ipv6"),
		is(unix.IPPROTO_PIM, "pass"),
		is(unix.IPPROTO_HOPOPTS, "pass"),
		is(unix.IPPROTO_ICMPV6, "pass"),
		load(group6At, asm.Byte),
		isNot(0xff, "pass"),
		load(group6At+1, asm.Byte),
		asm.And.Imm(value, 0x0f),
		asm.JLE.Imm(value, 2, "pass"), // link-local scope

		asm.LoadMem(asm.R2, context, queueAt, asm.Word).WithSymbol("redirect"),
		asm.LoadMapPtr(asm.R1, sockets.FD()),
		asm.Mov.Imm(asm.R3, xdpPass), // if the queue has no socket
		asm.FnRedirectMap.Call(),
		asm.Return(),

		asm.Mov.Imm(asm.R0, xdpPass).WithSymbol("pass"),
		asm.Return(),
	}
}

func (p *program) redirect(queue, socket int) error {
	return p.sockets.Put(uint32(queue), uint32(socket))
}

func (p *program) Close() error { return errors.Join(p.attachment.Close(), p.sockets.Close()) }
