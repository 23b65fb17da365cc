package priority

import (
	"testing"

	"golang.org/x/sys/unix"
)

func TestRaiseLeavesExemptThreadsAsTheyWere(t *testing.T) {
	exemptThread := func() int {
		id := make(chan int)
		go func() {
			Exempt()
			id <- unix.Gettid()
			<-t.Context().Done()
		}()
		return <-id
	}
	earlier, boosted := exemptThread(), max(ordinary.Nice-boost, leastNice)
	if Raise() != nil {
		boosted = ordinary.Nice
	}
	for id, want := range map[int]int32{earlier: ordinary.Nice, exemptThread(): ordinary.Nice, 0: boosted} {
		if got, err := unix.SchedGetAttr(id, 0); err != nil || got.Nice != want {
			t.Errorf("thread %d has %+v, want nice %d: %v", id, got, want, err)
		}
	}
}
