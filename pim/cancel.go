package pim

import (
	"time"

	"github.com/drlbrouter/drlbrouter/plane"
)

// An AssertCancel is sent twice, since a loser that missed it would stay silent
// for minutes. The flow may be gone by then, so the repeats have a queue of their own.

const cancelRepeat = 300 * time.Millisecond

type pendingCancel struct {
	due   time.Time
	iface *iface
	flow  plane.Flow
}

func (e *Engine) repeatCancel(i *iface, key plane.Flow) {
	if !i.config.Textbook {
		e.cancels = append(e.cancels, pendingCancel{e.now.Add(cancelRepeat), i, key})
	}
}

func (e *Engine) nextCancel() time.Time {
	if len(e.cancels) == 0 {
		return time.Time{}
	}
	return e.cancels[0].due
}

func (e *Engine) sendCancels() {
	for done := 0; done < workPerAdvance && len(e.cancels) > 0 && !e.nextCancel().After(e.now); done++ {
		c := e.cancels[0]
		e.cancels[0], e.cancels = pendingCancel{}, e.cancels[1:]
		if e.flows[c.flow].on(c.iface).assert.state == assertNoInfo {
			e.sendAssert(c.iface, c.flow, infiniteMetric)
		}
	}
}
