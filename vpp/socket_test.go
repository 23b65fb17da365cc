package vpp

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"git.fd.io/govpp.git/binapi/memclnt"
	"git.fd.io/govpp.git/codec"
)

func TestAbsentSocketIsNamed(t *testing.T) {
	path := filepath.Join(newFakeVPP(t).dir, "api.sock")
	if _, err := dial(newSocket(path)); err == nil || !strings.HasSuffix(err.Error(), path+": no such file or directory") {
		t.Errorf("got %v", err)
	}
}

func TestConnectionThatEndsWithinAMessage(t *testing.T) {
	if err := dialAndGet(t, []byte{11: 100, 20: 0}); !errors.Is(err, errClosed) { // promises 100 bytes, and holds 5
		t.Errorf("got %v", err)
	}
}

func TestNonsenseIsNotTakenForAClosedSocket(t *testing.T) {
	if err := dialAndGet(t, []byte{11: 1, 20: 0}); err == nil || err.Error() != "a message of 1 bytes" {
		t.Errorf("got %v", err)
	}
}

// dialAndGet dials a VPP that greets, answers the first call with these bytes, and hangs up.
func dialAndGet(t *testing.T, answer []byte) error {
	path := filepath.Join(newFakeVPP(t).dir, "api.sock")
	listener, err := net.Listen("unix", path)
	must(t, err)
	defer listener.Close()
	greeting := &memclnt.SockclntCreateReply{}
	for n, m := range basicMessages {
		greeting.MessageTable = append(greeting.MessageTable, memclnt.MessageTableEntry{Index: uint16(n), Name: m.GetMessageName() + "_" + m.GetCrcString()})
	}
	data, err := codec.EncodeMsg(greeting, 16)
	must(t, err)

	served := make(chan error, 1)
	go func() {
		conn, err := listener.Accept()
		if err != nil {
			served <- err
			return
		}
		defer conn.Close()
		server := &socket{conn: conn, reader: bufio.NewReader(conn), writer: bufio.NewWriter(conn)}
		read := func() error { _, err := server.read(); return err }
		err = errors.Join(read(), server.write(data), server.Flush(), read(), read())
		_, writeErr := conn.Write(answer)
		served <- errors.Join(err, writeErr)
	}()
	_, err = dial(newSocket(path))
	must(t, <-served)
	return err
}

func TestBusyVPPIsNotTakenForDead(t *testing.T) {
	for want, answers := range map[error]uint64{nil: 1, errSilent: 0} {
		t.Run(fmt.Sprint(want), func(t *testing.T) {
			t.Parallel()
			near, far := net.Pipe()
			defer far.Close()
			s := &socket{conn: near}
			go func() {
				_, _ = far.Read(make([]byte, 1)) // the write has begun
				s.received.Add(answers)
				time.Sleep(answerTimeout * 3 / 2)
				_, _ = far.Read(make([]byte, 1))
			}()
			if _, err := (patientWriter{s}).Write([]byte("ab")); !errors.Is(err, want) {
				t.Errorf("got %v", err)
			}
		})
	}
}
