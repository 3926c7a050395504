package speaker

import (
	"iter"
	"time"

	"carom/control/internal/bgp/wire"
)

// The limits of what one source can make us keep.
const (
	// maxPathsPerDest bounds the path identifiers that a source may use for one destination.
	maxPathsPerDest = 256
	// maxWeight bounds a source's memory. A path weighs pathWeight and its attributes, as if it shared them with none.
	maxWeight, pathWeight = 2 << 30, 128
)

// path is a path to some destination. Its fields are numbers in the speaker's slabs.
type path struct {
	next, source uint32
	// id is the path identifier that it came with.
	id uint32
	// received is its set as it came, and accepted as the import policy left it, or 0 if that rejects it.
	received, accepted uint32
	// hop is 0 if it has none to forward to. For a FlowSpec rule, it is validFlow or 0.
	hop uint32
	// learned is in seconds since 1970.
	learned uint32
}

const validFlow = ^uint32(0)

type sourceState uint8

const (
	live sourceState = iota
	// stale and longLived sources belong to a session that has ended (RFC 4724, RFC 9494).
	stale
	longLived
	// The paths of a dead source count for nothing, and are being removed.
	dead
)

// source is where some paths of one family come from: a session, or this router.
// A change to all those paths is a change to the source, followed by a job that visits them.
type source struct {
	id    uint32
	table *table
	kind  Kind
	state sourceState
	// peer is nil for this router, and neighbor for any path that was added here.
	peer     *Peer
	neighbor *neighbor
	exempt   bool
	routerID uint32

	// dests has every destination to which it has had a path.
	dests                   bitset
	paths, accepted, weight int
	hops                    hopsOfSource

	// expires is when a stale source moves on, and longLivedTime how long it may then stay.
	expires       time.Time
	longLivedTime time.Duration
	// awaitsEnd means that the neighbour is back, and expires bounds the wait for its End-of-RIB.
	awaitsEnd bool
	// The jobs that are under way for it.
	judging, choosing *job
}

func (s *Speaker) newSource(from source) *source {
	if from.peer != nil && from.peer.RouterID.Is4() {
		from.routerID = number(from.peer.RouterID)
	}
	from.id = s.sources.add(&from)
	return &from
}

func (s *Speaker) sourceOf(p *path) *source { return *s.sources.at(p.source) }

// pathsTo yields a destination's paths with their numbers. The caller may remove the one that it has.
func (s *Speaker) pathsTo(t *table, dest uint32) iter.Seq2[uint32, *path] {
	return func(yield func(uint32, *path) bool) {
		for id := t.dests.at(dest).head; id != 0; {
			p := s.paths.at(id)
			next := p.next
			if !yield(id, p) {
				return
			}
			id = next
		}
	}
}

// pathFrom finds the path that a source's news replaces, which may be from an earlier
// session. It also counts the others that the source has to the destination.
func (s *Speaker) pathFrom(from *source, dest, pathID uint32) (id uint32, others int) {
	for id, p := range s.pathsTo(from.table, dest) {
		if p.source != from.id && (from.neighbor == nil || !from.neighbor.hasLeftovers() || s.sourceOf(p).neighbor != from.neighbor) {
			continue
		}
		if p.id == pathID {
			return id, others
		} else if p.source == from.id {
			others++
		}
	}
	return 0, others
}

// count books a path with its source, its table and all that it refers to, or takes it off their books.
func (s *Speaker) count(p *path, from *source, change int) {
	from.paths += change
	from.weight += change * (pathWeight + len(s.sets.at(p.received).attrs))
	if p.accepted != 0 {
		from.accepted += change
		from.table.accepted += change
		if s.sets.at(p.accepted).med > 0 {
			from.table.withMED += change
		}
	}
	if change > 0 {
		s.sets.retain(p.received)
		s.sets.retain(p.accepted)
		s.retainHop(p.hop)
	} else {
		s.sets.release(p.received)
		s.sets.release(p.accepted)
		s.releaseHop(p.hop)
	}
}

// put adds a path or replaces one. It reports false if the source has too many to that destination.
func (s *Speaker) put(from *source, n wire.NLRI, p path) bool {
	t := from.table
	dest := t.obtain(n)
	id, others := s.pathFrom(from, dest, p.id)
	if id == 0 && others >= maxPathsPerDest {
		return false
	}
	from.dests.add(dest)
	if id != 0 {
		s.replace(from, dest, id, p)
		return true
	}
	d := t.dests.at(dest)
	link := &d.head
	if d.head == 0 {
		t.occupied++
	} else {
		link = &s.paths.at(d.head).next
	}
	p.next = *link
	id = s.paths.add(p)
	*link = id
	s.count(&p, from, 1)
	from.weight += len(n.Flow)
	if p.accepted == 0 {
		return true
	}
	s.tellAccepted(t, dest, id, false)
	if d.hasBest && s.cannotMatter(t, id, d.head) {
		s.changed(t, dest, false)
	} else {
		s.decide(t, dest, 0)
	}
	return true
}

