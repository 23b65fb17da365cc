package timers

import "time"

// Backoff returns the wait before a message is repeated that has had no answer
// for the given time. Waits double up to a second, and then grow slowly, so that
// a port which a switch blocks for half a minute is used within two seconds.
func Backoff(unanswered time.Duration) time.Duration {
	const shortest, slowGrowth = 300 * time.Millisecond, 16
	return max(shortest, min(unanswered, time.Second), unanswered/slowGrowth)
}
