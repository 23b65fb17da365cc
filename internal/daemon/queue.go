package daemon

// fairQueue is a bounded queue with a lane for each key, served in turn. A lane
// may hold at most twice what is still free, so one sender can use two thirds
// of the queue for a burst, and however many flood it, a quiet one gets in.
type fairQueue[K comparable, V any] struct {
	// capacity and perTurn are in bytes.
	capacity, perTurn int
	used              int
	lanes             map[K]*lane[K, V]
	// next has the lanes that are not empty, in the order of service.
	next    []*lane[K, V]
	dropped uint64
}

type lane[K comparable, V any] struct {
	key   K
	used  int
	items []queued[V]
}

type queued[V any] struct {
	value V
	size  int
}

// itemOverhead is about what an item takes in memory beside its payload.
const itemOverhead = 160

func newFairQueue[K comparable, V any](capacity, perTurn int) *fairQueue[K, V] {
	return &fairQueue[K, V]{capacity: capacity, perTurn: perTurn, lanes: map[K]*lane[K, V]{}}
}

func (q *fairQueue[K, V]) holds(key K) bool { return q.lanes[key] != nil }

func (q *fairQueue[K, V]) push(key K, value V, payloadSize int) bool {
	size, free := payloadSize+itemOverhead, q.capacity-q.used
	l := q.lanes[key]
	if size > free || l != nil && l.used+size > 2*(free-size) {
		q.dropped++
		return false
	}
	if l == nil {
		l = &lane[K, V]{key: key}
		q.lanes[key], q.next = l, append(q.next, l)
	}
	l.items = append(l.items, queued[V]{value, size})
	l.used += size
	q.used += size
	return true
}

// take appends one turn's share of the items.
func (q *fairQueue[K, V]) take(taken []V) []V {
	for allowance := q.perTurn; allowance > 0 && len(q.next) > 0; {
		l := q.next[0]
		item := l.items[0]
		q.next[0], q.next = nil, q.next[1:]
		l.items[0], l.items = queued[V]{}, l.items[1:]
		l.used -= item.size
		q.used -= item.size
		allowance -= item.size
		taken = append(taken, item.value)
		if len(l.items) > 0 {
			q.next = append(q.next, l)
		} else {
			delete(q.lanes, l.key)
		}
	}
	return taken
}
