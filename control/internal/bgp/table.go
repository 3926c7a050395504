package bgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/fib"
	"carom/internal/api"
)

const (
	// batchPause lets changes gather between batches. The first after a calm goes at once.
	batchPause = 5 * time.Millisecond
	// retryPause is how often prefixes are offered again to a FIB that was full.
	retryPause = time.Second
	maxReused  = 1 << 14
	// After a small batch, the next waits overheadRest times as long as the RIB's groups took.
	// So a trickle of new next hops takes a fixed share of the time, however many there are.
	smallBatch, overheadRest = 2048, 10
	maxRest                  = 500 * time.Millisecond
)

// Offer hands changes to the RIB, as rib.RIB.Offer does.
type Offer func([]rib.Change) ([]rib.Shortfall, time.Duration)

// Table carries a speaker's routes into the RIB. It outlives connections and
// speakers, so that forwarding does too.
type Table struct {
	offer Offer
	log   *slog.Logger
	wake  chan struct{}
	flows *Enforcer // may be nil

	// pendingMu is all that the speaker's callback ever waits for. A prefix is
	// in pending once, however often it flaps.
	pendingMu sync.Mutex
	pending   []rib.Change
	position  map[netip.Prefix]int
	updates   uint64

	mu        sync.Mutex // held while the RIB is changed
	spare     []rib.Change
	installed bart.Lite
	stale     *bart.Lite
	// waiting has the routes that are over a limit, and simplified those that lack some of their next hops.
	waiting, simplified map[netip.Prefix]*rib.Path
	limit               int
	limitHits           uint64
	learned             uint64 // prefixes that were new, or stale and confirmed
	warned              bool
	// refusal is why the RIB last refused a route, and overhead how long its groups have taken since the last rest.
	refusal  error
	overhead time.Duration
	// shortage is for those who must not wait for mu.
	shortage atomic.Pointer[[]problem.Problem]
}

// NewTable returns a table that hands its batches to the RIB.
func NewTable(offer Offer, log *slog.Logger) *Table {
	t := &Table{
		offer: offer, log: log, wake: make(chan struct{}, 1), position: map[netip.Prefix]int{}, stale: &bart.Lite{},
		waiting: map[netip.Prefix]*rib.Path{}, simplified: map[netip.Prefix]*rib.Path{},
	}
	t.shortage.Store(new([]problem.Problem))
	return t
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
		rest := t.restAfter(t.flush())
		t.mu.Unlock()
		time.Sleep(max(batchPause, rest))
	}
}

func (t *Table) restAfter(changes int) (rest time.Duration) {
	if changes < smallBatch {
		rest = min(overheadRest*t.overhead, maxRest)
	}
	t.overhead = 0
	return rest
}

