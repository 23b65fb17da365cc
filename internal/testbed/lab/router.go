package lab

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/testbed/topology"
)

// Router is a drlbrouter process. The test fails if one ends unasked.
type Router struct {
	*Process
	Node               *topology.Node
	ConfigPath, Socket string
}

// Router returns the process that was last started for a node.
func (l *Lab) Router(node *topology.Node) *Router { return l.routers[node] }

// StartRouters starts the given routers together, or all of them if none is
// given, and waits for their control sockets.
func (l *Lab) StartRouters(nodes ...*topology.Node) {
	l.T.Helper()
	if len(nodes) == 0 {
		nodes = l.Topology.Routers()
	}
	for _, node := range nodes {
		l.Launch(node)
	}
	for _, node := range nodes {
		l.routers[node].awaitSocket()
	}
}

// Start starts or restarts one router, and waits for its control socket.
// The wrapper, such as taskset or setpriv with its options, must exec the router.
func (l *Lab) Start(node *topology.Node, wrapper ...string) *Router {
	l.T.Helper()
	router := l.Launch(node, wrapper...)
	router.awaitSocket()
	return router
}

// Launch is Start without the wait.
func (l *Lab) Launch(node *topology.Node, wrapper ...string) *Router {
	l.T.Helper()
	if earlier := l.routers[node]; earlier != nil && earlier.Running() {
		l.T.Fatalf("%s is already running", node)
	}
	if l.Binary == "" {
		binary, err := Binary()
		l.Must(err)
		l.Binary = binary
	}
	base := filepath.Join(l.Dir, node.Name)
	r := &Router{Node: node, ConfigPath: base + ".toml", Socket: base + ".sock"}
	l.Must(r.WriteConfig())
	args := slices.Concat(wrapper, []string{l.Binary, "run", "-c", r.ConfigPath})
	r.Process = l.Spawn(node, exec.Command(args[0], args[1:]...))
	l.routers[node] = r
	return r
}

func (r *Router) awaitSocket() {
	r.lab.T.Helper()
	r.lab.Wait(r.Node.Name+"'s control socket", func() error {
		conn, err := net.Dial("unix", r.Socket)
		if err != nil {
			return err
		}
		return conn.Close()
	})
}

// WriteConfig writes the node's present settings to ConfigPath.
func (r *Router) WriteConfig() error {
	text := fmt.Sprintf("control_socket = %q\n%s", r.Socket, r.Node.TOML())
	return os.WriteFile(r.ConfigPath, []byte(text), 0o644)
}

// Reload applies the node's present settings.
func (r *Router) Reload() {
	r.lab.T.Helper()
	r.lab.Must(r.WriteConfig())
	r.Run("reload")
}

// Run runs a drlbrouter command against the router and returns its standard
// output. It ends the test if the command fails.
func (r *Router) Run(args ...string) string {
	r.lab.T.Helper()
	output, err := r.Try(args...)
	r.lab.Must(err)
	return output
}

// Try is Run for a command that may fail. The error wraps an *exec.ExitError
// and quotes standard error. It may be called from any goroutine.
func (r *Router) Try(args ...string) (string, error) { return r.try(r.lab.Patience, args...) }

func (r *Router) try(timeout time.Duration, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	cmd := exec.CommandContext(ctx, r.lab.Binary, slices.Concat(args, []string{"--socket", r.Socket})...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %s: %w: %s", r.Node, strings.Join(args, " "), err, &stderr)
	}
	return string(output), err
}

// JSON is Run with --json, decoded into result.
func (r *Router) JSON(result any, args ...string) {
	r.lab.T.Helper()
	r.lab.Must(json.Unmarshal([]byte(r.Run(slices.Concat(args, []string{"--json"})...)), result))
}

// AwaitOutput repeats a command until its output contains the text.
func (r *Router) AwaitOutput(text string, args ...string) {
	r.lab.T.Helper()
	r.lab.Wait(fmt.Sprintf("%q in %s's %s", text, r.Node, strings.Join(args, " ")), func() error {
		output, err := r.Try(args...)
		if strings.Contains(output, text) {
			return nil
		}
		if err == nil {
			err = fmt.Errorf("it says:\n%s", output)
		}
		return err
	})
}
