package vpp

import (
	"bufio"
	"errors"
	"net"
	"path/filepath"
	"strings"
	"testing"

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
		_, writeErr := conn.Write([]byte{11: 100, 20: 0}) // promises 100 bytes, and holds 5
		served <- errors.Join(err, writeErr)
	}()
	if _, err := dial(newSocket(path)); !errors.Is(err, errClosed) {
		t.Errorf("got %v", err)
	}
	must(t, <-served)
}
