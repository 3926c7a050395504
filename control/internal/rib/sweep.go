package rib

import (
	"fmt"
	"net/netip"
	"time"

	"carom/fib"
)

// holdDown is how long the many prefixes of a next hop that has gone stay in
// the table, dropping packets. The IGP usually finds another path well within
// it, and removing and restoring them would take far longer than that.
const holdDown = time.Second

// sweepLater has the prefixes of a large entry brought up to date in the background.
func (r *RIB) sweepLater(e *entry) {
	delay := time.Duration(0)
	if e.stale = true; e.winner == nil {
		delay = holdDown
	}
	if r.sweepTimer == nil {
		r.sweepTimer = time.AfterFunc(delay, r.Settle)
	} else if now := time.Now(); now.After(r.sweepAt) || now.Add(delay).Before(r.sweepAt) {
		r.sweepTimer.Reset(delay)
	} else {
		return
	}
	r.sweepAt = time.Now().Add(delay)
}

// Settle returns once the table reflects every change made before the call.
func (r *RIB) Settle() {
	r.sweepMu.Lock()
	defer r.sweepMu.Unlock()
	due := map[*entry]bool{} // and whether Changed is owed
	r.walk(func() func(*entry) bool {
		for _, e := range r.entries {
			if e != nil && e.stale {
				due[e], e.stale, e.owed = e.owed, false, false
			}
		}
		if len(due) == 0 {
			return nil
		}
		return func(e *entry) bool { _, is := due[e]; return is }
	}, func(prefix netip.Prefix, e *entry) {
		r.refresh(prefix, due[e])
	})
}

// walk visits the prefixes of the entries that begin selects, if any. It holds
// the lock for one slice of the address space at a time, so that a repair does
// not wait for it. Prefixes that change meanwhile may be missed.
func (r *RIB) walk(begin func() func(*entry) bool, visit func(netip.Prefix, *entry)) {
	r.mu.Lock()
	selects := begin()
	r.mu.Unlock()
	if selects == nil {
		return
	}
	for _, part := range addressSpace {
		r.mu.Lock()
		if !r.closed {
			r.visitPart(part, func(prefix netip.Prefix, e *entry) {
				if selects(e) {
					visit(prefix, e)
				}
			})
		}
		r.mu.Unlock()
	}
}

// visitPart visits, in order, the prefixes whose first address is in a part.
func (r *RIB) visitPart(part netip.Prefix, visit func(netip.Prefix, *entry)) {
	for bits := range part.Bits() {
		if cover := netip.PrefixFrom(part.Addr(), bits); cover == cover.Masked() {
			if e := r.entryAt(cover); e != nil {
				visit(cover, e)
			}
		}
	}
	for prefix, id := range r.index.Subnets(part) {
		visit(prefix, r.entries[id])
	}
}

// addressSpace divides both families, in order, into parts that hold at most a
// few percent of the Internet's table each.
var addressSpace = func() (parts []netip.Prefix) {
	for first := range 256 {
		parts = append(parts, netip.PrefixFrom(netip.AddrFrom4([4]byte{byte(first)}), 8))
	}
	for first := range 256 {
		if first>>4 != 2 {
			parts = append(parts, netip.PrefixFrom(netip.AddrFrom16([16]byte{byte(first)}), 8))
			continue
		}
		for second := range 256 {
			parts = append(parts, netip.PrefixFrom(netip.AddrFrom16([16]byte{byte(first), byte(second)}), 16))
		}
	}
	return parts
}()

func everyEntry() func(*entry) bool { return func(*entry) bool { return true } }

// PrepareTable fills an empty table in the background of forwarding, and keeps
// it current. commit then swaps it in and closes the old one; abort closes it.
func (r *RIB) PrepareTable(table fib.Table) (commit, abort func(), err error) {
	abort = func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.next = nil
		table.Close()
	}
	r.walk(func() func(*entry) bool {
		r.next = table
		return everyEntry()
	}, func(prefix netip.Prefix, e *entry) {
		if err == nil {
			err = installIn(table, prefix, e)
		}
	})
	if err != nil {
		abort()
		return nil, nil, fmt.Errorf("fill the new table: %w", err)
	}
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		old := r.Table
		r.Table, r.next = table, nil
		r.publish()
		old.Close()
	}, abort, nil
}
