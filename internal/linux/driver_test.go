package linux

import (
	"errors"
	"slices"
	"testing"
	"time"
)

func TestPortThatFailsIsTriedEverLessOften(t *testing.T) {
	var b backOff
	var tries []int
	failure := errors.New("no room")
	for second := range 200 {
		err := b.try(time.Unix(int64(second), 0), func() error {
			tries = append(tries, second)
			return failure
		})
		if !errors.Is(err, failure) {
			t.Fatalf("after %d s the failure is %v", second, err)
		}
	}
	if want := []int{0, 1, 2, 4, 8, 16, 32, 64, 124, 184}; !slices.Equal(tries, want) {
		t.Errorf("it was tried after %v seconds, want %v", tries, want)
	}
}

func TestCoverGetsLongerRingsWhileTheyFit(t *testing.T) {
	for _, c := range []struct{ links, workers, mebibytes int }{{4, 1, 32}, {5, 1, 16}, {2, 4, 16}, {9, 1, 8}, {250, 4, 8}} {
		if got := ringBytes(c.links, c.workers, true) >> 20; got != c.mebibytes || ringBytes(c.links, c.workers, false) != dataRing {
			t.Errorf("%+v: %d MiB", c, got)
		}
	}
}