// apply takes a batch that a speaker has coalesced itself, and returns when there is room for the next.
func (t *Table) apply(batch []rib.Change) {
	t.mu.Lock()
	t.pendingMu.Lock()
	t.updates += uint64(len(batch))
	earlier := len(t.pending) > 0
	t.pendingMu.Unlock()
	if earlier {
		t.flush()
	}
	t.take(batch)
	rest := t.restAfter(len(batch))
	t.mu.Unlock()
	time.Sleep(rest)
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
		t.pending[i].Path = path
		return
	}
	t.position[prefix] = len(t.pending)
	if t.pending = append(t.pending, rib.Change{Prefix: prefix, Path: path}); len(t.pending) == 1 {
		signal(t.wake)
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// flush applies what is pending, and returns how much that was.
func (t *Table) flush() int {
	t.pendingMu.Lock()
	batch := t.pending
	// Both are reused, unless a burst has made them large.
	if t.pending, t.spare = t.spare[:0], batch; cap(batch) > maxReused {
		t.spare, t.position = nil, map[netip.Prefix]int{}
	} else if len(batch) > 0 {
		clear(t.position)
	}
	t.pendingMu.Unlock()
	t.take(batch)
	// What has been simplified is tried again only here, which is once a second for a speaker that calls apply.
	t.retry(t.simplified, func(netip.Prefix) bool { return true })
	t.describeShortage()
	return len(batch)
}

func (t *Table) take(batch []rib.Change) {
	accepted := batch[:0]
	for _, c := range batch {
		if t.admit(c) {
			accepted = append(accepted, c)
		}
	}
	t.install(accepted)
	t.retry(t.waiting, func(prefix netip.Prefix) bool {
		if !t.hasRoom() {
			return false
		}
		t.installed.Insert(prefix)
		return true
	})
	t.describeShortage()
}

// retry offers routes again while book accepts them: one at first, then twice as many each time, so that a full FIB costs little.
func (t *Table) retry(routes map[netip.Prefix]*rib.Path, book func(netip.Prefix) bool) {
	for n := 1; len(routes) > 0; n *= 2 {
		var batch []rib.Change
		for prefix, path := range routes {
			if len(batch) == n || !book(prefix) {
				break
			}
			batch = append(batch, rib.Change{Prefix: prefix, Path: path})
		}
		before := len(routes)
		if t.install(batch); len(batch) == 0 || len(routes) > before-len(batch) {
			return
		}
	}
}

// describeShortage names the limits that have been met.
func (t *Table) describeShortage() {
	short := len(t.waiting)+len(t.simplified) > 0
	if !short && !t.warned {
		return
	}
	var problems []problem.Problem
	if n := len(t.waiting); n > 0 {
		cure := "raise dataplane.max_prefixes and restart"
		if !t.hasRoom() {
			cure = "raise bgp.max_prefixes"
		} else if errors.Is(t.refusal, rib.ErrGroups) {
			cure = groupsCure
		}
		problems = append(problems, problem.TableFull.Of("bgp", "%d prefixes are over the limit, and not forwarded: %s", n, cure))
	}
	if n := len(t.simplified); n > 0 {
		problems = append(problems, problem.BGPNextHops.Of("",
			"%d prefixes are forwarded without their backups or with fewer next hops: %s", n, groupsCure))
	}
	t.shortage.Store(&problems)
	if short && !t.warned {
		t.log.Warn("a limit is reached: further BGP prefixes wait for room", "problem", problems[0].Text, "installed", t.installed.Size())
	} else if !short {
		t.log.Info("all BGP prefixes are within the limit again")
	}
	t.warned = short
}

var groupsCure = fmt.Sprintf("the %d next-hop groups are nearly or all in use, so take routes with fewer distinct next hops", fib.MaxGroup)

func (t *Table) hasRoom() bool { return t.limit == 0 || t.installed.Size() < t.limit }

// admit books a change, and reports whether the RIB needs it.
func (t *Table) admit(c rib.Change) bool {
	if t.stale.Size() > 0 && t.stale.Get(c.Prefix) {
		t.stale.Delete(c.Prefix)
		t.learned++
	}
	switch present := t.installed.Get(c.Prefix); {
	case c.Path == nil:
		t.installed.Delete(c.Prefix)
		delete(t.waiting, c.Prefix)
		return present
	case present:
		return true
	case !t.hasRoom() || len(t.waiting) > 0 && t.waiting[c.Prefix] != nil:
		t.wait(c)
		return false
	}
	t.learned++
	t.installed.Insert(c.Prefix)
	return true
}

func (t *Table) wait(c rib.Change) {
	if t.waiting[c.Prefix] == nil {
		t.limitHits++
	}
	t.waiting[c.Prefix] = c.Path
}

// install offers a batch to the RIB, and books what that had no room for.
func (t *Table) install(batch []rib.Change) {
	if len(batch) == 0 {
		return
	}
	t.flows.unicastChanged(batch)
	short, overhead := t.offer(batch)
	t.overhead += overhead
	for _, s := range short {
		if !s.Simplified && s.Path != nil && t.waiting[s.Prefix] == nil {
			t.limitHits++
		}
	}
	for i := 0; i < len(batch) && len(t.waiting)+len(t.simplified) > 0; i++ {
		delete(t.waiting, batch[i].Prefix)
		delete(t.simplified, batch[i].Prefix)
	}
	for _, s := range short {
		switch {
		case s.Path == nil:
			t.log.Error("cannot withdraw a BGP route", "prefix", s.Prefix, "error", s.Err)
		case s.Simplified:
			t.simplified[s.Prefix] = s.Path
		default:
			t.installed.Delete(s.Prefix)
			t.waiting[s.Prefix], t.refusal = s.Path, s.Err
		}
	}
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
	gone := slices.Grow([]rib.Change(nil), t.stale.Size())
	for prefix := range t.stale.All() {
		t.installed.Delete(prefix)
		gone = append(gone, rib.Change{Prefix: prefix})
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
	s.Shortages = problem.Texts(*t.shortage.Load())
	t.pendingMu.Lock()
	defer t.pendingMu.Unlock()
	s.Updates = t.updates
}
