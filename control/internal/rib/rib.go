// Package rib chooses among the routes of all sources, resolves their next
// hops, and keeps the forwarding table in step.
//
// Prefixes with the same candidates share an entry, which is also their
// next-hop group. Choosing and resolving happen once for each entry, so a
// failed link costs as little with a million prefixes as with ten.
package rib

import (
	"fmt"
	"iter"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/gaissmai/bart"

	"carom/dataplane"
	"carom/fib"
)

// chunkSize is how many changes are made before others get the lock.
const chunkSize = 4096

// Options connect a RIB to the rest of the router. The functions are called
// with the RIB locked.
type Options struct {
	Table fib.Table
	// MaxPrefixes is the capacity of Table.
	MaxPrefixes int
	// Publish must not return before all workers use the table and the groups.
	Publish func(fib.Table, []dataplane.Group)
	// Changed is told of each prefix whose winner, before or after, is from a
	// source that Notify accepts or leaves by Linux, and whose forwarding may have changed.
	Changed func(netip.Prefix)
	Notify  func(Source) bool
	// NotifyDiscards, if set, says whether Changed is also told of the routes that discard.
	NotifyDiscards func() bool
	Log            *slog.Logger
}

// RIB is safe for concurrent use.
type RIB struct {
	mu sync.Mutex
	Options
	index   bart.Table[fib.Group]
	entries []*entry // by group; 0 is unused
	byPaths map[entryKey]*entry
	freeIDs []fib.Group
	// freed means that the dataplane still has a group whose entry is gone.
	freed   bool
	paths   map[string]*path
	tracked bart.Table[int] // the recursive next hops, with their counts
	links   map[int]Link
	fabric  Fabric
	liveness
	counts  [sources]int
	listed  int // the prefixes in all entries' lists
	updates uint64
	version atomic.Uint64
	// next is a table being filled to replace Table, or nil.
	next fib.Table
	// offered is only kept to be reused.
	offered []change

	sweepMu    sync.Mutex // held through a sweep
	sweepTimer *time.Timer
	sweepAt    time.Time
	closed     bool
}

// candidates has each source's path to a prefix, or nil.
type candidates [sources]*path

// entryKey is what the prefixes of an entry have in common.
type entryKey struct {
	candidates candidates
	mark       Mark
}

type entry struct {
	id fib.Group
	entryKey
	refs int // prefixes
	// prefixes lists them while there are few. Without it, finding them takes a sweep.
	prefixes map[netip.Prefix]struct{}
	resolution
	// stale is set while a sweep owes this entry's prefixes an update.
	stale bool
	// owed means that Changed must hear of them then.
	owed bool
}

// New returns an empty RIB.
func New(options Options) *RIB {
	return &RIB{Options: options, entries: []*entry{nil}, byPaths: map[entryKey]*entry{}, paths: map[string]*path{}}
}

// Close stops background work and returns the table, which is the caller's to close.
func (r *RIB) Close() fib.Table {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.closed = true; r.sweepTimer != nil {
		r.sweepTimer.Stop()
	}
	return r.Table
}

// Changes yields prefixes with their new paths, or nil for withdrawals. Replace
// runs it twice.
type Changes = iter.Seq2[netip.Prefix, *Path]

// One is a single change.
func One(prefix netip.Prefix, p *Path) Changes {
	return func(yield func(netip.Prefix, *Path) bool) { yield(prefix, p) }
}

type change struct {
	prefix   netip.Prefix
	path     *Path
	from, to *entry
	err      error
}

// Apply makes a source's changes, in order. After an error, which wraps
// fib.ErrFull, the routes are as they were. Calls for one source must not overlap.
func (r *RIB) Apply(source Source, changes Changes) error {
	var undo undoLog
	var err error
	for chunk := range chunks(changes) {
		if err = r.applyChunk(source, chunk, &undo); err != nil {
			break
		}
	}
	if err == nil {
		return nil
	}
	for chunk := range chunks(undo.backward) {
		if err := r.applyChunk(source, chunk, &undoLog{}); err != nil {
			r.Log.Error("cannot restore routes after a failed change", "source", source, "error", err)
		}
	}
	return err
}

