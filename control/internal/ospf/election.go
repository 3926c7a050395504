package ospf

import "cmp"

// candidate is a router as the election sees it, with what it declares.
type candidate struct {
	id ID
	// alias is how dr and bdr name it.
	alias    ID
	priority uint8
	dr, bdr  ID
}

func (c candidate) beats(o candidate) bool {
	return cmp.Or(cmp.Compare(c.priority, o.priority), cmp.Compare(c.id, o.id)) > 0
}

// choose is steps 2 and 3 of RFC 2328 9.4.
func choose(candidates []candidate) (dr, bdr ID) {
	var declaredDR, declaredBDR, other candidate
	for _, c := range candidates {
		best := &other
		if c.dr == c.alias {
			best = &declaredDR
		} else if c.bdr == c.alias {
			best = &declaredBDR
		}
		if c.priority > 0 && c.beats(*best) {
			*best = c
		}
	}
	bdr = cmp.Or(declaredBDR.alias, other.alias)
	return cmp.Or(declaredDR.alias, bdr), bdr
}

// elect picks the Designated Router and its backup (RFC 2328 9.4).
func (i *iface) elect() {
	if i.r.Restarting() && i.dr != 0 {
		return
	}
	self := i.alias()
	candidates := []candidate{{i.r.id, self, i.config.priority(), i.dr, i.bdr}}
	for _, n := range i.neighbors {
		if n.bidirectional() {
			candidates = append(candidates, n.candidate)
		}
	}
	dr, bdr := choose(candidates)
	if (dr == self) != (i.dr == self) || (bdr == self) != (i.bdr == self) {
		candidates[0].dr, candidates[0].bdr = dr, bdr
		dr, bdr = choose(candidates)
	}
	i.setRoles(dr, bdr)
}

func (i *iface) setRoles(dr, bdr ID) {
	changed := dr != i.dr || bdr != i.bdr
	i.dr, i.bdr, i.waitAt = dr, bdr, never
	switch i.alias() {
	case dr:
		i.setState(ifDR)
	case bdr:
		i.setState(ifBackup)
	default:
		i.setState(ifDROther)
	}
	if changed {
		i.r.linksStale = true
		i.helloSoon()
		for _, n := range i.neighbors {
			n.reviewAdjacency()
		}
	}
}
