package vpp

import (
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"sync"
	"testing"

	"git.fd.io/govpp.git/adapter"
	"git.fd.io/govpp.git/adapter/mock"
	"git.fd.io/govpp.git/api"
	"git.fd.io/govpp.git/binapi/bfd"
	"git.fd.io/govpp.git/binapi/fib_types"
	interfaces "git.fd.io/govpp.git/binapi/interface"
	"git.fd.io/govpp.git/binapi/interface_types"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/binapi/ip_types"
	"git.fd.io/govpp.git/binapi/lcp"
	"git.fd.io/govpp.git/binapi/memclnt"
	"git.fd.io/govpp.git/binapi/mfib_types"
	"git.fd.io/govpp.git/binapi/punt"
	"git.fd.io/govpp.git/binapi/udp"
	"git.fd.io/govpp.git/binapi/vpe"
	"git.fd.io/govpp.git/codec"
)

// fakeVPP answers on GoVPP's mock adapter as VPP 26.06 does, and has a real punt socket.
type fakeVPP struct {
	dir  string
	punt *net.UnixConn
	// stall, while locked, keeps changes of entries from being answered.
	stall sync.Mutex

	mu         sync.Mutex
	absent     bool
	connection *fakeConnection
	changed    string // the message whose checksum differs
	noPunt     bool
	// refuse is for every entry, and refuseFlows for those with a source.
	refuse, refuseFlows bool
	links               map[uint32]*fakeLink
	routes              map[netip.Prefix][]fib_types.FibPath
	bfd                 []api.Message
	signals             []api.Message
	pairs               []lcp.LcpItfPairDetails
	// gauges are further statistics, by name. With statisticsErr, none can be read.
	gauges        map[string]uint64
	statisticsErr error
	// calls counts the requests by name, and mostLookups those of routes between two flushes.
	calls                map[string]int
	lookups, mostLookups int
	fakeState
	// history is each call that changed an entry, and mostInFlight the most between two flushes.
	history                []*ip.IPMrouteAddDel
	inFlight, mostInFlight int
}

// fakeState is what clients put into VPP, and a restart loses.
type fakeState struct {
	entries map[entryKey]*fakeEntry
	// tables counts the additions of each.
	tables   map[ip.IPTable]int
	encaps   map[uint32]udp.UDPEncap
	claims   map[punt.Punt]string
	counters []adapter.CombinedCounter
}

type fakeEntry struct {
	paths   []mfib_types.MfibPath
	counter uint32
}

type fakeLink struct {
	details   interfaces.SwInterfaceDetails
	addresses []netip.Prefix
	table     uint32
	// lender is zero unless the interface is unnumbered.
	lender uint32
	// refuses makes VPP decline to name its table.
	refuses bool
}

func newFakeState() fakeState {
	return fakeState{
		entries: map[entryKey]*fakeEntry{}, tables: map[ip.IPTable]int{}, encaps: map[uint32]udp.UDPEncap{},
		claims: map[punt.Punt]string{},
	}
}

func newFakeVPP(t *testing.T) *fakeVPP {
	dir, err := os.MkdirTemp("", "vpp") // t.TempDir's names can be too long for a socket
	must(t, err)
	t.Cleanup(func() { os.RemoveAll(dir) })
	v := &fakeVPP{dir: dir, fakeState: newFakeState(), links: map[uint32]*fakeLink{}, routes: map[netip.Prefix][]fib_types.FibPath{}}
	v.gauges, v.calls = map[string]uint64{}, map[string]int{}
	v.punt, err = net.ListenUnixgram("unixgram", &net.UnixAddr{Name: filepath.Join(dir, "punt.sock")})
	must(t, err)
	t.Cleanup(func() { v.punt.Close() })
	must(t, os.WriteFile(filepath.Join(dir, "stats.sock"), nil, 0o600))
	return v
}

// with runs f with VPP held still.
func (v *fakeVPP) with(f func()) {
	v.mu.Lock()
	defer v.mu.Unlock()
	f()
}

func (v *fakeVPP) addLink(index uint32, name string, addresses ...string) *fakeLink {
	l := &fakeLink{details: interfaces.SwInterfaceDetails{
		SwIfIndex: interface_types.InterfaceIndex(index), SupSwIfIndex: index, InterfaceName: name,
		L2Address: [6]byte{2, 0, 0, 0, 0, byte(index)}, Mtu: []uint32{1500, 0, 0, 0},
		Flags: interface_types.IF_STATUS_API_FLAG_ADMIN_UP | interface_types.IF_STATUS_API_FLAG_LINK_UP,
	}}
	for _, address := range addresses {
		l.addresses = append(l.addresses, netip.MustParsePrefix(address))
	}
	v.links[index] = l
	return l
}