func chunks(changes Changes) iter.Seq[[]change] {
	return func(yield func([]change) bool) {
		var chunk []change
		for prefix, p := range changes {
			if chunk = append(chunk, change{prefix: prefix.Masked(), path: p}); len(chunk) == chunkSize {
				if !yield(chunk) {
					return
				}
				chunk = chunk[:0]
			}
		}
		if len(chunk) > 0 {
			yield(chunk)
		}
	}
}

// Replace makes routes all that a source has. What stays is never absent.
func (r *RIB) Replace(source Source, routes Changes) error {
	if r.Counts()[source] == 0 {
		return r.Apply(source, routes)
	}
	var kept bart.Lite
	for prefix := range routes {
		kept.Insert(prefix)
	}
	gone := r.collect(func(prefix netip.Prefix) bool { return !kept.Get(prefix) }, func(e *entry) bool { return e.candidates[source] != nil })
	return r.Apply(source, func(yield func(netip.Prefix, *Path) bool) {
		for prefix, p := range routes {
			if !yield(prefix, p) {
				return
			}
		}
		for _, prefix := range gone {
			if !yield(prefix, nil) {
				return
			}
		}
	})
}

// collect returns the prefixes that keep accepts, from the entries that among accepts.
func (r *RIB) collect(keep func(netip.Prefix) bool, among func(*entry) bool) (found []netip.Prefix) {
	add := func(prefix netip.Prefix, _ *entry) {
		if keep(prefix) {
			found = append(found, prefix)
		}
	}
	r.walk(func() func(*entry) bool {
		if slices.ContainsFunc(r.entries, func(e *entry) bool { return e != nil && e.prefixes == nil && among(e) }) {
			return among
		}
		for _, e := range r.entries {
			if e != nil && among(e) {
				for prefix := range e.prefixes {
					add(prefix, e)
				}
			}
		}
		return nil
	}, add)
	return found
}

// applyChunk stops at the first change that the index cannot take.
func (r *RIB) applyChunk(source Source, chunk []change, undo *undoLog) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.change(source, chunk, undo)
	for i := range chunk {
		if chunk[i].err != nil {
			return chunk[i].err
		}
	}
	return nil
}

// change changes the index, publishes any new groups, and only then points the table at them.
// Without an undo log it goes on after an error. It returns how long the groups took.
func (r *RIB) change(source Source, chunk []change, undo *undoLog) (overhead time.Duration) {
	if r.closed {
		return 0
	}
	r.version.Add(1)
	var fresh []*entry
	interned, affectsNextHops := map[*Path]*path{nil: nil}, false
	for i := range chunk {
		c := &chunk[i]
		p, known := interned[c.path]
		if !known || p != nil && p.refs == 0 {
			p = r.intern(source, c.path)
			interned[c.path] = p
		}
		var old *Path
		if old, c.err = r.move(source, c, p, &fresh); c.err != nil {
			if c.from, c.to = nil, nil; undo != nil {
				break
			}
		}
		if c.from != c.to {
			if undo != nil {
				undo.add(c.prefix, old)
			}
			affectsNextHops = affectsNextHops || c.prefix.Bits() > 0 && r.tracked.OverlapsPrefix(c.prefix)
		}
	}
	began := time.Now()
	if affectsNextHops {
		r.resolveAll(fresh)
	} else if len(fresh) > 0 {
		r.resolveOnly(fresh)
	}
	overhead = time.Since(began)
	for i := range chunk {
		if c := &chunk[i]; c.from != c.to {
			c.err = r.install(c.prefix, c.to)
			if r.notifies(c.from) || r.notifies(c.to) {
				r.Changed(c.prefix)
			}
		}
	}
	for i := range chunk {
		if from := chunk[i].from; from != nil && from.refs == 0 && r.entries[from.id] == from {
			r.free(from)
		}
	}
	return overhead
}

