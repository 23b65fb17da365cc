// Package tshark lets tests compare the codecs with Wireshark's.
package tshark

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/drlbrouter/drlbrouter/plane"
)

// Frame is a packet beside what tshark makes of it.
type Frame struct {
	// Packet has its addresses and payload only.
	Packet plane.Packet
	// Fields holds the fields that were asked for and are present. The values of
	// a repeated field are joined by commas.
	Fields map[string]string
}

// Capture returns the path of a public capture, or skips the test.
func Capture(t testing.TB, name string) string {
	t.Helper()
	_, here, _, _ := runtime.Caller(0)
	file := filepath.Join(filepath.Dir(here), "..", "..", "..", "..", "shared", "captures", name)
	if _, err := os.Stat(file); err != nil {
		t.Skipf("the public captures are not in ../shared/captures: %v", err)
	}
	return file
}

// Read returns the frames of a capture that match a display filter. It fails the
// test if there are none, and skips it if tshark is not installed.
func Read(t testing.TB, file, filter string, fields ...string) []Frame {
	t.Helper()
	packets := readPackets(t, file)
	var frames []Frame
	for line := range strings.Lines(run(t, file, filter, fields...)) {
		values := strings.Split(strings.TrimSuffix(line, "\n"), "\t")
		number, err := strconv.Atoi(values[0])
		if err != nil || len(values) != len(fields)+1 {
			t.Fatalf("tshark printed %q", line)
		}
		frame := Frame{Packet: packets[number-1], Fields: map[string]string{}}
		for n, value := range values[1:] {
			if value != "" {
				frame.Fields[fields[n]] = value
			}
		}
		frames = append(frames, frame)
	}
	if len(frames) == 0 {
		t.Fatalf("nothing in %s matches %q", file, filter)
	}
	return frames
}

// Check fails the test if tshark finds a frame malformed, or warns of it, as it
// does of a bad checksum.
func Check(t testing.TB, file string) {
	t.Helper()
	if faults := run(t, file, `_ws.malformed || _ws.expert.severity >= "Warning"`, "_ws.expert.message"); faults != "" {
		t.Errorf("tshark objects to these frames:\n%s", faults)
	}
}

func run(t testing.TB, file, filter string, fields ...string) string {
	t.Helper()
	if _, err := exec.LookPath("tshark"); err != nil {
		t.Skip("tshark is not installed")
	}
	arguments := []string{"-n", "-r", file, "-Y", filter, "-T", "fields", "-e", "frame.number"}
	for _, field := range fields {
		arguments = append(arguments, "-e", field)
	}
	var complaints bytes.Buffer
	command := exec.CommandContext(t.Context(), "tshark", arguments...)
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		t.Fatalf("tshark: %v\n%s", err, &complaints)
	}
	return string(output)
}
