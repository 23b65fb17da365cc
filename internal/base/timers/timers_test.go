package timers

import (
	"math/rand/v2"
	"testing"
	"time"
)

func TestQueueAgreesWithAMap(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var queue Queue[int]
	var all [50]Timer
	want := map[int]time.Time{}
	now := time.Unix(1000, 0)
	for range 20_000 {
		n := random.IntN(len(all))
		deadline := now.Add(time.Duration(random.IntN(100)) * time.Second)
		old, running := want[n]
		switch random.IntN(5) {
		case 0:
			queue.Set(&all[n], deadline, n)
			want[n] = deadline
		case 1:
			queue.Lower(&all[n], deadline, n)
			want[n] = Earliest(old, deadline)
		case 2:
			queue.Raise(&all[n], deadline, n)
			if !running || deadline.After(old) {
				want[n] = deadline
			}
		case 3:
			queue.Stop(&all[n])
			delete(want, n)
		case 4:
			now = now.Add(3 * time.Second)
			for due, ok := queue.Expire(now); ok; due, ok = queue.Expire(now) {
				if at, set := want[due]; !set || at.After(now) {
					t.Fatalf("timer %d expired at %v, but is due at %v", due, now, at)
				}
				delete(want, due)
			}
			if next := queue.Deadline(); !next.IsZero() && !next.After(now) {
				t.Fatalf("a timer due at %v is left at %v", next, now)
			}
		}
		var first time.Time
		for _, at := range want {
			first = Earliest(first, at)
		}
		if !queue.Deadline().Equal(first) || !queue.When(&all[n]).Equal(want[n]) || queue.Len() != len(want) {
			t.Fatalf("deadline %v of %d timers, want %v of %d", queue.Deadline(), queue.Len(), first, len(want))
		}
	}
}
