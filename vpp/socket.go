package vpp

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"git.fd.io/govpp.git/adapter"
	"git.fd.io/govpp.git/binapi/memclnt"
	"git.fd.io/govpp.git/codec"
)

// transport is the part of GoVPP's adapter.VppAPI that the client uses, with
// buffered writes and word of a broken connection.
type transport interface {
	Connect() error
	Disconnect() error
	GetMsgID(name, crc string) (uint16, error)
	SendMsg(context uint32, data []byte) error
	SetMsgCallback(callback adapter.MsgCallback)
	Flush() error
	Broken() <-chan struct{}
	// Err says why, once Broken is closed.
	Err() error
}

// socket is the transport to a real VPP. GoVPP's own writes one message at a
// time with no deadline, tells nobody when the connection ends, and panics if
// it ends within a message.
type socket struct {
	path        string
	conn        net.Conn
	reader      *bufio.Reader
	writer      *bufio.Writer
	clientIndex uint32
	messageIDs  map[string]uint16
	callback    adapter.MsgCallback
	// received counts the messages from VPP.
	received atomic.Uint64
	broken   chan struct{}
	err      error
}

// Each message follows a header, of which only the length matters.
const (
	socketHeaderSize   = 16
	socketLengthOffset = 8
	largestMessage     = 16 << 20
)

func newSocket(path string) transport {
	return &socket{path: path, broken: make(chan struct{})}
}

func (s *socket) Connect() (err error) {
	if s.conn, err = net.DialTimeout("unix", s.path, answerTimeout); err != nil {
		return fmt.Errorf("cannot reach its API socket %s: %w", s.path, bareCause(err))
	}
	const size = 32 << 10
	s.reader, s.writer = bufio.NewReaderSize(s.conn, size), bufio.NewWriterSize(patientWriter{s}, size)
	if err := s.introduce(); err != nil {
		s.conn.Close()
		return fmt.Errorf("no greeting on its API socket %s: %w", s.path, bareCause(err))
	}
	go s.receive()
	return nil
}

// introduce names the client, and learns the numbers of VPP's messages.
func (s *socket) introduce() error {
	const createID = 15 // fixed, since the numbers are not known yet
	request, err := codec.EncodeMsg(&memclnt.SockclntCreate{Name: ownName}, createID)
	if err != nil {
		return err
	}
	if err := errors.Join(s.conn.SetReadDeadline(time.Now().Add(answerTimeout)), s.write(request), s.Flush()); err != nil {
		return err
	}
	data, err := s.read()
	if err != nil {
		return err
	}
	var reply memclnt.SockclntCreateReply
	if err := codec.DecodeMsg(data, &reply); err != nil {
		return err
	}
	if reply.Response != 0 {
		return fmt.Errorf("refused with code %d", reply.Response)
	}
	s.clientIndex, s.messageIDs = reply.Index, make(map[string]uint16, len(reply.MessageTable))
	for _, message := range reply.MessageTable {
		s.messageIDs[message.Name] = message.Index
	}
	return s.conn.SetReadDeadline(time.Time{})
}

func (s *socket) receive() {
	defer close(s.broken)
	for {
		data, err := s.read()
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.ECONNRESET) {
			err = errClosed
		}
		if s.err = bareCause(err); err != nil {
			return
		}
		s.received.Add(1)
		s.callback(binary.BigEndian.Uint16(data), data)
	}
}

func (s *socket) read() ([]byte, error) {
	var header [socketHeaderSize]byte
	if _, err := io.ReadFull(s.reader, header[:]); err != nil {
		return nil, err
	}
	length := binary.BigEndian.Uint32(header[socketLengthOffset:])
	if length < replyHeaderSize || length > largestMessage {
		return nil, fmt.Errorf("a message of %d bytes", length)
	}
	data := make([]byte, length)
	_, err := io.ReadFull(s.reader, data)
	return data, err
}

func (s *socket) write(data []byte) error {
	if s.writer.Available() < socketHeaderSize+len(data) {
		if err := s.Flush(); err != nil {
			return err
		}
	}
	var header [socketHeaderSize]byte
	binary.BigEndian.PutUint32(header[socketLengthOffset:], uint32(len(data)))
	_, _ = s.writer.Write(header[:]) // the error sticks, and the next write returns it
	_, err := s.writer.Write(data)
	return err
}

func (s *socket) SendMsg(context uint32, data []byte) error {
	binary.BigEndian.PutUint32(data[2:], s.clientIndex)
	binary.BigEndian.PutUint32(data[6:], context)
	return s.write(data)
}

func (s *socket) Flush() error { return s.writer.Flush() }

// patientWriter waits for room for as long as VPP goes on answering. A batch of
// slow calls can fill the socket for longer than a dead VPP is waited for.
type patientWriter struct{ *socket }

func (w patientWriter) Write(data []byte) (written int, err error) {
	for {
		before := w.received.Load()
		if err := w.conn.SetWriteDeadline(time.Now().Add(answerTimeout)); err != nil {
			return written, err
		}
		n, err := w.conn.Write(data[written:])
		if written += n; !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
		if w.received.Load() == before {
			return written, errSilent
		}
	}
}

func (s *socket) GetMsgID(name, crc string) (uint16, error) {
	if id, ok := s.messageIDs[name+"_"+crc]; ok {
		return id, nil
	}
	return 0, &adapter.UnknownMsgError{MsgName: name, MsgCrc: crc}
}

func (s *socket) Disconnect() error {
	err := s.conn.Close()
	<-s.broken
	return err
}

func (s *socket) SetMsgCallback(callback adapter.MsgCallback) { s.callback = callback }
func (s *socket) Broken() <-chan struct{}                     { return s.broken }
func (s *socket) Err() error                                  { return s.err }

// bareCause strips the operation and addresses from a socket's error.
func bareCause(err error) error {
	if cause, ok := errors.AsType[*os.SyscallError](err); ok {
		return cause.Err
	}
	return err
}
