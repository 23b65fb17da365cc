package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"sync"
)

// T is the part of *testing.T that a lab needs.
type T interface {
	Helper()
	Context() context.Context
	Cleanup(func())
	Failed() bool
	Logf(format string, args ...any)
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// Main is the whole of a test package's TestMain.
func Main(m interface{ Run() int }) {
	_ = Enter() // New repeats the error, as the reason for each skip
	status := m.Run()
	RemoveBinary()
	os.Exit(status)
}

// longTests is set before any test runs.
var longTests bool

// MainOfLongTests is Main for a package whose labs -short skips.
func MainOfLongTests(m interface{ Run() int }) {
	longTests = true
	Main(m)
}

// Run gives a T to code outside a test, cleans up after it, and returns its
// failures; a skip is one. If it fails, log is told where the routers' logs are.
func Run(ctx context.Context, log io.Writer, scenario func(t T)) error {
	r := &runner{ctx: ctx, log: log}
	untilExit(func() { scenario(r) })
	for _, cleanup := range slices.Backward(r.cleanups) {
		untilExit(cleanup)
	}
	if r.err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	return r.err
}

// untilExit calls a function that may end by runtime.Goexit.
func untilExit(f func()) {
	var done sync.WaitGroup
	done.Go(f)
	done.Wait()
}

type runner struct {
	ctx      context.Context
	log      io.Writer
	cleanups []func()

	mu  sync.Mutex
	err error
}

func (r *runner) Helper()                          {}
func (r *runner) Context() context.Context         { return r.ctx }
func (r *runner) Cleanup(f func())                 { r.cleanups = append(r.cleanups, f) }
func (r *runner) Logf(format string, args ...any)  { fmt.Fprintf(r.log, format+"\n", args...) }
func (r *runner) Skipf(format string, args ...any) { r.Fatalf(format, args...) }

// Failed is false after an interrupt, which needs no logs to explain it.
func (r *runner) Failed() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.err != nil && r.ctx.Err() == nil
}

func (r *runner) Errorf(format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.err = errors.Join(r.err, fmt.Errorf(format, args...))
}

func (r *runner) Fatalf(format string, args ...any) {
	r.Errorf(format, args...)
	runtime.Goexit()
}
