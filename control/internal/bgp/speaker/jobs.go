package speaker

import (
	"context"
	"slices"
	"time"
)

// slice is how many destinations are visited before others get the lock.
const slice = 1024

// sliceEffort ends a slice early whose destinations have very many paths.
const sliceEffort = 64 * slice

// job visits some destinations in the background.
type job struct {
	table *table
	dests bitset
	visit func(dest uint32)
	// pause, which may be nil, is called before the lock is given up, and done at the end.
	pause, done func()
}

func (s *Speaker) start(j *job) *job {
	s.jobs = append(s.jobs, j)
	signal(s.working)
	return j
}

// work runs the jobs in turn, so that a short one does not wait for a long one.
func (s *Speaker) work() {
	for s.ctx.Err() == nil {
		if !s.workOnce() {
			select {
			case <-s.ctx.Done():
			case <-s.working:
			}
		}
	}
}

func (s *Speaker) workOnce() (found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.jobs) == 0 {
		return false
	}
	j := s.jobs[0]
	s.jobs[0], s.jobs = nil, s.jobs[1:]
	for i, limit := 0, s.effort+sliceEffort; i < slice && s.effort < limit && j.dests.n > 0; i++ {
		if dest := j.dests.pop(); j.table.live.has(dest) {
			j.visit(dest)
		}
	}
	if j.pause != nil {
		j.pause()
	}
	if j.dests.n > 0 {
		s.jobs = append(s.jobs, j)
	} else if j.done != nil {
		j.done()
	}
	return true
}

// Settle returns when the tables reflect every change that was made before the call.
func (s *Speaker) Settle(ctx context.Context) error {
	s.mu.Lock()
	waited := make(map[*job]bool, len(s.jobs))
	for _, j := range s.jobs {
		waited[j] = true
	}
	s.mu.Unlock()
	for busy := len(waited) > 0; busy; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.ctx.Done():
			return errClosed
		case <-time.After(time.Millisecond):
		}
		s.mu.Lock()
		busy = slices.ContainsFunc(s.jobs, func(j *job) bool { return waited[j] })
		s.mu.Unlock()
	}
	return nil
}

// dismiss ends a follower, and lets go of the destinations that it was told of.
func (s *Speaker) dismiss(f *follower, each func(dest uint32)) {
	f.stopListening()
	f.due = bitset{}
	s.start(&job{table: f.table, dests: f.told.clone(), visit: func(dest uint32) {
		if each != nil {
			each(dest)
		}
		f.book(dest, false)
	}})
}