// move gives a prefix the entry that has p for this source, and returns the old path.
func (r *RIB) move(source Source, c *change, p *path, fresh *[]*entry) (old *Path, err error) {
	if !c.prefix.IsValid() {
		return nil, fmt.Errorf("a %s route has no valid prefix", source)
	}
	full := r.index.Size() >= r.MaxPrefixes
	r.index.Modify(c.prefix, func(id fib.Group, present bool) (fib.Group, bool) {
		var want candidates
		if c.from = r.entries[id]; present {
			want = c.from.candidates
		}
		if want[source] != nil {
			old = &want[source].Path
		}
		switch want[source], c.to = p, nil; {
		case want == candidates{}:
			return 0, true
		case !present && full:
			err = fmt.Errorf("%s: %w: the limit is %d prefixes", c.prefix, fib.ErrFull, r.MaxPrefixes)
		default:
			c.to, err = r.entryFor(entryKey{want, r.fabric.Prefixes[c.prefix]}, p != nil && len(p.Backups) > 0, fresh)
		}
		if err != nil {
			return id, !present
		}
		return c.to.id, false
	})
	if err != nil || c.from == c.to {
		return old, err
	}
	if old != nil {
		r.counts[source]--
	}
	if p != nil {
		r.counts[source]++
	}
	r.relist(c)
	return old, nil
}

// relist moves a prefix between two entries' counts and lists.
func (r *RIB) relist(c *change) {
	const maxList, maxListed = 256, 1 << 17
	if e := c.from; e != nil {
		if e.refs--; e.prefixes != nil {
			delete(e.prefixes, c.prefix)
			r.listed--
		}
	}
	if e := c.to; e != nil {
		// Whole tables come from these sources, and are not worth listing.
		bulk := e.candidates[File] != nil || e.candidates[BGP] != nil || e.candidates[Kernel] != nil
		if e.refs++; e.prefixes != nil && (bulk && e.refs > maxList || r.listed >= maxListed && e.refs > 1) {
			r.listed -= len(e.prefixes)
			e.prefixes = nil
		} else if e.prefixes != nil {
			e.prefixes[c.prefix] = struct{}{}
			r.listed++
		}
	}
}

func (r *RIB) entryFor(want entryKey, hasBackups bool, fresh *[]*entry) (*entry, error) {
	if e := r.byPaths[want]; e != nil {
		return e, nil
	}
	if free := int(fib.MaxGroup) - len(r.byPaths); free == 0 || hasBackups && free <= reservedGroups {
		return nil, ErrGroups
	}
	e := &entry{entryKey: want, prefixes: map[netip.Prefix]struct{}{}}
	if n := len(r.freeIDs); n > 0 {
		e.id, r.freeIDs = r.freeIDs[n-1], r.freeIDs[:n-1]
	} else {
		e.id, r.entries = fib.Group(len(r.entries)), append(r.entries, nil)
	}
	r.entries[e.id], r.byPaths[want], *fresh = e, e, append(*fresh, e)
	for _, p := range want.candidates {
		if p != nil {
			r.retain(p)
		}
	}
	return e, nil
}

// free forgets an entry that the table no longer names. Its id is published
// anew before the table names it again, which waits out every older lookup.
func (r *RIB) free(e *entry) {
	r.entries[e.id], r.freeIDs = nil, append(r.freeIDs, e.id)
	delete(r.byPaths, e.entryKey)
	r.freed = true
	for _, p := range e.candidates {
		if p != nil {
			r.release(p)
		}
	}
}

func (r *RIB) notifies(e *entry) bool {
	return e != nil && r.notable(e.resolution)
}

func (r *RIB) notable(res resolution) bool {
	if res.discards() && r.NotifyDiscards != nil && r.NotifyDiscards() {
		return true
	}
	return res.winner != nil && (r.Notify(res.winner.source) || r.byLinux(res))
}

// install makes the table agree with a prefix's entry, which may be nil.
func (r *RIB) install(prefix netip.Prefix, e *entry) error {
	r.updates++
	if r.next != nil {
		if err := installIn(r.next, prefix, e); err != nil {
			return err
		}
	}
	return installIn(r.Table, prefix, e)
}

func installIn(table fib.Table, prefix netip.Prefix, e *entry) error {
	if e == nil || e.winner == nil {
		table.Delete(prefix)
		return nil
	}
	return table.Insert(prefix, e.id)
}

func (r *RIB) entryAt(prefix netip.Prefix) *entry {
	id, _ := r.index.Get(prefix)
	return r.entries[id]
}
