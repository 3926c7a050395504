package rib

import "carom/dataplane"

// liveness is what BFD knows of neighbours.
type liveness struct {
	// confirmed are the only neighbours that monitored paths use.
	confirmed map[dataplane.NextHop]bool
	// shunned counts the reasons for BGP's paths to avoid a neighbour.
	shunned map[dataplane.NextHop]int
}

func (l *liveness) allows(p *path, n dataplane.NextHop) bool {
	return (!p.Monitored || l.confirmed[n]) && (p.source != BGP || l.shunned[n] == 0)
}

func (r *RIB) changeLiveness(edit func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if edit(); !r.closed {
		r.version.Add(1)
		r.resolveAll(nil)
	}
}

// Confirm replaces the neighbours that monitored paths may use.
func (r *RIB) Confirm(neighbors map[dataplane.NextHop]bool) {
	r.changeLiveness(func() { r.confirmed = neighbors })
}

// Shun moves BGP's routes off a neighbour and onto their backups, until undo.
// That takes as long for a million prefixes as for one, unlike withdrawing them.
func (r *RIB) Shun(n dataplane.NextHop) (undo func()) {
	count := func(change int) {
		r.changeLiveness(func() {
			if r.shunned == nil {
				r.shunned = map[dataplane.NextHop]int{}
			}
			if r.shunned[n] += change; r.shunned[n] == 0 {
				delete(r.shunned, n)
			}
		})
	}
	count(1)
	return func() { count(-1) }
}
