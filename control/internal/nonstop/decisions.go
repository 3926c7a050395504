package nonstop

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"sync"

	"github.com/gaissmai/bart"

	"carom/dataplane"
	"carom/internal/linux/pinned"
	"carom/internal/traffic/filter"
)

// decisions follows what this run has decided, records it for the next run, and compares it with the earlier run's.
type decisions struct {
	mu sync.Mutex // guards the next two, and is taken with the RIB locked
	// dirty has the prefixes whose routes have changed. It is nil while nobody needs the decisions.
	dirty map[netip.Prefix]struct{}

	updateMu sync.Mutex // guards the rest
	// ofState are the decisions about ports and addresses, and blackholes those about routes.
	ofState    map[pinned.Decision]bool
	blackholes map[netip.Prefix]bool
	digests    map[*filter.Filter][]pinned.Decision
	// earlier has the earlier run's, during the hold.
	earlier map[pinned.Decision]bool
	// newBlackholes are not among those.
	newBlackholes map[netip.Prefix]bool
}

// FollowsDiscards reports whether RouteChanged must hear of the routes that discard.
func (n *Subsystem) FollowsDiscards() bool {
	n.decisions.mu.Lock()
	defer n.decisions.mu.Unlock()
	return n.decisions.dirty != nil
}

// RouteChanged must not block.
func (n *Subsystem) RouteChanged(prefix netip.Prefix) {
	n.decisions.mu.Lock()
	defer n.decisions.mu.Unlock()
	if n.decisions.dirty != nil {
		n.decisions.dirty[prefix] = struct{}{}
	}
}

// changedPrefixes returns those that may have become blackholes, or ceased to be, since the last call.
func (n *Subsystem) changedPrefixes() []netip.Prefix {
	d := &n.decisions
	d.mu.Lock()
	dirty := d.dirty
	d.dirty = map[netip.Prefix]struct{}{}
	d.mu.Unlock()
	if dirty == nil {
		return n.RIB.Discarding()
	}
	return slices.Collect(maps.Keys(dirty))
}

// updateDecisions brings the record up to date, and reports whether any decision is new since the earlier run.
func (n *Subsystem) updateDecisions() (anyNew bool) {
	d := &n.decisions
	d.updateMu.Lock()
	defer d.updateMu.Unlock()
	now := d.decisionsOf(n.State())
	for decision := range now {
		if !d.ofState[decision] {
			n.Keeper.Decide(decision, true)
		}
		anyNew = anyNew || d.earlier != nil && !d.earlier[decision]
	}
	for decision := range d.ofState {
		if !now[decision] {
			n.Keeper.Decide(decision, false)
		}
	}
	d.ofState = now
	if n.updateBlackholes() {
		table := &bart.Lite{}
		for prefix := range d.newBlackholes {
			table.Insert(prefix)
		}
		n.Keeper.SetNewBlackholes(table)
		_ = n.Plane.SyncPorts() // it logs what fails
	}
	return anyNew || len(d.newBlackholes) > 0
}

// updateBlackholes reports whether the new ones have changed.
func (n *Subsystem) updateBlackholes() (changed bool) {
	d := &n.decisions
	for _, prefix := range n.changedPrefixes() {
		discards := n.RIB.Discards(prefix)
		if discards == d.blackholes[prefix] {
			continue
		}
		decision := pinned.DecisionOf("blackhole " + prefix.String())
		n.Keeper.Decide(decision, discards)
		setMember(d.blackholes, prefix, discards)
		if d.earlier != nil && !d.earlier[decision] {
			setMember(d.newBlackholes, prefix, discards)
			changed = true
		}
	}
	return changed
}

func setMember(set map[netip.Prefix]bool, prefix netip.Prefix, member bool) {
	if member {
		set[prefix] = true
	} else {
		delete(set, prefix)
	}
}

// decisionsOf has one for each address, for each port's guard, and for each learned rule.
// Those come back one by one, and a part of them is nothing new.
func (d *decisions) decisionsOf(state dataplane.State) map[pinned.Decision]bool {
	all, digests := map[pinned.Decision]bool{}, map[*filter.Filter][]pinned.Decision{}
	for _, prefix := range state.Local {
		all[pinned.DecisionOf("address "+prefix.String())] = true
	}
	digest := func(f *filter.Filter, learned bool) []pinned.Decision {
		if digests[f] == nil && f != nil {
			digests[f] = d.digest(f, learned)
		}
		return digests[f]
	}
	for name, guard := range state.Guards {
		text := fmt.Sprint("port ", name, " out ", digest(guard.Out, false), " in")
		for i, f := range guard.In {
			if i > 0 || !guard.Learned {
				text += fmt.Sprint(digest(f, false))
			} else if digests[f] == nil {
				for _, rule := range digest(f, true) {
					all[rule] = true
				}
			}
		}
		all[pinned.DecisionOf(text)] = true
	}
	d.digests = digests
	return all
}

// digest returns a number for each rule of a filter but the last, or one for the whole.
func (d *decisions) digest(f *filter.Filter, byRule bool) []pinned.Decision {
	if known := d.digests[f]; known != nil {
		return known
	}
	var rules []pinned.Decision
	for _, r := range f.Rules {
		text := fmt.Sprint("rule ", r.Matches, r.Action, r.Rate, r.DSCP, r.Continue)
		if r.Lists != (filter.Lists{}) {
			text += fmt.Sprint(r.Lists)
		}
		rules = append(rules, pinned.DecisionOf(text))
	}
	if byRule {
		return rules[:len(rules)-1]
	}
	return []pinned.Decision{pinned.DecisionOf(fmt.Sprint(rules))}
}

// compareWith starts or, with nil, ends the comparison with an earlier run.
func (d *decisions) compareWith(earlier map[pinned.Decision]bool) {
	d.updateMu.Lock()
	defer d.updateMu.Unlock()
	d.earlier, d.newBlackholes = earlier, map[netip.Prefix]bool{}
}

// inForce returns all of them.
func (d *decisions) inForce() map[pinned.Decision]bool {
	d.updateMu.Lock()
	defer d.updateMu.Unlock()
	all := maps.Clone(d.ofState)
	for prefix := range d.blackholes {
		all[pinned.DecisionOf("blackhole "+prefix.String())] = true
	}
	return all
}
