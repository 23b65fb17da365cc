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
	entries, received, sent, dropped []packetCount
}

const (
	entryCounters    = "/net/mroute"
	receivedCounters = "/if/rx"
	sentCounters     = "/if/tx"
	droppedCounters  = "/if/drops"
)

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
	targets := map[string]*[]packetCount{
		entryCounters: &result.entries, receivedCounters: &result.received,
		sentCounters: &result.sent, droppedCounters: &result.dropped,
	}
	if len(s.indexes) < len(targets) {
		if err := s.find(targets); err != nil {
			return result, err
		}
	}
	directory, err := s.client.PrepareDirOnIndex(s.indexes...)
	if err != nil {
		return result, err
	}
	for _, entry := range directory.Entries {
		if target := targets[string(entry.Name)]; target != nil {
			*target = sumOverThreads(entry.Data)
		}
	}
	return result, nil
}

func (s *segment) find(targets map[string]*[]packetCount) error {
	listed, err := s.client.ListStats()
	s.indexes = nil
	for _, identifier := range listed {
		if targets[string(identifier.Name)] != nil {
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
