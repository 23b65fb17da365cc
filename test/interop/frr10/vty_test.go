package frr10

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"time"
)

// vty is a daemon's command line, on the socket that vtysh uses. That program
// itself takes seconds to start in a guest.
type vty struct {
	conn    net.Conn
	replies *bufio.Reader
	timeout time.Duration
}

func dialVTY(path string, timeout time.Duration) (*vty, error) {
	conn, err := net.Dial("unix", path)
	if err != nil {
		return nil, err
	}
	return &vty{conn, bufio.NewReader(conn), timeout}, nil
}

func (v *vty) close() { v.conn.Close() }

// run sends a command, ended by a zero. Its output ends with three zeros and a status.
func (v *vty) run(command string) (output string, err error) {
	var trailer [3]byte
	if err = v.conn.SetDeadline(time.Now().Add(v.timeout)); err == nil {
		_, err = io.WriteString(v.conn, command+"\x00")
	}
	if err == nil {
		output, err = v.replies.ReadString(0)
		output = strings.TrimSuffix(output, "\x00")
	}
	if err == nil {
		_, err = io.ReadFull(v.replies, trailer[:])
	}
	if err != nil {
		return "", fmt.Errorf("FRR's %q: %w", command, err)
	}
	if status := trailer[2]; status != 0 {
		return "", fmt.Errorf("FRR refuses %q with status %d: %s", command, status, output)
	}
	return output, nil
}
