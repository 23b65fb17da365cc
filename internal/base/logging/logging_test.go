package logging

import (
	"io"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/base/textfile"
)

func TestAFloodOfOneMessageIsLimitedAndCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log, flush := New(&out, slog.LevelInfo, false)
		for range 1000 {
			log.With("interface", "lan0").Info("neighbour up")
		}
		log.Info("DR changed")
		log.Debug("detail")
		time.Sleep(summaryDelay + time.Second)
		log.Info("neighbour up")
		flush()
		for text, want := range map[string]int{
			`msg="neighbour up"`: burst + 1, "DR changed": 1, "detail": 0,
			`msg="log records suppressed" message="neighbour up" count=750`: 1,
		} {
			if got := strings.Count(out.String(), text); got != want {
				t.Errorf("%d lines have %s, want %d", got, text, want)
			}
		}
	})
}

func TestControlCharactersAreEscaped(t *testing.T) {
	for _, asJSON := range []bool{false, true} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			log, flush := New(&out, slog.LevelInfo, asJSON)
			log.Info("a\x1b[2J", "name", "b\nlevel=ERROR \u009b\u202e\x7f")
			flush()
			if line := strings.TrimSuffix(out.String(), "\n"); line == "" || line != textfile.Printable(line) {
				t.Errorf("got %q", line)
			}
		})
	}
}

func TestAStuckReaderBlocksNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		queued := newQueuedWriter(writer)
		started := time.Now()
		for range 2 * queuedLines {
			_, _ = queued.Write([]byte("line\n"))
		}
		queued.close()
		if waited := time.Since(started); waited != closePatience {
			t.Errorf("waited for %v", waited)
		}
		_ = reader.Close()
		queued.lines <- nil
	})
}
