package flowtable

import (
	"iter"
	"slices"
	"time"
)

// handshakeTimeout is how long a silent, half-open TCP connection is kept.
const handshakeTimeout = 10 * time.Second

// Policy says what a sweep removes.
type Policy struct {
	IdleTimeout time.Duration
	// Quiet is how long a flow's packet count must have stood still before the
	// flow is no longer active.
	Quiet time.Duration
	// HighWater is the number of flows above which inactive ones are removed.
	HighWater int
}

// Reason is why a flow is removed. Flows go in the order of their reasons, and
// those from ClosedEarly on only above the high-water mark.
type Reason uint8

// The reasons.
const (
	Replaced Reason = iota // by a newer flow, or its service is gone
	Expired
	Ended
	ClosedEarly
	HalfOpen
	InactiveUDP
	Inactive
	Reasons

	kept = Reasons
)

// A candidate for removal is a word that sorts by reason and then oldest first.
func candidate(why Reason, age, at uint32) uint64 {
	return uint64(why)<<(32+indexBits) | uint64(^age)<<indexBits | uint64(at)
}

func reasonOf(c uint64) Reason { return Reason(c >> (32 + indexBits)) }

func numberOf(c uint64) uint32 { return uint32(c) & (1<<indexBits - 1) }

// Sweep removes flows and counts them by reason. It shows wanted every flow,
// and removes those that it refuses. Workers never wait for a sweep. Calls of
// Sweep and All must not overlap.
//
// This is the dynamic flow removal of Basuki et al. (2022), with an order:
// closed and half-open flows go first, then answered UDP flows, and then TCP
// connections. Each kind goes only as far as it and the later ones exceed the mark.
func (t *Table) Sweep(p Policy, wanted func(*Key) bool) (removed [Reasons]int) {
	now, list := t.now.Load(), t.order[:0]
	staying, established, connections := 0, 0, 0
	for at, last := uint32(1), t.fresh.Load(); at <= last; at++ {
		e := &t.entries[at]
		state := e.State.Load()
		if state == 0 {
			continue
		}
		why := Replaced
		if state&Dead == 0 && wanted(&e.Key) {
			why = p.judge(e, state, now)
		}
		if why >= ClosedEarly {
			if staying++; state&Established != 0 && !Closed(state) {
				if established++; state&Datagram == 0 {
					connections++
				}
			}
		}
		if why != kept {
			list = append(list, candidate(why, now-e.created, at))
		}
	}
	if staying > p.HighWater {
		slices.Sort(list)
	}
	victims := list[:0]
	for _, c := range list {
		if why := reasonOf(c); why >= ClosedEarly {
			if staying <= p.HighWater || why >= InactiveUDP && established <= p.HighWater || why == Inactive && connections <= p.HighWater {
				continue
			}
			if staying--; why >= InactiveUDP {
				established--
			}
			if why == Inactive {
				connections--
				t.note(&t.entries[numberOf(c)].Key) // before any worker can miss the entry
			}
		}
		victims = append(victims, c)
	}
	return t.remove(victims)
}

// judge notes whether a flow's count has moved, and returns why it may go.
func (p Policy) judge(e *Entry, state, now uint32) Reason {
	if total := e.total(); total != e.swept {
		e.swept, e.moved = total, now
		return kept
	}
	idleFor := func(d time.Duration) bool { return now-e.moved >= uint32(d/tick) }
	switch {
	case Closed(state) && idleFor(p.Quiet):
		return Ended
	case Closed(state):
		return ClosedEarly
	case idleFor(p.IdleTimeout), state&(Established|Datagram) == 0 && idleFor(handshakeTimeout):
		return Expired
	case !idleFor(p.Quiet):
		return kept
	case state&Established == 0:
		return HalfOpen
	case state&Datagram != 0:
		return InactiveUDP
	}
	return Inactive
}

// remove frees the victims, except for those that carry a packet meanwhile. A
// worker that came before the doom has counted its packet when Wait returns,
// and one that comes after it lifts the doom.
func (t *Table) remove(victims []uint64) (removed [Reasons]int) {
	for _, c := range victims {
		t.entries[numberOf(c)].State.Or(Doomed)
	}
	t.Wait()
	gone := victims[:0]
	for _, c := range victims {
		e := &t.entries[numberOf(c)]
		state := e.State.Load()
		if reasonOf(c) == Replaced {
			e.State.Or(Dead)
		} else if state&Doomed == 0 || e.total() != e.swept || !e.Kill(state) {
			e.State.And(^uint32(Doomed))
			continue
		}
		t.unlink(numberOf(c))
		removed[reasonOf(c)]++
		gone = append(gone, c)
	}
	t.Wait()
	for _, c := range slices.Backward(gone) {
		e := &t.entries[numberOf(c)]
		e.State.Store(0)
		t.used.Add(-1)
		for {
			top := t.free.Load()
			if e.next.Store(top); t.free.CompareAndSwap(top, numberOf(c)) {
				break
			}
		}
	}
	return removed
}

// unlink takes an entry out of its chain. One that lost a race to be inserted
// is in none.
func (t *Table) unlink(at uint32) {
	e := &t.entries[at]
	link := &t.heads[t.Bucket(e.Hi, e.Lo, e.Tags[FromClient].Port())]
	for !link.CompareAndSwap(at, e.next.Load()) {
		next := link.Load()
		if next == 0 {
			return
		}
		link = &t.entries[next].next
	}
}

// All yields the flows.
func (t *Table) All() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for at, last := uint32(1), t.fresh.Load(); at <= last; at++ {
			if e := &t.entries[at]; e.State.Load()&(Live|Dead) == Live && !yield(e) {
				return
			}
		}
	}
}

// Times returns the age of a flow from All, and how long sweeps have seen it idle.
func (t *Table) Times(e *Entry) (age, idle time.Duration) {
	now := t.now.Load()
	if e.total() == e.swept {
		idle = time.Duration(now-e.moved) * tick
	}
	return time.Duration(now-e.created) * tick, idle
}
