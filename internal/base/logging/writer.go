package logging

import (
	"bytes"
	"io"
	"time"
)

const (
	queuedLines = 4096
	// closePatience is how long an exit waits for a stuck reader.
	closePatience = 200 * time.Millisecond
)

// queuedWriter writes on a goroutine of its own, and drops lines when a paused
// terminal or a full pipe has let too many gather.
type queuedWriter struct {
	// lines ends with a nil.
	lines chan []byte
	done  chan struct{}
}

func newQueuedWriter(out io.Writer) *queuedWriter {
	w := &queuedWriter{lines: make(chan []byte, queuedLines), done: make(chan struct{})}
	go func() {
		defer close(w.done)
		for line := <-w.lines; line != nil; line = <-w.lines {
			_, _ = out.Write(line)
		}
	}()
	return w
}

func (w *queuedWriter) Write(line []byte) (int, error) {
	w.offer(bytes.Clone(line))
	return len(line), nil
}

func (w *queuedWriter) offer(line []byte) {
	select {
	case w.lines <- line:
	default:
	}
}

func (w *queuedWriter) close() {
	w.offer(nil)
	select {
	case <-w.done:
	case <-time.After(closePatience):
	}
}
