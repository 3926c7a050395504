package flowtable

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
	"unsafe"
)

type modelFlow struct {
	key   Key
	state uint32
	moved time.Duration
	busy  bool
}

// model is the table as the manual describes it. Flows are oldest first.
type model []*modelFlow

func (m model) find(k Key, d Direction) *modelFlow {
	for _, f := range m {
		if f.key.Lo == k.Lo && f.key.Tags[d] == k.Tags[d] {
			return f
		}
	}
	return nil
}

func (m model) sweep(now time.Duration, p Policy) model {
	for _, f := range m {
		if f.busy {
			f.moved = now
		}
	}
	m = slices.DeleteFunc(m, func(f *modelFlow) bool {
		idle := now - f.moved
		return idle >= p.IdleTimeout || Closed(f.state) && idle >= p.Quiet || f.state == 0 && idle >= handshakeTimeout
	})
	established := func(f *modelFlow) bool { return f.state&Established != 0 && !Closed(f.state) }
	trim := func(counts, goes func(*modelFlow) bool) {
		for len(slices.DeleteFunc(slices.Clone(m), func(f *modelFlow) bool { return !counts(f) })) > p.HighWater {
			i := slices.IndexFunc(m, goes)
			if i < 0 {
				return
			}
			m = slices.Delete(m, i, i+1)
		}
	}
	all := func(*modelFlow) bool { return true }
	trim(all, func(f *modelFlow) bool { return Closed(f.state) && !f.busy })
	trim(all, func(f *modelFlow) bool { return !Closed(f.state) && !established(f) && now-f.moved >= p.Quiet })
	connection := func(f *modelFlow) bool { return established(f) && f.state&Datagram == 0 }
	trim(established, func(f *modelFlow) bool { return established(f) && !connection(f) && now-f.moved >= p.Quiet })
	trim(connection, func(f *modelFlow) bool { return connection(f) && now-f.moved >= p.Quiet })
	for _, f := range m {
		f.busy = false
	}
	return m
}

func newTable(t testing.TB, capacity int) *Table {
	table, err := New(capacity)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	return table
}

func TestAgainstModel(t *testing.T) {
	states := []uint32{0, Datagram, Established, Established, Established | Datagram, Established | 3*Fin}
	var seen [Reasons]int
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		capacity := 1 + random.IntN(40)
		table, m, now := newTable(t, capacity), model{}, time.Duration(0)
		p := Policy{IdleTimeout: 20 * time.Second, Quiet: 2 * time.Second, HighWater: random.IntN(capacity + 1)}
		for step := range 1000 {
			now += tick * time.Duration(1+random.IntN(20))
			table.SetTime(now)
			port, service := uint16(random.IntN(4)), uint16(1+random.IntN(2))
			k := Key{Lo: random.Uint64N(10), Tags: [2]Tag{TagOf(port, service), TagOf(port, service+uint16(2+2*random.IntN(2)))}}
			switch d := Direction(random.IntN(2)); random.IntN(10) {
			case 0:
				for why, n := range table.Sweep(p, func(*Key) bool { return true }) {
					seen[why] += n
				}
				m = m.sweep(now, p)
			case 1, 2, 3:
				state := states[random.IntN(len(states))]
				known := m.find(k, FromClient) != nil
				_, added, err := table.Insert(k, state)
				if full := !known && len(m) == capacity; errors.Is(err, ErrFull) != full || added != (!known && !full) {
					t.Fatalf("seed %d, step %d: added %v, error %v, with %d of %d", seed, step, added, err, len(m), capacity)
				} else if added {
					m = append(m, &modelFlow{key: k, state: state, busy: true})
				}
			default:
				e, f := table.Find(0, k.Lo, d, k.Tags[d]), m.find(k, d)
				if (e == nil) != (f == nil) || e != nil && e.Key != f.key {
					t.Fatalf("seed %d, step %d: found %v, want %v", seed, step, e, f)
				} else if e != nil {
					e.Count(d)
					f.busy = true
				}
			}
			got := slices.SortedFunc(table.All(), func(a, b *Entry) int { return cmp.Compare(a.created, b.created) })
			if table.Used() != len(m) || !slices.EqualFunc(got, m, func(e *Entry, f *modelFlow) bool { return e.Key == f.key }) {
				t.Fatalf("seed %d, step %d: %d flows, which differ from the model's %d", seed, step, len(got), len(m))
			}
		}
	}
	if slices.Contains(seen[Expired:], 0) {
		t.Errorf("some reason for removal never came up: %v", seen)
	}
}

func TestAPacketDuringASweepSavesItsFlow(t *testing.T) {
	table, p := newTable(t, 2), Policy{IdleTimeout: time.Second}
	busy, _, _ := table.Insert(Key{Lo: 1}, Established)
	_, _, _ = table.Insert(Key{Lo: 2}, Established)
	p.HighWater = 2
	table.Sweep(p, func(*Key) bool { return true })
	table.SetTime(time.Minute)
	table.Sweep(p, func(k *Key) bool {
		if k.Lo == 2 { // the first has been judged by now
			busy.Count(FromClient)
		}
		return true
	})
	if table.Used() != 1 || table.Find(0, 1, FromClient, 0) == nil || busy.State.Load() != Live|Established {
		t.Errorf("%d flows are left, and the busy one has state %b", table.Used(), busy.State.Load())
	}
}

func TestSize(t *testing.T) {
	const flows = minNotes // one more has the most buckets for each flow
	if size, table := unsafe.Sizeof(Entry{}), newTable(t, flows+1); size != 64 || table.Bytes() > 97*flows {
		t.Errorf("an entry has %d bytes, and the table %d a flow", size, table.Bytes()/flows)
	}
}
