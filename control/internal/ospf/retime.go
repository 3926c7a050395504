package ospf

import (
	"slices"
	"time"
)

// A reload applies to the timers that are running, not only to later ones.

// retime follows a change of the [ospf] table from old.
func (r *Router) retime(old GlobalConfig) {
	if r.phase == starting && r.config.StubRouter.startup() == 0 {
		r.phaseEnd = r.now
	} else if r.phase == starting {
		postpone(&r.phaseEnd, r.config.StubRouter.startup()-old.StubRouter.startup())
	}
	if r.config.SPF != old.SPF {
		r.hold = min(r.hold, r.config.SPF.hold())
		if r.spfAt > r.now {
			r.spfAt = never
			r.scheduleSPF()
		}
	}
	for db := range r.databases {
		db.originateAt = r.now // those held back by lsa_interval
	}
}

func postpone(timer *instant, by time.Duration) {
	if *timer != never {
		*timer += by
	}
}

// retime follows a change of an interface's settings from old.
func (i *iface) retime(old InterfaceConfig) {
	if i.state == ifWaiting {
		if i.waitAt = i.upAt + i.config.dead(); i.config.priority() == 0 {
			i.waitAt = i.r.now
		}
	}
	dead, retransmit := i.config.dead()-old.dead(), i.config.retransmit()-old.retransmit()
	for _, n := range i.neighbors {
		// A shorter interval counts from now: the neighbour's last Hello was timely by the old one.
		n.deadAt = min(n.deadAt+max(dead, 0), i.r.now+i.config.dead())
		if retransmit == 0 {
			continue
		}
		postpone(&n.describeAt, retransmit)
		postpone(&n.requestAt, retransmit)
		n.regular = slices.DeleteFunc(n.regular, func(r retransmission) bool { return n.unacked[r.entry.Key] != r })
		for at := range n.regular {
			r := &n.regular[at]
			r.at += retransmit
			n.unacked[r.entry.Key] = *r
		}
	}
}
