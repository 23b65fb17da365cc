package ship

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/drill"
	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func ffmpeg(format string, args ...any) *exec.Cmd {
	return exec.Command("ffmpeg", strings.Fields("-nostdin -loglevel warning "+fmt.Sprintf(format, args...))...)
}

// Bare MPEG-TS has no sequence numbers, so its receiver can mend nothing. The hold is long, for a busy machine.
func TestVideoArrivesByteForByteThroughADrainAndAKill(t *testing.T) {
	t.Parallel()
	lab.Need(t, "ffmpeg")
	d := drill.New(t, drill.Cover(time.Second))
	clip, sent, received := filepath.Join(d.Dir, "clip.ts"), filepath.Join(d.Dir, "sent.ts"), filepath.Join(d.Dir, "received.ts")
	output(t, ffmpeg("-f lavfi -i testsrc2=size=160x120:rate=25:duration=120 -c:v mpeg2video -g 10 -q:v 3 %s", clip))
	output(t, ffmpeg("-i %s -c copy -f mpegts %s", clip, sent))

	d.StartRouters()
	d.Flows = d.Figure.Source.ASMFlows(plane.IPv4, 1)
	flow := d.Flows[0]
	watcher := d.Listen(d.Figure.Listener) // joins nothing, and only sees which router carries the flow
	d.Spawn(d.Figure.Listener, ffmpeg("-probesize 32 -f data -i udp://%s:5004 -map 0 -c copy -flush_packets 1 -f data %s", flow.Group, received))
	d.Spawn(d.Figure.Source, ffmpeg("-re -i %s -c copy -f mpegts udp://%s:5004?ttl=16&pkt_size=1316", clip, flow.Group))
	var got []byte
	play := func() (carrier *topology.Node) {
		t.Helper()
		const moreBytes = 100_000
		want := len(got) + moreBytes
		d.Until("more video", func() bool {
			got, _ = os.ReadFile(received)
			return len(got) >= want
		})
		return d.Figure.Node(watcher.Stats(flow).Carrier)
	}
	d.AwaitCovered(d.Routers...)
	first := play()
	tunedIn := len(got)

	d.Router(first).Run("drain")
	d.Router(first).Stop()
	d.AwaitCovered(d.Others(first)...)
	second := play()
	d.Router(second).Kill()
	play()
	if carriers := []*topology.Node{first, second, play()}; len(slices.Compact(carriers)) != 3 {
		t.Fatalf("the video was carried by %v", carriers)
	}
	original, err := os.ReadFile(sent)
	d.Must(err)
	if !bytes.Contains(original, got[tunedIn/2:]) {
		t.Errorf("the %d bytes that arrived are not the ones that were sent", len(got))
	}
}
