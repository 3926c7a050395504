package bgp

import (
	"context"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"carom/control/internal/rib"
	"carom/internal/api"
)

const (
	// batchPause lets changes gather between batches. The first after a calm goes at once.
	batchPause = 5 * time.Millisecond
	// retryPause is how often prefixes are offered again to a FIB that was full.
	retryPause = time.Second
	maxReused  = 1 << 14
)

type change struct {
	prefix netip.Prefix
	path   *rib.Path // nil withdraws
}

// Table carries a speaker's routes into the RIB. It outlives connections and
// speakers, so that forwarding does too.
type Table struct {
	apply func(rib.Changes) error
	log   *slog.Logger
	wake  chan struct{}
	flows *Enforcer // may be nil

	// pendingMu is all that the speaker's callback ever waits for. A prefix is
	// in pending once, however often it flaps.
	pendingMu sync.Mutex
	pending   []change
	position  map[netip.Prefix]int
	updates   uint64

	mu        sync.Mutex // held while the RIB is changed
	spare     []change
	installed bart.Lite
	stale     *bart.Lite
	waiting   map[netip.Prefix]*rib.Path // over the limit
	limit     int
	limitHits uint64
	learned   uint64 // prefixes that were new, or stale and confirmed
	warned    bool
	// overLimit is the length of waiting, for those who must not wait for mu.
	overLimit atomic.Int64
}

// NewTable returns a table that hands its batches to apply, which must change
// nothing when it fails.
func NewTable(apply func(rib.Changes) error, log *slog.Logger) *Table {
	return &Table{
		apply: apply, log: log, wake: make(chan struct{}, 1),
		position: map[netip.Prefix]int{}, stale: &bart.Lite{}, waiting: map[netip.Prefix]*rib.Path{},
	}
}

// Run applies changes until ctx ends.
func (t *Table) Run(ctx context.Context) {
	retry := time.NewTicker(retryPause)
	defer retry.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.wake:
		case <-retry.C:
		}
		t.mu.Lock()
		t.flush()
		t.mu.Unlock()
		time.Sleep(batchPause)
	}
}

// SetLimit bounds the prefixes, or does not if it is 0. Lowering it removes none.
func (t *Table) SetLimit(limit int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.limit = limit
	t.flush()
}

