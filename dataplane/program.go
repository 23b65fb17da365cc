package dataplane

import (
	"errors"
	"fmt"
	"slices"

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

// newProgram touches no link.
func newProgram() (*program, error) {
	sockets, err := ebpf.NewMap(&ebpf.MapSpec{Name: "drlbrouter", Type: ebpf.XSKMap, KeySize: 4, ValueSize: 4, MaxEntries: mostQueues})
	if errors.Is(err, unix.EPERM) {
		return nil, fmt.Errorf("loading an XDP program needs CAP_BPF and CAP_NET_ADMIN: %w", unix.EPERM)
	} else if err != nil {
		return nil, fmt.Errorf("making the XDP program's map: %w", err)
	}
	return &program{sockets: sockets}, nil
}

// attach prefers native mode. If generic mode fails too, the error has both reasons.
func (p *program) attach(index, largest int) error {
	p.native = true
	nativeErr := p.attachAs(index, largest, link.XDPDriverMode)
	if nativeErr == nil {
		return nil
	}
	p.native = false
	if err := p.attachAs(index, largest, link.XDPGenericMode); err != nil {
		return fmt.Errorf("%w; in native mode, %w", err, errors.Unwrap(nativeErr))
	}
	return nil
}

func (p *program) attachAs(index, largest int, mode link.XDPAttachFlags) error {
	loaded, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "drlbrouter", Type: ebpf.XDP, Instructions: p.instructions(largest)})
	if err != nil {
		return fmt.Errorf("loading the XDP program: %w", err)
	}
	defer loaded.Close() // the attachment holds it
	if p.attachment, err = link.AttachXDP(link.XDPOptions{Program: loaded, Interface: index, Flags: mode}); err != nil {
		return fmt.Errorf("attaching the XDP program (the link may have another): %w", err)
	}
	return nil
}

// The program's registers.
const contextIn, startIn, endIn, valueIn, sumIn = asm.R1, asm.R2, asm.R3, asm.R4, asm.R5

func load(offset int16, size asm.Size) asm.Instruction {
	return asm.LoadMem(valueIn, startIn, offset, size)
}

func is(number int32, label string) asm.Instruction { return asm.JEq.Imm(valueIn, number, label) }

func isNot(number int32, label string) asm.Instruction { return asm.JNE.Imm(valueIn, number, label) }

// instructions send multicast data for routable groups, of at most largest bytes,
// to their queue's socket, and pass all else to the host.
func (p *program) instructions(largest int) asm.Instructions {
	const (
		// The fields of struct xdp_md.
		dataAt, dataEndAt, queueAt = 0, 4, 16
		xdpPass                    = 2
	)
	redirect4, redirect6 := "redirect", "redirect"
	var offloads asm.Instructions
	if !p.native {
		redirect4, redirect6 = "offloads4", "offloads6"
		offloads = slices.Concat(asm.Instructions{
			load(ethernetLen, asm.Byte).WithSymbol(redirect4),
			isNot(0x45, "pass"), // options would move the UDP header
			load(protocol4At, asm.Byte),
		}, passOffloaded(group4At-4, group4At+4), asm.Instructions{
			load(protocol6At, asm.Byte).WithSymbol(redirect6),
		}, passOffloaded(group6At-16, group6At+16))
	}
	return slices.Concat(asm.Instructions{
		asm.LoadMem(startIn, contextIn, dataAt, asm.Word),
		asm.LoadMem(endIn, contextIn, dataEndAt, asm.Word),
		asm.Mov.Reg(valueIn, startIn),
		asm.Add.Imm(valueIn, int32(largest)),
		asm.JLT.Reg(valueIn, endIn, "pass"),
		asm.Mov.Reg(valueIn, startIn),
		asm.Add.Imm(valueIn, group6At+2),
		asm.JGT.Reg(valueIn, endIn, "pass"),
		load(etherTypeAt, asm.Half),
		is(int32(networkOrder(unix.ETH_P_IPV6)), "ipv6"),
		isNot(int32(networkOrder(unix.ETH_P_IP)), "pass"),

		load(protocol4At, asm.Byte),
		is(unix.IPPROTO_PIM, "pass"),
		is(unix.IPPROTO_IGMP, "pass"),
		load(group4At, asm.Word),
		asm.HostTo(asm.BE, valueIn, asm.Word),
		asm.RSh.Imm(valueIn, 8),
		is(0xe00000, "pass"), // 224.0.0.0/24
		asm.RSh.Imm(valueIn, 20),
		is(0xe, redirect4),
		asm.Ja.Label("pass"),

		load(protocol6At, asm.Byte).WithSymbol("ipv6"),
		is(unix.IPPROTO_PIM, "pass"),
		is(unix.IPPROTO_HOPOPTS, "pass"),
		is(unix.IPPROTO_ICMPV6, "pass"),
		load(group6At, asm.Byte),
		isNot(0xff, "pass"),
		load(group6At+1, asm.Byte),
		asm.And.Imm(valueIn, 0x0f),
		asm.JLE.Imm(valueIn, 2, "pass"), // link-local scope
		asm.Ja.Label(redirect6),
	}, offloads, asm.Instructions{
		asm.LoadMem(asm.R2, contextIn, queueAt, asm.Word).WithSymbol("redirect"),
		asm.LoadMapPtr(asm.R1, p.sockets.FD()),
		asm.Mov.Imm(asm.R3, xdpPass), // if the queue has no socket
		asm.FnRedirectMap.Call(),
		asm.Return(),

		asm.Mov.Imm(asm.R0, xdpPass).WithSymbol("pass"),
		asm.Return(),
	})
}

// passOffloaded, given the IP protocol, passes UDP whose checksum field has just
// the pseudo-header's sum, and redirects all else. In generic mode such a frame
// may hold many datagrams, and only AF_PACKET is told where they end.
func passOffloaded(sourceAt, udpAt int16) asm.Instructions {
	const lengthAt, checksumAt, udpLen = 4, 6, 8
	program := asm.Instructions{
		isNot(unix.IPPROTO_UDP, "redirect"),
		asm.Mov.Reg(valueIn, startIn),
		asm.Add.Imm(valueIn, int32(udpAt+udpLen)),
		asm.JGT.Reg(valueIn, endIn, "pass"),
		asm.LoadMem(sumIn, startIn, udpAt+lengthAt, asm.Half),
		asm.Add.Imm(sumIn, int32(networkOrder(unix.IPPROTO_UDP))),
	}
	for at := sourceAt; at < udpAt; at += 2 {
		program = append(program, load(at, asm.Half), asm.Add.Reg(sumIn, valueIn))
	}
	fold := asm.Instructions{asm.Mov.Reg(valueIn, sumIn), asm.RSh.Imm(valueIn, 16), asm.And.Imm(sumIn, 0xffff), asm.Add.Reg(sumIn, valueIn)}
	return slices.Concat(program, fold, fold, asm.Instructions{
		load(udpAt+checksumAt, asm.Half),
		asm.JEq.Reg(valueIn, sumIn, "pass"),
		asm.Ja.Label("redirect"),
	})
}

func (p *program) redirect(queue, socket int) error {
	return p.sockets.Put(uint32(queue), uint32(socket))
}

func (p *program) close() (err error) {
	if p.attachment != nil {
		err = p.attachment.Close()
	}
	return errors.Join(err, p.sockets.Close())
}
