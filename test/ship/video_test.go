package ship

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/internal/testbed/lab"
	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
	"github.com/drlbrouter/drlbrouter/plane"
)

func ffmpeg(format string, args ...any) *exec.Cmd {
	return exec.Command("ffmpeg", strings.Fields("-nostdin -loglevel warning "+fmt.Sprintf(format, args...))...)
}

// pictures returns the checksum of each decoded picture in ffmpeg's framecrc output.
func pictures(framecrc string) (checksums []string) {
	for line := range strings.Lines(framecrc) {
		if fields := strings.Split(line, ", "); len(fields) >= 6 && strings.HasSuffix(line, "\n") {
			checksums = append(checksums, strings.TrimSpace(fields[5]))
		}
	}
	return checksums
}

// The video goes by RTP, and GStreamer's jitter buffer discards the few duplicates
// of a hand-over. That of ffmpeg 5.1 lets a repeat of its latest packet through.
func TestVideoPlaysThroughADrain(t *testing.T) {
	t.Parallel()
	lab.Need(t, "ffmpeg", "gst-launch-1.0")
	f := topology.Figure2(3)
	f.ShortTimers()
	f.SetRP(f.Core)
	l := lab.New(t, f.Topology)
	clip, decoded := filepath.Join(l.Dir, "clip.ts"), filepath.Join(l.Dir, "decoded")
	output(t, ffmpeg("-f lavfi -i testsrc2=size=160x120:rate=25:duration=120 -c:v mpeg2video -g 10 -q:v 3 %s", clip))
	original := pictures(output(t, ffmpeg("-i %s -f framecrc -", clip)))

	l.StartRouters()
	flows := f.Source.ASMFlows(plane.IPv4, 1)
	watcher := l.Listen(f.Listener) // joins nothing, and only sees which router carries the flow
	receiver := exec.Command("gst-launch-1.0", strings.Fields(fmt.Sprintf("--quiet udpsrc address=%s port=5004 "+
		"caps=application/x-rtp,media=video,clock-rate=90000,encoding-name=MP2T ! rtpjitterbuffer latency=1000 ! rtpmp2tdepay ! fdsink sync=false", flows[0].Group))...)
	decoder := ffmpeg("-analyzeduration 500000 -f mpegts -i - -vsync passthrough -flush_packets 1 -f framecrc %s", decoded)
	var err error
	decoder.Stdin, err = receiver.StdoutPipe()
	l.Must(err)
	l.Spawn(f.Listener, receiver)
	l.Spawn(f.Listener, decoder)
	l.Spawn(f.Source, ffmpeg("-re -i %s -c copy -f rtp_mpegts rtp://%s:5004?ttl=16", clip, flows[0].Group))
	var seen []string
	play := func(count int) {
		t.Helper()
		want := len(seen) + count
		l.Until("more pictures", func() bool {
			text, _ := os.ReadFile(decoded)
			seen = pictures(string(text))
			return len(seen) >= want
		})
	}
	play(75)
	first := len(seen) - 1 // the receiver tuned in between key frames
	carrier := watcher.Stats(flows[0]).Carrier

	l.Router(f.Node(carrier)).Run("drain")
	l.Router(f.Node(carrier)).Stop()
	play(125)
	if now := watcher.Stats(flows[0]).Carrier; now == carrier {
		t.Fatalf("%s still carries the video", now)
	}
	start := slices.Index(original, seen[first])
	if start < 0 {
		t.Fatal("the receiver's picture is none of the clip's")
	}
	for i, picture := range seen[first:] {
		if picture != original[start+i] {
			t.Fatalf("the video breaks %d pictures after the drain began", i)
		}
	}
}
