// Package timers is a queue of deadlines for state machines that are given the
// time instead of reading a clock.
package timers

import (
	"container/heap"
	"time"
)

// Timer is embedded in the state that it belongs to, which must not be copied
// while the timer runs. The zero Timer is stopped.
type Timer struct {
	// position is the index in the heap plus one.
	position int32
}

// Running reports whether the timer is set.
func (t *Timer) Running() bool { return t.position != 0 }

// Queue orders timers, each carrying a T that says what is due. The order of
// equal deadlines is repeatable. The zero Queue is empty.
type Queue[T any] struct {
	items items[T]
	// epoch lets a deadline be held in eight bytes and keep its monotonic reading.
	epoch    time.Time
	hasEpoch bool
}

// Set starts or moves a timer.
func (q *Queue[T]) Set(timer *Timer, deadline time.Time, due T) {
	if !q.hasEpoch {
		q.epoch, q.hasEpoch = deadline, true
	}
	entry := item[T]{deadline: deadline.Sub(q.epoch), timer: timer, due: due}
	if timer.Running() {
		q.items[timer.position-1] = entry
	} else {
		q.items = append(q.items, entry)
		timer.position = int32(len(q.items))
	}
	heap.Fix(&q.items, int(timer.position-1))
}

// Lower starts a timer, or moves it if that makes it earlier.
func (q *Queue[T]) Lower(timer *Timer, deadline time.Time, due T) {
	if !timer.Running() || deadline.Before(q.When(timer)) {
		q.Set(timer, deadline, due)
	}
}

// Raise starts a timer, or moves it if that makes it later.
func (q *Queue[T]) Raise(timer *Timer, deadline time.Time, due T) {
	if !timer.Running() || deadline.After(q.When(timer)) {
		q.Set(timer, deadline, due)
	}
}

// Stop cancels a timer if it is running.
func (q *Queue[T]) Stop(timer *Timer) {
	if timer.Running() {
		heap.Remove(&q.items, int(timer.position-1))
	}
}

// When returns a timer's deadline, or the zero Time if it is stopped.
func (q *Queue[T]) When(timer *Timer) time.Time {
	if !timer.Running() {
		return time.Time{}
	}
	return q.epoch.Add(q.items[timer.position-1].deadline)
}

// Deadline returns the earliest deadline, or the zero Time if there is none.
func (q *Queue[T]) Deadline() time.Time {
	if len(q.items) == 0 {
		return time.Time{}
	}
	return q.When(q.items[0].timer)
}

// Expire stops the earliest timer if it is due, and returns what it carried.
func (q *Queue[T]) Expire(now time.Time) (due T, ok bool) {
	if len(q.items) == 0 || q.items[0].deadline > now.Sub(q.epoch) {
		return due, false
	}
	due = q.items[0].due
	heap.Pop(&q.items)
	return due, true
}

// Len returns the number of running timers.
func (q *Queue[T]) Len() int { return len(q.items) }

// Earliest returns the earlier of two deadlines, of which a zero one means never.
func Earliest(a, b time.Time) time.Time {
	if a.IsZero() || (!b.IsZero() && b.Before(a)) {
		return b
	}
	return a
}

type item[T any] struct {
	deadline time.Duration
	timer    *Timer
	due      T
}

// items is a heap.Interface that never passes an item through an interface
// value, which would allocate: Set appends, and Pop returns nothing.
type items[T any] []item[T]

func (h *items[T]) Len() int           { return len(*h) }
func (h *items[T]) Less(i, j int) bool { return (*h)[i].deadline < (*h)[j].deadline }
func (h *items[T]) Push(any)           {}

func (h *items[T]) Swap(i, j int) {
	s := *h
	s[i], s[j] = s[j], s[i]
	s[i].timer.position, s[j].timer.position = int32(i+1), int32(j+1)
}

func (h *items[T]) Pop() any {
	last := len(*h) - 1
	(*h)[last].timer.position = 0
	(*h)[last] = item[T]{}
	*h = (*h)[:last]
	return nil
}
