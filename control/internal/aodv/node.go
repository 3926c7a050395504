package aodv

import (
	"slices"
	"time"

	"carom/control/internal/aodv/wire"
)

// Node is one AODV router. Times passed to it must not go backwards.
type Node struct {
	Config Config
	host   Host
	self   wire.Addr
	now    Time
	wake   Time // no later than the first deadline

	seq, requestID uint32
	routes         []Route    // by destination
	neighbors      []neighbor // by address
	requests       []request  // oldest first
	discoveries    []discovery
	choices        []choice

	requestLimit, errorLimit limiter
	quietUntil               Time // the wait after a reboot
	activeUntil              Time // on a route that carries data
	nextHello                Time
}

// New returns a node that stays quiet until a time (section 6.13), which may be 0.
func New(self wire.Addr, c Config, host Host, quietUntil Time) *Node {
	return &Node{Config: c, host: host, self: self, quietUntil: quietUntil}
}

// Seq returns the node's own sequence number.
func (n *Node) Seq() uint32 { return n.seq }

// QuietUntil returns the end of the wait after a reboot.
func (n *Node) QuietUntil() Time { return n.quietUntil }

func (n *Node) quiet() bool { return n.now < n.quietUntil }

// at notes a deadline, and returns it.
func (n *Node) at(t Time) Time {
	n.wake = min(n.wake, t)
	return t
}

// Wake returns when to call Tick. It is cheap, and may be early.
func (n *Node) Wake() Time { return n.wake }

// Deadline returns exactly when the first timer is due.
func (n *Node) Deadline() Time {
	first := n.helloDue()
	for i := range n.routes {
		first = min(first, n.routes[i].Expires)
	}
	for i := range n.neighbors {
		first = min(first, n.neighbors[i].deadline())
	}
	for i := range n.discoveries {
		first = min(first, n.discoveries[i].deadline)
	}
	for i := range n.choices {
		first = min(first, n.choices[i].deadline)
	}
	return first
}

// Tick runs the timers that are due.
func (n *Node) Tick(now Time) {
	n.now = now
	n.expireNeighbors()
	n.expireRoutes()
	n.answerChoices()
	n.retryDiscoveries()
	n.sayHello()
	n.wake = n.Deadline()
}

// Receive handles a message from a neighbour. ttl is that of its IP header.
func (n *Node) Receive(now Time, from wire.Addr, ttl uint8, m *wire.Message) {
	n.now = now
	if from == n.self || m.Hops == 255 {
		return
	}
	if m.Type == wire.RERR {
		// This is no sign of life: a rebooted node sends nothing else, and its
		// neighbours must give up their routes through it.
		n.receiveError(from, m)
		return
	}
	peer := n.neighbor(from)
	if peer == nil || m.Type == wire.RREQ && now < peer.blacklistedUntil {
		return
	}
	peer.heardUntil = n.at(now + silenceLimit)
	if n.quiet() && n.Config.Without != RuleReboot {
		// Section 6.13 learns routes meanwhile, but the sender's own may lead through us.
		n.catchUp(m)
		return
	}
	switch m.Type {
	case wire.RREQ:
		if !m.Predicted || !n.weak(peer) {
			n.receiveRequest(from, ttl, m)
		}
	case wire.RREP:
		n.receiveReply(from, m)
	case wire.RREPAck:
		peer.ackDue, peer.blacklistedUntil = 0, 0
	}
	n.finishDiscoveries()
}

// Route delivers, forwards, queues or drops a data packet.
func (n *Node) Route(now Time, p Packet) {
	n.now = now
	r := n.find(p.Dst)
	// A source of which AODV has never heard uses this node as its gateway.
	local := p.Local || !n.quiet() && n.find(p.Src) == nil
	switch {
	case n.quiet() && !local:
		n.quietUntil = now + DeletePeriod
		n.refuse(p, r)
	case r != nil && r.Valid && !n.quiet():
		n.host.Forward(p, r.NextHop)
		n.Used(now, p.Src, p.Dst)
	case local || n.discovery(p.Dst) != nil || n.revive(r):
		n.hold(p)
	default:
		n.refuse(p, r)
	}
}

// Used reports data that was sent, forwarded or received, which keeps the route
// to its destination alive.
//
// Section 6.2 refreshes the route to the source as well. But the data need not
// have come that way, so the route could outlive the entries further along it,
// and be offered back to a node that has forgotten its number.
func (n *Node) Used(now Time, src, dst wire.Addr) {
	n.now = now
	until := now + ActiveRouteTimeout
	n.remember(src)
	back, r := n.valid(src), n.valid(dst)
	if back == nil && r == nil && dst != n.self {
		return
	}
	n.activeUntil = until
	n.at(n.helloDue())
	for _, used := range [...]*Route{back, r} {
		if used == nil {
			continue
		}
		if used == r || n.Config.Without == RuleReverse {
			used.Expires = max(used.Expires, until)
		}
		if hop := n.valid(used.NextHop); hop != nil && hop.NextHop == hop.Dest {
			hop.Expires = max(hop.Expires, until)
		}
	}
	if r == nil {
		return
	}
	if known := n.find(src); known == nil {
		r.sourceUntil = until
	} else {
		r.transitUntil, r.sourceHops = until, known.Hops
		if back != nil {
			r.addPrecursor(back.NextHop)
		}
	}
	if peer := n.expect(r.NextHop); peer != nil && peer.fading && n.weak(peer) {
		n.avoidBreak(r)
	}
}

func (n *Node) broadcast(ttl uint8, m *wire.Message) {
	if m.Type != wire.RERR {
		n.nextHello = n.now + helloInterval
	}
	n.host.Send(wire.Broadcast, ttl, m)
}

// limiter holds the times at which recent messages stop counting.
type limiter []Time

func (l *limiter) allow(now Time) bool {
	*l = slices.DeleteFunc(*l, func(t Time) bool { return t <= now })
	if len(*l) >= rateLimit {
		return false
	}
	*l = append(*l, now+time.Second)
	return true
}