// announce sends an interface's event. VPP must be held still.
func (v *fakeVPP) announce(index uint32, deleted bool) {
	v.connection.send(0, &interfaces.SwInterfaceEvent{SwIfIndex: interface_types.InterfaceIndex(index), Deleted: deleted})
}

// disconnect ends the connection and refuses others, and leaves VPP's state.
func (v *fakeVPP) disconnect() {
	v.with(func() {
		v.absent = true
		close(v.connection.broken)
	})
}

func (v *fakeVPP) dialer() dialer {
	return dialer{
		api: func(string) transport {
			c := &fakeConnection{VppAdapter: mock.NewVppAdapter(), vpp: v, broken: make(chan struct{})}
			c.MockReplyHandler(c.handle)
			return c
		},
		stats: func(string) adapter.StatsAPI { return fakeStats{mock.NewStatsAdapter(), v} },
	}
}

type fakeConnection struct {
	*mock.VppAdapter
	vpp      *fakeVPP
	callback adapter.MsgCallback
	broken   chan struct{}
}

func (c *fakeConnection) Connect() (err error) {
	c.vpp.with(func() {
		if c.vpp.absent {
			err = errors.New("connection refused")
		} else {
			c.vpp.connection = c
		}
	})
	return err
}

func (c *fakeConnection) GetMsgID(name, crc string) (uint16, error) {
	if name == c.vpp.changed {
		return 0, &adapter.UnknownMsgError{MsgName: name, MsgCrc: crc}
	}
	return c.VppAdapter.GetMsgID(name, crc)
}

func (c *fakeConnection) SetMsgCallback(callback adapter.MsgCallback) {
	c.callback = callback
	c.VppAdapter.SetMsgCallback(callback)
}

func (c *fakeConnection) Flush() error {
	c.vpp.with(func() { c.vpp.inFlight, c.vpp.lookups = 0, 0 })
	return nil
}

func (c *fakeConnection) Broken() <-chan struct{} { return c.broken }
func (c *fakeConnection) Err() error              { return errClosed }

func (c *fakeConnection) handle(call mock.MessageDTO) (reply []byte, id uint16, ok bool) {
	name, _ := c.GetMsgNameByID(call.MsgID)
	known := slices.Concat(basicMessages, requiredMessages, bfdMessages, linuxCPMessages)
	kind := known[slices.IndexFunc(known, func(m api.Message) bool { return m.GetMessageName() == name })]
	request := reflect.New(reflect.TypeOf(kind).Elem()).Interface().(api.Message)
	if err := codec.DecodeMsg(call.Data, request); err != nil {
		panic(err)
	}
	if _, changes := request.(*ip.IPMrouteAddDel); changes {
		c.vpp.stall.Lock()
		defer c.vpp.stall.Unlock()
	}
	// A handler has just one reply, so all go by the callback, and it returns a number that is nobody's.
	c.vpp.with(func() {
		select {
		case <-c.broken:
		default:
			for _, message := range c.vpp.answer(request) {
				c.send(call.ClientID, message)
			}
		}
	})
	return nil, 0, true
}

func (c *fakeConnection) send(context uint32, message api.Message) {
	id, _ := c.VppAdapter.GetMsgID(message.GetMessageName(), "")
	data, err := codec.EncodeMsg(message, id)
	if err != nil {
		panic(err)
	}
	if _, hasClientIndex := message.(*ip.IPMtableDetails); hasClientIndex {
		binary.BigEndian.PutUint32(data[6:], context)
	} else {
		binary.BigEndian.PutUint32(data[2:], context)
	}
	c.callback(id, data)
}

func one(message api.Message) []api.Message { return []api.Message{message} }

