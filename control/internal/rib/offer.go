package rib

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"carom/fib"
)

// reservedGroups are kept from paths with backups, so that the last groups go to routes that would otherwise have none.
const reservedGroups = 1024

// ErrGroups is the lack of a next-hop group. It wraps fib.ErrFull.
var ErrGroups = fmt.Errorf("%w: the limit is %d next-hop groups", fib.ErrFull, fib.MaxGroup)

// Change gives a prefix a path, or withdraws it if that is nil.
type Change struct {
	Prefix netip.Prefix
	Path   *Path
}

// Shortfall is a change that could not be made as it was asked for.
type Shortfall struct {
	Change
	// Simplified means that the prefix forwards by some of the path's next hops. Otherwise the source now has no route to it.
	Simplified bool
	Err        error
}

// Offer makes as many of a source's changes as there is room for. A prefix may occur only once.
//
// A change that adds a next-hop group, or touches the route to a next hop, takes time in proportion to all
// groups. Offer returns that time, so that a source with a trickle of such changes can let them gather.
func (r *RIB) Offer(source Source, changes []Change) (short []Shortfall, overhead time.Duration) {
	for some := range slices.Chunk(changes, chunkSize) {
		failed := r.offerChunk(source, some, &overhead)
		// Try ever simpler paths, which are likelier to have a group already.
		for round := 0; len(failed) > 0; round++ {
			simpler, tried := map[*Path]*Path{}, make([]Change, len(failed))
			for i, f := range failed {
				if _, known := simpler[f.Path]; !known {
					simpler[f.Path] = f.Path.simplified(round)
				}
				if tried[i].Prefix = f.Prefix; errors.Is(f.Err, ErrGroups) {
					tried[i].Path = simpler[f.Path]
				}
			}
			again, left := r.offerChunk(source, tried, &overhead), failed[:0]
			for i, f := range failed {
				refused := len(again) > 0 && again[0].Prefix == f.Prefix
				if refused {
					f.Err, again = again[0].Err, again[1:]
				}
				if f.Simplified = tried[i].Path != nil; refused && f.Simplified {
					left = append(left, f)
				} else {
					short = append(short, f)
				}
			}
			failed = left
		}
	}
	return short, overhead
}

// simplified returns the path without its backups, then with each of its gateways alone, and then nil.
func (p *Path) simplified(round int) *Path {
	if p == nil || round > len(p.NextHops)+len(p.Backups) {
		return nil
	}
	simple := *p
	if simple.Backups = nil; round > 0 {
		simple.NextHops = p.gateways()[round-1 : round]
	}
	return &simple
}

// offerChunk returns the changes that failed, in their order.
func (r *RIB) offerChunk(source Source, changes []Change, overhead *time.Duration) (failed []Shortfall) {
	r.mu.Lock()
	defer r.mu.Unlock()
	chunk := r.offered[:0]
	for _, c := range changes {
		chunk = append(chunk, change{prefix: c.Prefix.Masked(), path: c.Path})
	}
	*overhead += r.change(source, chunk, nil)
	for i := range chunk {
		if err := chunk[i].err; err != nil {
			failed = append(failed, Shortfall{Change: changes[i], Err: err})
		}
	}
	clear(chunk)
	r.offered = chunk
	return failed
}
