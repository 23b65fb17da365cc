package bfd

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/drlbrouter/drlbrouter/internal/testbed/tshark"
	"github.com/drlbrouter/drlbrouter/plane"
)

func TestRoundTrip(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	interval := func() time.Duration { return time.Duration(random.Uint32()) * time.Microsecond }
	for range 5000 {
		c := Control{
			Diagnostic: Diagnostic(random.IntN(32)), State: State(random.IntN(4)), Multiplier: uint8(random.IntN(256)),
			MyDiscriminator: random.Uint32(), YourDiscriminator: random.Uint32(),
			DesiredMinTx: interval(), RequiredMinRx: interval(), RequiredMinEchoRx: interval(),
		}
		for _, flag := range c.flags() {
			*flag = random.IntN(2) == 0
		}
		c.Authenticated = false
		if got, err := Decode(c.Encode()); err != nil || got != c {
			t.Fatalf("%v came back as %v: %v", c, got, err)
		}
	}
}

// fieldsOf spells a packet as tshark does.
func fieldsOf(c Control) map[string]string {
	bit := map[bool]string{false: "0", true: "1"}
	return map[string]string{
		"bfd.diag": fmt.Sprintf("%#02x", uint8(c.Diagnostic)), "bfd.sta": fmt.Sprintf("%#02x", uint8(c.State)),
		"bfd.flags.p": bit[c.Poll], "bfd.flags.f": bit[c.Final], "bfd.flags.c": bit[c.ControlPlaneIndependent],
		"bfd.flags.a": bit[c.Authenticated], "bfd.flags.d": bit[c.Demand], "bfd.flags.m": bit[c.Multipoint],
		"bfd.detect_time_multiplier":     fmt.Sprint(c.Multiplier),
		"bfd.my_discriminator":           fmt.Sprintf("%#08x", c.MyDiscriminator),
		"bfd.your_discriminator":         fmt.Sprintf("%#08x", c.YourDiscriminator),
		"bfd.desired_min_tx_interval":    fmt.Sprint(c.DesiredMinTx.Microseconds()),
		"bfd.required_min_rx_interval":   fmt.Sprint(c.RequiredMinRx.Microseconds()),
		"bfd.required_min_echo_interval": fmt.Sprint(c.RequiredMinEchoRx.Microseconds()),
	}
}

func compareWithTshark(t *testing.T, file string) (frames int) {
	t.Helper()
	for _, frame := range tshark.Read(t, file, "bfd", slices.Collect(maps.Keys(fieldsOf(Control{})))...) {
		c, err := Decode(frame.Packet.Payload)
		if diff := cmp.Diff(frame.Fields, fieldsOf(c)); err != nil || diff != "" {
			t.Errorf("%v (-tshark +ours):\n%s", err, diff)
		}
		frames++
	}
	return frames
}

func TestAgreesWithTsharkOnACapture(t *testing.T) {
	compareWithTshark(t, tshark.Capture(t, "bfd-multihop.pcap"))
}

func TestTsharkReadsASessionsLife(t *testing.T) {
	p := newPair(t, fast, fast)
	p.run(50 * ms)
	p.b.muted = true
	p.run(50 * ms)
	p.a.Shutdown(p.now)
	p.run(50 * ms)
	var packets []plane.Packet
	for _, s := range slices.Concat(p.a.sent, p.b.sent) {
		packets = append(packets, s.packet)
	}
	file := tshark.Write(t, packets)
	tshark.Check(t, file)
	if frames := compareWithTshark(t, file); frames != len(packets) {
		t.Errorf("tshark knows %d of %d packets", frames, len(packets))
	}
}
