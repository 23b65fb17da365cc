package vpp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"git.fd.io/govpp.git/api"
	interfaces "git.fd.io/govpp.git/binapi/interface"
	"git.fd.io/govpp.git/binapi/ip"
	"git.fd.io/govpp.git/binapi/memclnt"
	"git.fd.io/govpp.git/binapi/vpe"
	"git.fd.io/govpp.git/codec"
)

// answerTimeout is how long VPP may be silent before it counts as dead.
const answerTimeout = 5 * time.Second

// replyHeaderSize covers a reply's message number and context.
const replyHeaderSize = 6

var (
	errClosed = errors.New("it closed the API socket")
	errSilent = fmt.Errorf("no answer for %v", answerTimeout)
)

// client makes pipelined calls, from one goroutine.
type client struct {
	transport transport
	version   string
	ids       map[reflect.Type]uint16
	// context numbers the requests.
	context     uint32
	mrouteCalls *atomic.Uint64
	// arrived fires at the end of an exchange, and linkChanged for each interface event.
	arrived, linkChanged wakeup

	mu     sync.Mutex
	types  map[uint16]reflect.Type
	inbox  []envelope
	events linkEvents
}

// linkEvents are the interfaces that VPP has announced, some of them as deleted.
type linkEvents struct{ changed, deleted []uint32 }

type envelope struct {
	context uint32
	message api.Message
	err     error
}

// dial connects, and checks that VPP has each message in the form that we know.
func dial(t transport) (*client, error) {
	c := &client{
		transport: t, version: "of unknown version", arrived: newWakeup(), linkChanged: newWakeup(),
		mrouteCalls: new(atomic.Uint64), ids: map[reflect.Type]uint16{}, types: map[uint16]reflect.Type{},
	}
	t.SetMsgCallback(c.receive)
	if err := t.Connect(); err != nil {
		return nil, err
	}
	if err := c.checkMessages(); err != nil {
		c.close()
		return nil, err
	}
	return c, nil
}

func (c *client) checkMessages() error {
	unknown := c.learn(basicMessages)
	if len(unknown) == 0 {
		reply, err := ask[*vpe.ShowVersionReply](c, &vpe.ShowVersion{})
		if err != nil {
			return err
		}
		c.version = reply.Version
	}
	if unknown = append(unknown, c.learn(requiredMessages)...); len(unknown) > 0 {
		return fmt.Errorf("API mismatch: VPP %s lacks or has changed %s (the router is tested with VPP %s)",
			c.version, strings.Join(unknown, ", "), testedVersion)
	}
	return nil
}

// learn looks up the messages' numbers, and returns the names of those that VPP does not have.
func (c *client) learn(messages []api.Message) (unknown []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, message := range messages {
		id, err := c.transport.GetMsgID(message.GetMessageName(), message.GetCrcString())
		if err != nil {
			unknown = append(unknown, message.GetMessageName()+"_"+message.GetCrcString())
			continue
		}
		c.ids[reflect.TypeOf(message)], c.types[id] = id, reflect.TypeOf(message).Elem()
	}
	return unknown
}

// has reports whether VPP has all of some optional messages.
func (c *client) has(messages []api.Message) bool { return len(c.learn(messages)) == 0 }

func (c *client) close() { _ = c.transport.Disconnect() } // nothing is left to lose

// receive runs on the transport's goroutine.
func (c *client) receive(id uint16, data []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	kind, ok := c.types[id]
	if !ok {
		return
	}
	message := reflect.New(kind).Interface().(api.Message)
	err := codec.DecodeMsg(data, message)
	if err != nil {
		err = fmt.Errorf("cannot read its %s: %w", message.GetMessageName(), err)
	}
	if event, ok := message.(*interfaces.SwInterfaceEvent); ok && err == nil {
		c.events.changed = append(c.events.changed, uint32(event.SwIfIndex))
		if event.Deleted {
			c.events.deleted = append(c.events.deleted, uint32(event.SwIfIndex))
		}
		c.linkChanged.fire()
		return
	}
	var context uint32
	if at := contextOffset(message); len(data) >= at+4 {
		context = binary.BigEndian.Uint32(data[at:])
	}
	c.inbox = append(c.inbox, envelope{context, message, err})
	if _, last := message.(*memclnt.ControlPingReply); last {
		c.arrived.fire()
	}
}

