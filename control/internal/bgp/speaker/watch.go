package speaker

import (
	"context"
	"errors"
	"slices"
	"time"

	"carom/control/internal/bgp/wire"
)

// The limits of watching.
const (
	maxWatchers = 1024
	maxBacklog  = 64 << 20
	// eventSize and pathSize are about what each takes in a backlog, beside its bytes.
	eventSize, pathSize = 160, 160
)

var errTooManyWatchers = errors.New("there are 1,024 watchers already")

// Watcher hears of events. Only one goroutine may call Next.
type Watcher struct {
	speaker *Speaker
	Interest
	wake chan struct{}

	// The rest is guarded by the speaker's lock.
	err     error
	queue   []Event
	backlog int
	// first has the sessions' present state, and unlisted the destinations whose paths are yet to be told.
	first    []Event
	unlisted [wire.Families]bitset
	// best has a follower for each family, and passing is set while it is in its first pass.
	best    []*follower
	passing [wire.Families]bool
}

// Watch starts a watcher, which the caller must close.
func (s *Speaker) Watch(interest Interest) *Watcher {
	w := &Watcher{speaker: s, Interest: interest, wake: make(chan struct{}, 1)}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.watchers) >= maxWatchers {
		w.err = errTooManyWatchers
		return w
	}
	s.watchers = append(s.watchers, w)
	for f, t := range s.tables {
		if w.Initial && (w.Received || w.Accepted) {
			w.unlisted[f] = t.live.clone()
		}
		if w.Best {
			w.followBest(t)
		}
	}
	if w.Initial && w.Sessions {
		for _, n := range s.sortedNeighbors() {
			w.first = append(w.first, s.sessionEvent(n))
		}
	}
	return w
}

func (w *Watcher) followBest(t *table) {
	s, f := w.speaker, &follower{table: t, wake: w.wake}
	w.best = append(w.best, f)
	f.listen(s.config.Multipath)
	if w.Initial {
		f.markAll(&t.live)
		w.passing[t.family] = true
		return
	}
	// It is owed the withdrawal of what is there now, though it was never told of that.
	for all := t.live.clone(); all.n > 0; {
		if dest := all.pop(); t.dests.at(dest).hasBest {
			f.book(dest, true)
		}
	}
}

// Close ends the watch.
func (w *Watcher) Close() { w.speaker.locked(func() { w.end(context.Canceled) }) }

func (w *Watcher) end(why error) {
	if w.err != nil {
		return
	}
	s := w.speaker
	// The caller may be walking the old list.
	s.watchers = slices.DeleteFunc(slices.Clone(s.watchers), func(other *Watcher) bool { return other == w })
	for _, f := range w.best {
		s.dismiss(f, nil)
	}
	w.err, w.queue, w.best = why, nil, nil
	signal(w.wake)
}

// Next waits for some events. They share their slices with other watchers, and must not be changed.
func (w *Watcher) Next(ctx context.Context) ([]Event, error) {
	for closed := false; ctx.Err() == nil; {
		events, more, err := w.take()
		if len(events) > 0 || err != nil {
			return events, err
		} else if more {
			continue
		} else if closed {
			return nil, errClosed
		}
		select {
		case <-ctx.Done():
		case <-w.speaker.ctx.Done():
			closed = true
		case <-w.wake:
		}
	}
	return nil, ctx.Err()
}

func (w *Watcher) take() (events []Event, more bool, _ error) {
	w.speaker.mu.Lock()
	defer w.speaker.mu.Unlock()
	if w.err != nil {
		return nil, false, w.err
	}
	if w.first != nil {
		events, w.first = w.first, nil
		return events, true, nil
	}
	for f := range w.unlisted {
		if w.unlisted[f].n > 0 {
			return w.listSome(w.speaker.tables[f], &w.unlisted[f]), true, nil
		}
	}
	for _, f := range w.best {
		if paths := w.pullBest(f); paths != nil {
			events = append(events, Event{Kind: BestChanged, Time: time.Now(), Paths: paths})
		}
		more = more || f.due.n > 0
	}
	if w.Initial && slices.Contains(w.passing[:], true) {
		return events, true, nil
	} else if w.Initial {
		w.Initial = false
		events = append(events, Event{Kind: InitialDone, Time: time.Now()})
	}
	events = append(events, w.queue...)
	w.queue, w.backlog = nil, 0
	return events, more, nil
}