func (v *fakeVPP) answer(request api.Message) (replies []api.Message) {
	v.calls[request.GetMessageName()]++
	switch r := request.(type) {
	case *memclnt.ControlPing:
		return one(&memclnt.ControlPingReply{})
	case *vpe.ShowVersion:
		return one(&vpe.ShowVersionReply{Version: "99.10-release"})
	case *interfaces.WantInterfaceEvents:
		return one(&interfaces.WantInterfaceEventsReply{})
	case *interfaces.SwInterfaceDump:
		for _, l := range v.links {
			replies = append(replies, &l.details)
		}
	case *ip.IPUnnumberedDump:
		for _, l := range v.links {
			if l.lender != 0 {
				replies = append(replies, &ip.IPUnnumberedDetails{SwIfIndex: l.details.SwIfIndex, IPSwIfIndex: interface_types.InterfaceIndex(l.lender)})
			}
		}
	case *ip.IPRouteLookup:
		return one(v.lookUp(decodePrefix(r.Prefix)))
	case *interfaces.SwInterfaceGetTable:
		if v.link(r.SwIfIndex).refuses {
			return one(&interfaces.SwInterfaceGetTableReply{Retval: int32(api.INVALID_SW_IF_INDEX)})
		}
		return one(&interfaces.SwInterfaceGetTableReply{VrfID: v.link(r.SwIfIndex).table})
	case *ip.IPAddressDump:
		for _, prefix := range v.link(r.SwIfIndex).addresses {
			if prefix.Addr().Is6() == r.IsIPv6 && !prefix.Addr().IsLinkLocalUnicast() {
				replies = append(replies, &ip.IPAddressDetails{Prefix: ip_types.AddressWithPrefix(encodePrefix(prefix))})
			}
		}
	case *ip.SwInterfaceIP6GetLinkLocalAddress:
		for _, prefix := range v.link(r.SwIfIndex).addresses {
			if prefix.Addr().IsLinkLocalUnicast() {
				return one(&ip.SwInterfaceIP6GetLinkLocalAddressReply{IP: prefix.Addr().As16()})
			}
		}
		return one(&ip.SwInterfaceIP6GetLinkLocalAddressReply{Retval: int32(api.IP6_NOT_ENABLED)})
	case *ip.IPRouteDump:
		for prefix, paths := range v.routes {
			if prefix.Addr().Is6() == r.Table.IsIP6 {
				replies = append(replies, &ip.IPRouteDetails{Route: ip.IPRoute{Prefix: encodePrefix(prefix), Paths: paths}})
			}
		}
	case *bfd.BfdUDPSessionDump:
		return v.bfd
	case *lcp.LcpItfPairGet: // one at a time, as from a VPP that is short of time
		if int(r.Cursor) >= len(v.pairs) {
			return one(&lcp.LcpItfPairGetReply{})
		}
		return []api.Message{&pairDetails{v.pairs[r.Cursor]}, &lcp.LcpItfPairGetReply{Retval: -165, Cursor: r.Cursor + 1}}
	case *ip.MfibSignalDump:
		replies, v.signals = v.signals, nil
	case *ip.IPMrouteAddDel:
		return one(v.changeEntry(r))
	default:
		return v.answerAboutState(request)
	}
	return replies
}

func (v *fakeVPP) lookUp(question netip.Prefix) api.Message {
	v.lookups++
	v.mostLookups = max(v.mostLookups, v.lookups)
	for bits := question.Bits(); bits >= 0; bits-- {
		if prefix := netip.PrefixFrom(question.Addr(), bits).Masked(); v.routes[prefix] != nil {
			return &ip.IPRouteLookupReply{Route: ip.IPRoute{Prefix: encodePrefix(prefix), Paths: v.routes[prefix]}}
		}
	}
	return &ip.IPRouteLookupReply{Retval: int32(api.NO_SUCH_ENTRY)}
}

// count returns how often a call has been made.
func (v *fakeVPP) count(name string) (calls int) {
	v.with(func() { calls = v.calls[name] })
	return calls
}

func (v *fakeVPP) link(index interface_types.InterfaceIndex) *fakeLink {
	if l := v.links[uint32(index)]; l != nil {
		return l
	}
	return &fakeLink{}
}

