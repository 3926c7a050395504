package ospf

import (
	"net/netip"
	"time"
)

// Adjacent is a neighbour that hears us.
type Adjacent struct {
	Interface    string
	Addr, Source netip.Addr
}

// Adjacents lists the neighbours whose paths are worth watching (RFC 5882 4.1).
func (r *Router) Adjacents() (list []Adjacent) {
	for _, i := range r.ifaces {
		for _, n := range i.neighbors {
			if n.bidirectional() {
				list = append(list, Adjacent{i.name, n.addr, i.addr()})
			}
		}
	}
	return list
}

// PathFailed drops a neighbour without waiting for the dead interval. It spares one that restarts,
// unless that one's BFD is independent of its control plane (RFC 5882 4.3).
func (r *Router) PathFailed(now time.Time, name string, addr netip.Addr, independent bool) {
	r.setTime(now)
	if i := r.byName[name]; i != nil {
		for _, n := range i.neighbors {
			if n.addr == addr && (independent || !n.helped()) {
				n.setState(nbrDown, "BFD found the path to have failed")
			}
		}
		i.expire()
	}
}