func (w *Watcher) listSome(t *table, dests *bitset) (events []Event) {
	s := w.speaker
	for i := 0; i < slice && dests.n > 0; i++ {
		dest := dests.pop()
		if !t.live.has(dest) {
			continue
		}
		for id, p := range s.pathsTo(t, dest) {
			from := s.sourceOf(p)
			if w.Received && from.neighbor != nil && from.state != dead {
				events = appendPath(events, PathsReceived, s.describe(t, dest, id, true))
			}
			if w.Accepted && p.accepted != 0 && from.state != dead {
				events = appendPath(events, PathsAccepted, s.describe(t, dest, id, false))
			}
		}
	}
	return events
}

// appendPath adds a path to the last event if that is of the same kind and session.
func appendPath(events []Event, kind EventKind, p Path) []Event {
	if n := len(events); n > 0 && events[n-1].Kind == kind && events[n-1].Peer == p.From && len(events[n-1].Paths) < slice {
		events[n-1].Paths = append(events[n-1].Paths, p)
		return events
	}
	return append(events, Event{Kind: kind, Time: time.Now(), Peer: p.From, Paths: []Path{p}})
}

func (w *Watcher) pullBest(f *follower) (paths []Path) {
	s, t := w.speaker, f.table
	for range slice {
		dest := f.next()
		if dest == 0 {
			w.passing[t.family] = false
			break
		}
		d, n := t.dests.at(dest), t.nlri(dest)
		if !d.hasBest {
			if f.book(dest, false) {
				paths = append(paths, Path{Family: t.family, NLRI: n, Withdrawn: true})
			}
			continue
		}
		f.book(dest, true)
		paths = append(paths, s.describe(t, dest, d.head, false))
		if !s.config.Multipath {
			continue
		}
		best := s.candidate(t, d.head)
		for _, c := range s.candidates(t, dest) {
			if c.id != best.id && s.shares(&c, &best) {
				paths = append(paths, s.describe(t, dest, c.id, false))
				paths[len(paths)-1].Multipath = true
			}
		}
	}
	return paths
}

func (w *Watcher) queued(size int) {
	if w.backlog += size; w.backlog > maxBacklog {
		w.end(ErrOverflow)
	}
	signal(w.wake)
}

// tell gives an event to the watchers that want it.
func (s *Speaker) tell(wants func(*Watcher) bool, event func() Event) {
	var e *Event
	for _, w := range s.watchers {
		if !wants(w) {
			continue
		}
		if e == nil {
			e = new(event())
			e.Time = time.Now()
		}
		w.queue = append(w.queue, *e)
		w.queued(eventSize + len(e.Message))
	}
}

func (w *Watcher) queuePath(kind EventKind, p Path) {
	w.queue = appendPath(w.queue, kind, p)
	w.queued(pathSize + len(p.Attrs) + len(p.NLRI.Flow))
}

func (s *Speaker) tellAccepted(t *table, dest, id uint32, withdrawn bool) {
	for _, w := range s.watchers {
		if w.Accepted {
			p := s.describe(t, dest, id, false)
			p.Withdrawn, p.Best, p.Multipath = withdrawn, false, false
			w.queuePath(PathsAccepted, p)
		}
	}
}

func (s *Speaker) tellReceived(from *source, n wire.NLRI, attrs wire.Attrs, withdrawn bool, at time.Time) {
	for _, w := range s.watchers {
		if w.Received {
			p := Path{Family: from.table.family, NLRI: n, Attrs: attrs, From: from.peer, Learned: at, Withdrawn: withdrawn}
			w.queuePath(PathsReceived, p)
		}
	}
}

func (s *Speaker) sessionEvent(n *neighbor) Event {
	status := s.status(n)
	return Event{Kind: SessionChanged, Time: time.Now(), Peer: status.Peer, Neighbor: &status}
}

func wantsSessions(w *Watcher) bool { return w.Sessions }

// tellState tells of a neighbour's state, if that has changed.
func (s *Speaker) tellState(n *neighbor) {
	// Each call that fails goes through Connect, which is no news.
	state := n.state()
	if state == Connect {
		state = Active
	}
	if state != n.toldState || n.admin != n.toldAdmin {
		n.toldState, n.toldAdmin = state, n.admin
		s.tell(wantsSessions, func() Event { return s.sessionEvent(n) })
	}
}