// contextOffset allows for replies that have a request's header, as ip_mtable_details does.
func contextOffset(message api.Message) int {
	if message.GetMessageType() == api.RequestMessage {
		return 6
	}
	return 2
}

// takeEvents returns those since the last call.
func (c *client) takeEvents() (events linkEvents) {
	c.mu.Lock()
	defer c.mu.Unlock()
	events, c.events = c.events, linkEvents{}
	return events
}

// exchange sends all the requests before it waits, and returns the replies to
// each. VPP answers in order, so the reply to a final ping ends every dump.
// After an error the client is of no more use.
func (c *client) exchange(requests ...api.Message) ([][]api.Message, error) {
	if len(requests) == 0 {
		return nil, nil
	}
	first := c.context + 1
	for _, request := range requests {
		if err := c.send(request); err != nil {
			return nil, err
		}
	}
	if err := c.send(&memclnt.ControlPing{}); err != nil {
		return nil, err
	}
	if err := c.transport.Flush(); err != nil {
		return nil, bareCause(err)
	}
	envelopes, err := c.await()
	if err != nil {
		return nil, err
	}
	replies := make([][]api.Message, len(requests))
	for _, e := range envelopes {
		if e.err != nil {
			return nil, e.err
		}
		if n := e.context - first; n < uint32(len(requests)) {
			replies[n] = append(replies[n], e.message)
		}
	}
	return replies, nil
}

func (c *client) send(request api.Message) error {
	data, err := codec.EncodeMsg(request, c.ids[reflect.TypeOf(request)])
	if err != nil {
		return err
	}
	if _, leaks := request.(*ip.IPMrouteAddDel); leaks {
		c.mrouteCalls.Add(1)
	}
	c.context++
	return bareCause(c.transport.SendMsg(c.context, data))
}

// await collects the replies up to the ping's, for as long as they keep coming.
func (c *client) await() (envelopes []envelope, err error) {
	for done := false; !done; {
		select {
		case <-c.arrived:
			done = true
		case <-c.transport.Broken():
			return nil, c.transport.Err()
		case <-time.After(answerTimeout):
		}
		c.mu.Lock()
		silent := len(c.inbox) == 0
		envelopes, c.inbox = append(envelopes, c.inbox...), nil
		c.mu.Unlock()
		if silent && !done {
			return nil, errSilent
		}
	}
	return envelopes, nil
}

// do makes calls whose replies hold nothing but success or failure.
func (c *client) do(requests ...api.Message) error {
	replies, err := c.exchange(requests...)
	for n := 0; err == nil && n < len(requests); n++ {
		_, err = answer[api.Message](requests[n], replies[n])
	}
	return err
}

// ask makes one call.
func ask[Reply api.Message](c *client, request api.Message) (reply Reply, err error) {
	replies, err := c.exchange(request)
	if err != nil {
		return reply, err
	}
	return answer[Reply](request, replies[0])
}

// dump makes calls that are answered by lists, and returns them as one.
func dump[Details api.Message](c *client, requests ...api.Message) (all []Details, err error) {
	replies, err := c.exchange(requests...)
	for _, list := range replies {
		all = append(all, listOf[Details](list)...)
	}
	return all, err
}

func listOf[Details api.Message](replies []api.Message) (list []Details) {
	for _, reply := range replies {
		if details, ok := reply.(Details); ok {
			list = append(list, details)
		}
	}
	return list
}

// answer returns a request's one reply, and an error if that is a refusal.
func answer[Reply api.Message](request api.Message, replies []api.Message) (reply Reply, err error) {
	list := listOf[Reply](replies)
	if len(list) != 1 {
		return reply, fmt.Errorf("%s got %d replies", request.GetMessageName(), len(list))
	}
	// The bindings give each reply this field, but no method for it.
	if code := reflect.ValueOf(list[0]).Elem().FieldByName("Retval").Int(); code != 0 {
		return list[0], fmt.Errorf("%s was refused: %w", request.GetMessageName(), api.VPPApiError(code))
	}
	return list[0], nil
}

// isRefusal tells VPP's "no" from a failure to reach it.
func isRefusal(err error) bool { return errors.As(err, new(api.VPPApiError)) }