// replace gives a path new contents.
func (s *Speaker) replace(from *source, dest, id uint32, now path) {
	t, p := from.table, s.paths.at(id)
	old := *p
	if now.next = old.next; now.received == old.received {
		now.learned = old.learned
	}
	if t.family.IsFlow() && now.accepted == old.accepted {
		now.hop = old.hop
	}
	if now == old {
		return
	}
	if old.accepted != 0 && now.accepted == 0 {
		s.tellAccepted(t, dest, id, true)
	}
	*p = now
	s.count(p, from, 1)
	s.count(&old, s.sourceOf(&old), -1)
	if t.family.IsFlow() {
		s.sourceOf(&old).weight -= len(t.nlri(dest).Flow)
		from.weight += len(t.nlri(dest).Flow)
	}
	if now.accepted != 0 {
		s.tellAccepted(t, dest, id, false)
	}
	if old.accepted != 0 || now.accepted != 0 {
		s.decide(t, dest, id)
	}
}

// withdraw removes a source's path, and reports whether it had one.
func (s *Speaker) withdraw(from *source, n wire.NLRI) bool {
	dest := from.table.find(n)
	if dest == 0 {
		return false
	}
	id, _ := s.pathFrom(from, dest, n.ID)
	if id != 0 {
		s.remove(from.table, dest, id)
	}
	return id != 0
}

// remove takes a path out. The destination may be gone afterwards.
func (s *Speaker) remove(t *table, dest, id uint32) {
	d, p := t.dests.at(dest), *s.paths.at(id)
	if p.accepted != 0 {
		s.tellAccepted(t, dest, id, true)
	}
	wasBest := d.hasBest && d.head == id
	matters := p.accepted != 0 && (!d.hasBest || wasBest || s.mayShield(t, id, d.head))
	*s.linkTo(d, id) = p.next
	s.paths.remove(id)
	from := s.sourceOf(&p)
	s.count(&p, from, -1)
	if t.family.IsFlow() {
		from.weight -= len(t.nlri(dest).Flow)
	}
	if d.head == 0 {
		t.occupied--
	}
	if wasBest {
		d.hasBest = false
		s.changed(t, dest, true)
	}
	if matters {
		s.decide(t, dest, 0)
	} else if p.accepted != 0 {
		s.changed(t, dest, false)
	}
	t.tidy(dest)
}

func (s *Speaker) linkTo(d *dest, id uint32) *uint32 {
	link := &d.head
	for *link != id {
		link = &s.paths.at(*link).next
	}
	return link
}

// decide puts a destination's best path first, and tells the followers. touched is a path that has new contents, or 0.
func (s *Speaker) decide(t *table, dest, touched uint32) {
	d := t.dests.at(dest)
	var before, best uint32
	if d.hasBest {
		before = d.head
	}
	if all := s.candidates(t, dest); len(all) > 0 {
		best = all[s.pick(all)].id
	}
	if d.hasBest = best != 0; d.hasBest && best != d.head {
		p := s.paths.at(best)
		*s.linkTo(d, best) = p.next
		p.next, d.head = d.head, best
	}
	s.changed(t, dest, best != before || best != 0 && best == touched)
}

func (s *Speaker) changed(t *table, dest uint32, best bool) {
	for _, f := range t.ofAll {
		f.mark(dest)
	}
	if best {
		for _, f := range t.ofBest {
			f.mark(dest)
		}
	}
	if t.family.IsFlow() {
		signal(s.flowsChanged)
	}
}

// kill has a source's paths removed. From now on none of them is chosen.
func (s *Speaker) kill(from *source) {
	from.state = dead
	if from.neighbor != nil {
		from.neighbor.leftovers++
	}
	visit := func(dest uint32) {
		for id, p := range s.pathsTo(from.table, dest) {
			if p.source == from.id {
				s.remove(from.table, dest, id)
			}
		}
	}
	s.start(&job{table: from.table, dests: from.dests.clone(), visit: visit, done: func() {
		s.sources.remove(from.id)
		from.id = 0
		if from.neighbor != nil {
			from.neighbor.leftovers--
		}
	}})
}