func (v *fakeVPP) answerAboutState(request api.Message) (replies []api.Message) {
	switch r := request.(type) {
	case *ip.IPTableDump:
		for table := range v.tables {
			replies = append(replies, &ip.IPTableDetails{Table: table})
		}
	case *ip.IPMtableDump:
		for table := range v.tables {
			replies = append(replies, &ip.IPMtableDetails{Table: ip.IPTable{TableID: table.TableID, IsIP6: table.IsIP6}})
		}
	case *ip.IPTableAddDel:
		if r.IsAdd {
			v.tables[r.Table]++
		} else if v.tables[r.Table]--; v.tables[r.Table] <= 0 {
			delete(v.tables, r.Table)
		}
		return one(&ip.IPTableAddDelReply{})
	case *ip.IPRouteAddDel:
		return one(&ip.IPRouteAddDelReply{})
	case *ip.IPMrouteDump:
		for at, entry := range v.entries {
			if at.table == r.Table.TableID && at.groups.Addr().Is6() == r.Table.IsIP6 {
				paths := slices.Clone(entry.paths)
				for n := range paths {
					paths[n].ItfFlags = 0 // VPP lists no combination of flags
				}
				replies = append(replies, &ip.IPMrouteDetails{Route: ip.IPMroute{TableID: at.table, Prefix: at.encode(), Paths: paths}})
			}
		}
	case *udp.UDPEncapDump:
		for _, encap := range v.encaps {
			replies = append(replies, &udp.UDPEncapDetails{UDPEncap: encap})
		}
	case *udp.UDPEncapAdd:
		r.UDPEncap.ID = uint32(len(v.encaps))
		v.encaps[r.UDPEncap.ID] = r.UDPEncap
		return one(&udp.UDPEncapAddReply{ID: r.UDPEncap.ID})
	case *udp.UDPEncapDel:
		delete(v.encaps, r.ID)
		return one(&udp.UDPEncapDelReply{})
	case *puntDump:
		for claimed, path := range v.claims {
			if claimed.Type == r.Type {
				replies = append(replies, &puntDetails{punt.PuntSocketDetails{Punt: claimed, Pathname: path}})
			}
		}
	case *puntRegister:
		if v.noPunt {
			return one(&punt.PuntSocketRegisterReply{Retval: -1})
		}
		v.claims[r.Punt] = r.Pathname
		return one(&punt.PuntSocketRegisterReply{Pathname: v.punt.LocalAddr().String()})
	case *puntDeregister:
		delete(v.claims, r.Punt)
		return one(&punt.PuntSocketDeregisterReply{})
	default:
		panic("unexpected " + request.GetMessageName())
	}
	return replies
}

func (v *fakeVPP) changeEntry(r *ip.IPMrouteAddDel) api.Message {
	v.inFlight++
	v.history, v.mostInFlight = append(v.history, r), max(v.mostInFlight, v.inFlight)
	at := decodeEntryKey(r.Route.TableID, r.Route.Prefix)
	if v.refuse || v.refuseFlows && at.source.IsValid() || slices.ContainsFunc(r.Route.Paths, func(p mfib_types.MfibPath) bool {
		return p.Path.Type == fib_types.FIB_API_PATH_TYPE_NORMAL && p.Path.SwIfIndex != noIndex && v.links[p.Path.SwIfIndex] == nil
	}) {
		return &ip.IPMrouteAddDelReply{Retval: int32(api.NO_MATCHING_INTERFACE), StatsIndex: noIndex}
	}
	entry := v.entries[at]
	if entry == nil {
		entry = &fakeEntry{counter: uint32(len(v.counters))}
		v.entries[at], v.counters = entry, append(v.counters, adapter.CombinedCounter{})
	}
	for _, p := range r.Route.Paths {
		entry.paths = slices.DeleteFunc(entry.paths, func(old mfib_types.MfibPath) bool {
			return old.Path.Weight == p.Path.Weight && old.Path.SwIfIndex == p.Path.SwIfIndex
		})
		if r.IsAdd {
			entry.paths = append(entry.paths, p)
		}
	}
	if len(entry.paths) == 0 {
		delete(v.entries, at)
	}
	if !r.IsAdd {
		return &ip.IPMrouteAddDelReply{StatsIndex: noIndex}
	}
	return &ip.IPMrouteAddDelReply{StatsIndex: entry.counter}
}

// fakeStats shows the entries' counters as those of the second of two threads.
type fakeStats struct {
	*mock.StatsAdapter
	vpp *fakeVPP
}

func (s fakeStats) PrepareDirOnIndex(...uint32) (_ *adapter.StatDir, err error) {
	var directory adapter.StatDir
	add := func(name string, data adapter.Stat) {
		directory.Entries = append(directory.Entries, adapter.StatEntry{StatIdentifier: adapter.StatIdentifier{Name: []byte(name)}, Data: data})
	}
	s.vpp.with(func() {
		add("/net/mroute", adapter.CombinedCounterStat{make([]adapter.CombinedCounter, len(s.vpp.counters)), slices.Clone(s.vpp.counters)})
		for name, value := range s.vpp.gauges {
			add(name, adapter.SimpleCounterStat{{adapter.Counter(value)}})
		}
		err = s.vpp.statisticsErr
	})
	add("/if/rx", adapter.CombinedCounterStat{{{}, {1, 100}}, {{}, {2, 200}}})
	add("/if/drops", adapter.SimpleCounterStat{{0, 7}})
	add("/if/rx-miss", adapter.SimpleCounterStat{{0, 1}})
	add("/if/rx-no-buf", adapter.SimpleCounterStat{{0, 2}})
	add("/if/rx-error", adapter.SimpleCounterStat{{0, 4}})
	add("/if/tx-error", adapter.SimpleCounterStat{{0, 5}})
	return &directory, err
}
