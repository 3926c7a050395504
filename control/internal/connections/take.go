package connections

import (
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"

	"carom/control/internal/audit"
	"carom/internal/traffic/conntable"
)

// Taking connections over.

const (
	// maxSilent bounds the connections whose end the kernel will not announce, since each is asked after all the time.
	maxSilent = 4096
	// minTimeout is the least that leaves time to renew a connection, in seconds.
	minTimeout = 2
)

// followSightings takes over what the witness sees.
func (a *accelerator) followSightings() {
	for {
		seen, err := a.witness.next()
		if err != nil {
			return
		}
		a.mu.Lock()
		for batch := range slices.Chunk(seen, batchSize) {
			if a.judge != nil && a.witness.readAt.After(a.judgedAt) {
				a.fail(a.take(batch))
			}
		}
		a.mu.Unlock()
	}
}

// candidate is a direction of a connection that may be taken over.
type candidate struct {
	flow      *conntrack.Flow
	direction conntable.Direction
	way       conntable.Way
}

func (a *accelerator) take(seen []sighting) error {
	seen = slices.DeleteFunc(seen, func(s sighting) bool { return !a.isNews(s) })
	if len(seen) == 0 {
		return nil
	}
	// A packet leaves as the inverse of its connection's other tuple.
	tuples := make([]conntable.Tuple, len(seen))
	for i, s := range seen {
		tuples[i] = s.leaving.Inverse()
	}
	flows, err := a.tracking.get(tuples)
	if err != nil {
		return err
	}
	var candidates []candidate
	for i, s := range seen {
		if c, ok := a.consider(s, flows[tuples[i]]); ok {
			candidates = append(candidates, c)
		}
	}
	return a.enter(a.routed(candidates))
}

// isNews reports whether a sighting is between ports, and not in the table already.
func (a *accelerator) isNews(s sighting) bool {
	in, out := a.ports[s.way.In], a.ports[s.way.Out]
	if in.receiver == 0 || out.receiver == 0 {
		return false
	}
	r, other := a.table.Find(s.leaving.Inverse())
	return r == nil || !r.Ended.Load() && r.Way(other^1) != conntable.Way{In: in.receiver, Out: s.way.Out}
}

func (c candidate) tuple(d conntable.Direction) conntable.Tuple {
	if d == conntable.Original {
		return tupleOf(c.flow.TupleOrig)
	}
	return tupleOf(c.flow.TupleReply)
}

// consider reports whether Linux does nothing more to a sighting's stream than translate it.
func (a *accelerator) consider(s sighting, f *conntrack.Flow) (c candidate, ok bool) {
	if f == nil || !isPlain(f) || f.Timeout < minTimeout {
		return c, false
	}
	in, out := a.ports[s.way.In], a.ports[s.way.Out]
	c = candidate{flow: f, way: conntable.Way{In: in.receiver, Out: s.way.Out}}
	if c.tuple(conntable.Reply) != s.leaving.Inverse() {
		c.direction = conntable.Reply
	}
	arriving := c.tuple(c.direction)
	return c, !a.judge.Keeps(audit.Stream{
		Protocol: arriving.Protocol(), Is6: arriving.Is6(), In: in.Interface, Out: out.Interface,
		Before: audit.Ends{Source: arriving.Source(), Destination: arriving.Destination()},
		After:  audit.Ends{Source: s.leaving.Source(), Destination: s.leaving.Destination()},
	})
}

// routed keeps the candidates for which Carom's routes to both ends lead by the interfaces that Linux has used.
func (a *accelerator) routed(candidates []candidate) []candidate {
	a.Plane.Routes(func(leadsBy func(netip.Addr, int) bool) {
		candidates = slices.DeleteFunc(candidates, func(c candidate) bool {
			from, to := c.tuple(c.direction).Source(), c.tuple(c.direction^1).Source()
			return !leadsBy(from.Addr(), int(c.way.In)) || !leadsBy(to.Addr(), int(c.way.Out))
		})
	})
	return candidates
}

func (a *accelerator) enter(candidates []candidate) error {
	growthErr := a.makeRoom(len(candidates))
	if a.table.Room() == 0 && len(candidates) > 0 {
		a.fullAt = time.Now()
		candidates = slices.DeleteFunc(candidates, func(c candidate) bool { return a.recordOf(c) == nil })
	}
	var fresh []*conntrack.Flow
	for _, c := range candidates {
		if a.recordOf(c) == nil {
			fresh = append(fresh, c.flow)
		}
	}
	announced, err := a.tracking.prepare(fresh)
	if err != nil {
		return err
	}
	for _, c := range candidates {
		r := a.recordOf(c)
		if r == nil {
			r = a.add(c, !announced[c.flow.ID])
		}
		if r != nil {
			r.SetWay(c.direction, c.way)
		}
	}
	return growthErr
}

// recordOf returns a candidate's connection, or nil. It removes any earlier one that had one of the same tuples.
func (a *accelerator) recordOf(c candidate) *conntable.Record {
	for d := range conntable.Direction(2) {
		r, _ := a.table.Find(c.tuple(d))
		if r != nil && r.ID == c.flow.ID && r.Tuple(d^1) == c.tuple(d^1) {
			return r
		} else if r != nil {
			a.remove(r)
		}
	}
	return nil
}

func (a *accelerator) add(c candidate, silent bool) *conntable.Record {
	if silent && a.silent >= maxSilent {
		a.silentAt = time.Now()
		return nil
	}
	r := a.table.Add(c.tuple(conntable.Original), c.tuple(conntable.Reply))
	if r == nil {
		return nil
	}
	r.Notes = conntable.Notes{ID: c.flow.ID, Due: a.dueWithin(c.flow.Timeout), Silent: silent}
	if silent {
		a.silent++
	}
	a.taken++
	return r
}

// makeRoom doubles the table if it lacks room for some more connections, up to its limit.
func (a *accelerator) makeRoom(wanted int) error {
	old := a.table
	if old.Room() >= wanted || old.Capacity() == conntable.MaxCapacity || old.Len() < old.Capacity()/2 {
		return nil
	}
	if errors.Is(a.failure, unix.ENOMEM) && time.Since(a.failedAt) < time.Minute {
		return nil
	}
	larger, err := conntable.NewShared(2 * old.Capacity())
	if err != nil {
		return err
	}
	old.CopyTo(larger.Table)
	a.table, a.silent = larger, 0
	for r := range larger.All() { // a few may have found no room
		if r.Silent {
			a.silent++
		}
	}
	a.use(larger.Table)
	// A port whose program could not be told must not go on with the old table.
	old.Clear()
	old.Close()
	return nil
}
