package vpp

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"

	"git.fd.io/govpp.git/adapter"
	"git.fd.io/govpp.git/adapter/statsclient"
)

// statistics are one reading of VPP's counters, summed over its threads.
type statistics struct {
	generation uint64
	// entries are indexed by the number that VPP returns for an entry, the rest by interface.
	entries, received, sent                                []packetCount
	dropped, missed, noBuffer, receiveErrors, outputErrors []packetCount
	punt                                                   puntErrors
	heap                                                   heapUse
}

// puntErrors are the packets that VPP could not send on its punt socket, and could not take from it.
type puntErrors struct{ unsent, unread uint64 }

// heapUse is in bytes.
type heapUse struct{ used, size uint64 }

// readers returns, by the name of each counter, what puts it into the statistics.
func (s *statistics) readers() map[string]func([]packetCount) {
	keep := func(target *[]packetCount) func([]packetCount) {
		return func(counts []packetCount) { *target = counts }
	}
	add := func(target *uint64) func([]packetCount) {
		return func(counts []packetCount) {
			for _, count := range counts {
				*target += count.packets
			}
		}
	}
	return map[string]func([]packetCount){
		"/net/mroute": keep(&s.entries), "/if/rx": keep(&s.received), "/if/tx": keep(&s.sent),
		"/if/drops": keep(&s.dropped), "/if/rx-miss": keep(&s.missed), "/if/rx-no-buf": keep(&s.noBuffer),
		"/if/rx-error": keep(&s.receiveErrors), "/if/tx-error": keep(&s.outputErrors),
		// VPP counts every kind of punt under its nodes for UDP.
		"/err/ip4-udp-punt-socket/Socket TX error":      add(&s.punt.unsent),
		"/err/ip6-udp-punt-socket/Socket TX error":      add(&s.punt.unsent),
		"/err/punt-socket-rx/buffer allocation failure": add(&s.punt.unread),
		"/err/punt-socket-rx/socket read failure":       add(&s.punt.unread),
		"/err/punt-socket-rx/invalid packet descriptor": add(&s.punt.unread),
		"/mem/main heap/used":                           add(&s.heap.used),
		"/mem/main heap/total":                          add(&s.heap.size),
	}
}

// GoVPP logs to standard output the errors that it also returns.
var silenceStatsClient = sync.OnceFunc(func() { statsclient.Log.SetOutput(io.Discard) })

func newStatsClient(path string) adapter.StatsAPI {
	silenceStatsClient()
	// When GoVPP sees the socket removed, it unmaps the segment under whoever is
	// reading it. It compares the names as text, so this spelling keeps it from that.
	return statsclient.NewStatsClient(filepath.Dir(path) + "/./" + filepath.Base(path))
}

// segment reads VPP's statistics segment, for one goroutine.
type segment struct {
	client  adapter.StatsAPI
	indexes []uint32
}

func openSegment(path string, newClient func(path string) adapter.StatsAPI) (*segment, error) {
	s := &segment{client: newClient(path)}
	_, err := os.Stat(path) // GoVPP would wait for it
	if err == nil {
		err = s.client.Connect()
	}
	if err != nil {
		return nil, fmt.Errorf("cannot reach its statistics socket: %w", err)
	}
	return s, nil
}

// read fails if VPP rearranged the segment meanwhile; the next try may succeed.
func (s *segment) read() (result statistics, err error) {
	readers := result.readers()
	// VPP makes some counters only when it first needs them.
	if len(s.indexes) < len(readers) {
		if err := s.find(readers); err != nil {
			return result, err
		}
	}
	directory, err := s.client.PrepareDirOnIndex(s.indexes...)
	if err != nil {
		return result, err
	}
	for _, entry := range directory.Entries {
		if read := readers[string(entry.Name)]; read != nil {
			read(sumOverThreads(entry.Data))
		}
	}
	return result, nil
}

func (s *segment) find(readers map[string]func([]packetCount)) error {
	listed, err := s.client.ListStats()
	s.indexes = nil
	for _, identifier := range listed {
		if readers[string(identifier.Name)] != nil {
			s.indexes = append(s.indexes, identifier.Index)
		}
	}
	return err
}

func sumOverThreads(data adapter.Stat) (sums []packetCount) {
	add := func(index int, v packetCount) {
		if index == len(sums) {
			sums = append(sums, packetCount{})
		}
		sums[index] = sums[index].plus(v)
	}
	switch threads := data.(type) {
	case adapter.CombinedCounterStat:
		for _, counters := range threads {
			for index, counter := range counters {
				add(index, packetCount{counter.Packets(), counter.Bytes()})
			}
		}
	case adapter.SimpleCounterStat:
		for _, counters := range threads {
			for index, counter := range counters {
				add(index, packetCount{packets: uint64(counter)})
			}
		}
	}
	return sums
}

func (s *segment) close() { _ = s.client.Disconnect() } // it only unmaps
