package aodv

import (
	"math"
	"slices"

	"carom/control/internal/aodv/wire"
)

// thins reports whether the node forwards only some requests. Without a
// position, r-ext is plain AODV.
func (n *Node) thins() bool {
	if n.Config.Variant == RExt {
		_, placed := n.host.Motion()
		return placed
	}
	return n.Config.Variant == Ext
}

// winsDraw decides whether to forward a request (Windianto et al., figure 1).
func (n *Node) winsDraw() bool {
	if !n.thins() {
		return true
	}
	density := float64(len(n.Neighbors()))
	return density <= n.Config.Density || n.host.Random() < n.Config.Density*n.Config.ControlFactor/density
}

// Motion is a position in metres and a velocity in metres a second, in any
// Cartesian frame that all nodes share.
type Motion struct{ Position, Velocity [3]float64 }

// LinkExpiry returns for how many seconds two nodes that keep their velocities
// stay within reach of each other. In the plane it is equation 1 of Windianto et al.
func LinkExpiry(a, b Motion, reach float64) float64 {
	var pp, pv, vv float64
	for i := range 3 {
		p, v := a.Position[i]-b.Position[i], a.Velocity[i]-b.Velocity[i]
		pp, pv, vv = pp+p*p, pv+p*v, vv+v*v
	}
	switch {
	case pp > reach*reach:
		return 0
	case vv == 0:
		return math.Inf(1)
	}
	return (-pv + math.Sqrt(pv*pv+vv*(reach*reach-pp))) / vv
}

const (
	forever     = math.MaxUint32 // as a path's expiry
	centimetres = 100
)

// mobility returns the extension for a request, or nil if this node cannot give one.
func (n *Node) mobility(pathExpiry uint32) *wire.Mobility {
	if n.Config.Variant != RExt {
		return nil
	}
	own, ok := n.host.Motion()
	if !ok {
		return nil
	}
	e := &wire.Mobility{Sender: n.self, PathExpiry: pathExpiry}
	for i := range 3 {
		e.Position[i], e.Velocity[i] = int32(math.Round(own.Position[i]*centimetres)), int32(math.Round(own.Velocity[i]*centimetres))
	}
	return e
}

// pathExpiry returns the milliseconds left to the path by which a request came (equation 4).
func (n *Node) pathExpiry(from wire.Addr, m *wire.Message) (uint32, bool) {
	e := m.Mobility
	if n.Config.Variant != RExt || e == nil || e.Sender != from {
		return 0, false
	}
	own, ok := n.host.Motion()
	var other Motion
	for i := range 3 {
		other.Position[i], other.Velocity[i] = float64(e.Position[i])/centimetres, float64(e.Velocity[i])/centimetres
	}
	return uint32(min(float64(e.PathExpiry), 1000*LinkExpiry(own, other, n.Config.Range))), ok
}

// choice is the best copy so far of a request for this node (equation 5).
type choice struct {
	origin, via wire.Addr
	id, expiry  uint32
	deadline    Time
}

func (n *Node) beginChoice(from wire.Addr, m *wire.Message) bool {
	expiry, ok := n.pathExpiry(from, m)
	if !ok || len(n.choices) >= maxDiscoveries || n.Config.Without == RuleCollect {
		return false
	}
	n.choices = append(n.choices, choice{m.Origin, from, m.ID, expiry, n.at(n.now + choiceWindow)})
	return true
}

func (n *Node) compareCopy(from wire.Addr, m *wire.Message) {
	for i := range n.choices {
		if c := &n.choices[i]; c.origin == m.Origin && c.id == m.ID {
			if expiry, ok := n.pathExpiry(from, m); ok && expiry > c.expiry && n.Config.Without != RuleLongestLived {
				c.via, c.expiry = from, expiry
			}
		}
	}
}

func (n *Node) answerChoices() {
	for len(n.choices) > 0 && n.choices[0].deadline <= n.now {
		c := n.choices[0]
		n.choices = slices.Delete(n.choices, 0, 1)
		n.seq++ // so that the chosen path displaces shorter ones
		n.answer(c.via, c.origin)
	}
}

// Signal reports a neighbour's signal strength in dBm. A break is predicted
// when the signal is weak and was last seen to fall.
func (n *Node) Signal(now Time, addr wire.Addr, dBm float64) {
	n.now = now
	if !n.Config.Variant.Predicts() {
		return
	}
	p := n.neighbor(addr)
	if p == nil {
		return
	}
	p.fading = p.signalUntil <= now || dBm < p.signal || dBm == p.signal && p.fading
	p.signal, p.signalUntil = dBm, n.at(now+SignalLifetime)
	if !p.fading || !n.weak(p) || p.expectedUntil <= now {
		return
	}
	for i := range n.routes {
		if r := &n.routes[i]; r.Valid && r.NextHop == addr {
			n.avoidBreak(r)
		}
	}
}

func (n *Node) weak(p *neighbor) bool {
	return n.Config.Variant.Predicts() && p.signalUntil > n.now && p.signal < n.Config.WeakSignal
}

// avoidBreak acts on a route whose next hop fades (Suzanti and Pulungan, section 2.3).
func (n *Node) avoidBreak(r *Route) {
	if r.warnedUntil > n.now || max(r.sourceUntil, r.transitUntil) <= n.now {
		return
	}
	r.warnedUntil = n.now + NetTraversalTime
	if r.transitUntil > n.now && (n.Config.Variant != BA || r.Hops >= r.sourceHops || !n.repair(r, true)) {
		n.warn(r, true)
	}
	n.replace(r)
}

// replace looks for a new route while the old one still carries this node's data.
func (n *Node) replace(r *Route) {
	if r.sourceUntil > n.now {
		n.discover(discovery{dest: r.Dest, ttl: n.firstTTL(r.Dest), predicted: true, oldSeq: r.Seq})
	}
}
