package ospf

import (
	"time"

	"carom/control/internal/ospf/wire"
)

// Helping a neighbour through a graceful restart (RFC 3623 section 3, RFC 5187).

func (n *neighbor) helped() bool { return n.graceEnd != 0 }

// adjacent reports whether our LSAs list the neighbour.
func (n *neighbor) adjacent() bool { return n.state == nbrFull || n.helped() && n.wasFull }

// bidirectional reports whether the neighbour counts as hearing us.
func (n *neighbor) bidirectional() bool { return n.state >= nbrTwoWay || n.helped() }

// expiry is when the neighbour's time runs out.
func (n *neighbor) expiry() instant {
	if n.helped() {
		return n.graceEnd
	}
	return n.deadAt
}

// receiveGrace takes a new instance of another router's grace-LSA.
func (i *iface) receiveGrace(e *entry) {
	g := wire.DecodeGrace(e.Body)
	n := i.neighbor(e.Router, g.Addr)
	left := min(time.Duration(g.Seconds)*time.Second, maxGrace) - time.Duration(e.Age)*time.Second
	switch {
	case n == nil || n.id != e.Router:
	case !e.live() || left <= 0:
		n.stopHelping("it has finished")
	case n.helped():
		n.graceEnd = i.r.now + left
	// Routes across a broadcast network need a neighbour that is only 2-Way, too.
	case i.r.config.helps() && (n.state == nbrFull || n.state == nbrTwoWay) && !i.r.Restarting() && !n.missesChange():
		n.graceEnd, n.wasFull = i.r.now+left, n.state == nbrFull
		i.r.log.Info("OSPF neighbor restarts gracefully", "interface", i.name, "neighbor", n.id.String(), "within", left)
	}
}

// missesChange reports whether the neighbour has yet to acknowledge a change of the topology.
func (n *neighbor) missesChange() bool {
	for _, r := range n.unacked {
		if r.entry.reroutes {
			return true
		}
	}
	return false
}

func (n *neighbor) stopHelping(reason string) {
	if n.helped() {
		n.graceEnd, n.i.electionDue, n.r.linksStale = 0, true, true
		n.r.log.Info("OSPF neighbor's graceful restart ended", "interface", n.i.name, "neighbor", n.id.String(), "state", n.state.String(), "reason", reason)
	}
}