func (t *Table) set(prefix netip.Prefix, path *rib.Path) {
	t.pendingMu.Lock()
	defer t.pendingMu.Unlock()
	t.updates++
	if i, ok := t.position[prefix]; ok {
		t.pending[i].path = path
		return
	}
	t.position[prefix] = len(t.pending)
	if t.pending = append(t.pending, change{prefix, path}); len(t.pending) == 1 {
		signal(t.wake)
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (t *Table) flush() {
	t.pendingMu.Lock()
	batch := t.pending
	// Both are reused, unless a burst has made them large.
	if t.pending, t.spare = t.spare[:0], batch; cap(batch) > maxReused {
		t.spare, t.position = nil, map[netip.Prefix]int{}
	} else if len(batch) > 0 {
		clear(t.position)
	}
	t.pendingMu.Unlock()
	accepted := batch[:0]
	for _, c := range batch {
		if t.admit(c) {
			accepted = append(accepted, c)
		}
	}
	t.install(accepted)
	// One at first, then twice as many each time, so that a full FIB costs little.
	for n := 1; len(t.waiting) > 0 && t.hasRoom(); n *= 2 {
		accepted = accepted[:0]
		for prefix, path := range t.waiting {
			if len(accepted) == n || !t.hasRoom() {
				break
			}
			t.installed.Insert(prefix)
			accepted = append(accepted, change{prefix, path})
		}
		if !t.install(accepted) {
			break
		}
	}
	t.overLimit.Store(int64(len(t.waiting)))
	if over := len(t.waiting) > 0; over != t.warned {
		if t.warned = over; over {
			t.log.Warn("the prefix limit is reached: further BGP prefixes wait for room", "installed", t.installed.Size(), "max_prefixes", t.limit)
		} else {
			t.log.Info("all BGP prefixes are within the limit again")
		}
	}
}

func (t *Table) hasRoom() bool { return t.limit == 0 || t.installed.Size() < t.limit }

// admit books a change, and reports whether the RIB needs it.
func (t *Table) admit(c change) bool {
	if t.stale.Size() > 0 && t.stale.Get(c.prefix) {
		t.stale.Delete(c.prefix)
		t.learned++
	}
	switch present := t.installed.Get(c.prefix); {
	case c.path == nil:
		t.installed.Delete(c.prefix)
		delete(t.waiting, c.prefix)
		return present
	case present:
		return true
	case !t.hasRoom() || len(t.waiting) > 0 && t.waiting[c.prefix] != nil:
		t.wait(c)
		return false
	}
	t.learned++
	t.installed.Insert(c.prefix)
	return true
}

func (t *Table) wait(c change) {
	if t.waiting[c.prefix] == nil {
		t.limitHits++
	}
	t.waiting[c.prefix] = c.path
}

func (t *Table) send(batch []change) error {
	t.flows.unicastChanged(batch)
	return t.apply(func(yield func(netip.Prefix, *rib.Path) bool) {
		for _, c := range batch {
			if !yield(c.prefix, c.path) {
				return
			}
		}
	})
}

// install reports whether the RIB took all of a batch.
func (t *Table) install(batch []change) bool {
	if len(batch) == 0 {
		return true
	}
	if t.send(batch) == nil {
		if len(t.waiting) > 0 {
			for _, c := range batch {
				delete(t.waiting, c.prefix)
			}
		}
		return true
	}
	if half := len(batch) / 2; half > 0 {
		first := t.install(batch[:half])
		return t.install(batch[half:]) && first
	}
	// The route that it should have replaced must not go on forwarding.
	c := batch[0]
	if err := t.send([]change{{prefix: c.prefix}}); err != nil {
		t.log.Error("cannot withdraw a BGP route", "prefix", c.prefix, "error", err)
	}
	if t.installed.Delete(c.prefix); c.path != nil {
		t.wait(c)
	}
	return false
}

// markStale begins a resync: what the speaker does not repeat is left for sweep.
func (t *Table) markStale() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.flush()
	t.stale = t.installed.Clone()
	clear(t.waiting)
}

// sweep withdraws the stale prefixes and returns their number.
func (t *Table) sweep() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.flush()
	gone := slices.Grow([]change(nil), t.stale.Size())
	for prefix := range t.stale.All() {
		t.installed.Delete(prefix)
		gone = append(gone, change{prefix: prefix})
	}
	t.stale = &bart.Lite{}
	t.install(gone)
	return len(gone)
}

// Clear withdraws everything.
func (t *Table) Clear() {
	t.markStale()
	t.sweep()
}

// around returns the prefixes that cover one, and those that are more specific, with all changes so far.
func (t *Table) around(prefix netip.Prefix) (above, below []netip.Prefix) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.flush()
	below = slices.DeleteFunc(slices.Collect(t.installed.Subnets(prefix)), func(p netip.Prefix) bool { return p == prefix })
	return slices.Collect(t.installed.Supernets(prefix)), below
}

func (t *Table) progress() (learned uint64, size int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.learned, t.installed.Size()
}

func (t *Table) describe(s *api.BGP) {
	t.mu.Lock()
	defer t.mu.Unlock()
	s.IPv4Prefixes, s.IPv6Prefixes, s.Stale = t.installed.Size4(), t.installed.Size6(), t.stale.Size()
	s.MaxPrefixes, s.OverLimit, s.LimitHits = t.limit, len(t.waiting), t.limitHits
	t.pendingMu.Lock()
	defer t.pendingMu.Unlock()
	s.Updates = t.updates
}
