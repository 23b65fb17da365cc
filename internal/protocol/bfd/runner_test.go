package bfd

import (
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// startUnpaced is for virtual time, in which the pacer cannot sleep.
func startUnpaced(send func(plane.Packet), event func(Event)) *Runner {
	r := Start(send, event)
	r.pacing.Do(func() {})
	return r
}

// runners is two Runners that hear each other, on the virtual time of synctest.
type runners struct {
	a, b     *Runner
	bMuted   atomic.Bool
	failures chan time.Time
}

func startRunners(t *testing.T) *runners {
	r := &runners{failures: make(chan time.Time, 10)}
	r.a = startUnpaced(func(p plane.Packet) { r.b.Receive(p) }, func(event Event) {
		if event.Failed {
			r.failures <- time.Now()
		}
	})
	r.b = startUnpaced(func(p plane.Packet) {
		if !r.bMuted.Load() {
			r.a.Receive(p)
		}
	}, func(Event) {})
	t.Cleanup(r.a.Close)
	t.Cleanup(r.b.Close)
	r.a.Set([]Session{sessionBetween("fe80::1", "fe80::2", fast)})
	r.b.Set([]Session{sessionBetween("fe80::2", "fe80::1", fast)})
	time.Sleep(2 * time.Second)
	if state := r.a.States()[0]; state.State != Up || state.DetectionTime != 30*ms || len(r.failures) > 0 {
		t.Fatalf("session is %+v", state)
	}
	return r
}

func TestRunnerReportsSilence(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := startRunners(t)
		r.bMuted.Store(true)
		muted := time.Now()
		if took := (<-r.failures).Sub(muted); took < 20*ms || took > 30*ms {
			t.Errorf("failed after %v, want 20 to 30 ms", took)
		}
	})
}

func TestRunnerSaysAdminDownOnClose(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := startRunners(t)
		r.b.Close()
		time.Sleep(time.Second)
		if state := r.a.States()[0]; state.State != Down || len(r.failures) > 0 {
			t.Errorf("session is %+v", state)
		}
	})
}

func TestRunnerCountsDrops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := startRunners(t)
		r.a.Receive(plane.Packet{Payload: []byte("noise")})
		if dropped := r.a.Dropped(); dropped[DropMalformed] != 1 {
			t.Errorf("dropped %v", dropped)
		}
	})
}

func TestRunnerExcusesItsOwnStall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stall atomic.Bool
		sent := make(chan struct{}, 100)
		r := startUnpaced(func(plane.Packet) {
			if stall.Swap(false) {
				time.Sleep(time.Second)
			}
			sent <- struct{}{}
		}, func(Event) {})
		defer r.Close()
		session := sessionBetween("192.0.2.1", "192.0.2.2", fast)
		r.Set([]Session{session})
		hello := Control{
			State: Init, Multiplier: 3, MyDiscriminator: 1, YourDiscriminator: r.States()[0].LocalDiscriminator,
			DesiredMinTx: 10 * ms, RequiredMinRx: 10 * ms,
		}
		<-sent
		stall.Store(true)
		r.Receive(plane.Packet{Port: 1, Source: session.Peer.Address, TTL: 255, Payload: hello.Encode()})
		<-sent
		synctest.Wait()
		if state := r.States()[0].State; state != Up {
			t.Errorf("just after the stall the session is %v", state)
		}
		time.Sleep(30 * ms)
		if state := r.States()[0].State; state != Down {
			t.Errorf("a detection time later the session is %v", state)
		}
	})
}

func TestKeepAliveHoldsASessionWithoutAdvance(t *testing.T) {
	p := upPair(t, fast, fast)
	for range 100 {
		p.now = p.now.Add(2 * ms)
		for _, packet := range p.a.keepAlive(p.now) {
			if err := p.b.Receive(p.now, packet); err != nil {
				t.Fatal(err)
			}
		}
		p.step(p.b, p.a)
	}
	p.expectUp()
}
