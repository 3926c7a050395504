package verify

import (
	"cmp"
	"encoding/binary"
	"hash/maphash"
	"slices"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

// links has a bit for each pair of nodes.
type links uint16

func link(a, b int) links { return 1 << (max(a, b)*(max(a, b)-1)/2 + min(a, b)) }

func (l links) joins(a, b int) bool { return a != b && l&link(a, b) != 0 }

func (l links) connects(a, b int) bool {
	reached := []int{a}
	for i := 0; i < len(reached); i++ {
		for n := range MaxNodes {
			if l.joins(reached[i], n) && !slices.Contains(reached, n) {
				reached = append(reached, n)
			}
		}
	}
	return slices.Contains(reached, b)
}

// transit is a message, or else a data packet, on its way over a link.
type transit struct {
	from, to int
	ttl      uint8
	message  *wire.Message
	packet   aodv.Packet
	due      aodv.Time
}

// duty is what the protocol owes to one packet.
type duty struct {
	source int
	since  aodv.Time
	// route and delivery are still owed.
	route, delivery bool
}

// state is the whole network. Nodes and slices are shared until they change.
type state struct {
	now     aodv.Time
	links   links
	fading  links
	nodes   [MaxNodes]*aodv.Node
	digests [MaxNodes]digest     // of the nodes; zero if out of date
	flight  []transit            // by link, then oldest first
	duties  [maxPackets + 1]duty // the last stays empty, for the stream and the probe
	packets int
	changes int
	delays  int
	reboots int
	// streamAt is when the stream's next packet is due.
	streamAt aodv.Time
	// forgetful is the set of nodes that may probe now, and probeEnd, once one
	// has, when the run ends.
	forgetful uint8
	probeEnd  aodv.Time
}

const (
	// streamInterval is just short enough to keep routes alive.
	streamInterval = aodv.ActiveRouteTimeout - 500*time.Millisecond
	// probeTime covers the requests with TTLs 1 and 3, and their answers.
	probeTime = 500 * time.Millisecond
)

type digest [2]uint64

type verb uint8

const (
	deliver verb = iota // flight[a]
	fire                // a's timers
	wait
	stream // its next packet
	inject // a packet at a
	fade   // the link from a to b
	toggle
	reboot // of a
	probe  // from a to b
)

// action is one step. lose makes a node lose its random draw.
type action struct {
	verb verb
	a, b int8
	lose bool
}

// model applies actions to states. It is the aodv.Host of every node.
type model struct {
	Options
	seeds   [2]maphash.Seed
	scratch []byte

	// These describe the step under way.
	s      *state
	at     int
	lose   bool
	drew   bool
	failed []transit
	broken [properties]bool
	met    [properties]bool // for the first packet
	story  *story           // nil except when a counterexample is retold
}

func addr(node int) wire.Addr { return wire.Addr(node + 1) }

func (m *model) boot(node int, quietUntil aodv.Time) *aodv.Node {
	config := aodv.Config{
		Variant: m.Variant, LocalRepair: true, NoHellos: !m.Hellos, Without: m.Without, Density: 1, ControlFactor: 1, Range: 250,
	}
	return aodv.New(addr(node), config, m, quietUntil)
}

func (m *model) start(l links) *state {
	s := &state{links: l, streamAt: aodv.Never}
	if m.Stream > 0 {
		s.streamAt = streamInterval
	}
	for i := range m.Nodes {
		s.nodes[i] = m.boot(i, 0)
	}
	return m.apply(s, action{verb: inject})
}

// next returns when time must stop: at a timer, or where a message or a duty falls due.
func (m *model) next(s *state) (t aodv.Time, owed bool) {
	t = s.streamAt
	for _, n := range s.nodes[:m.Nodes] {
		if t = min(t, n.Deadline()); n.QuietUntil() > s.now {
			t = min(t, n.QuietUntil())
		}
	}
	for _, f := range s.flight {
		t = min(t, f.due)
	}
	for _, d := range s.duties {
		if d.route {
			t, owed = min(t, d.since+aodv.NetTraversalTime+time.Millisecond), true
		}
		if d.delivery {
			t, owed = min(t, d.since+aodv.ActiveRouteTimeout+time.Millisecond), true
		}
	}
	return t, owed
}

// actions appends all that can happen in a state to an empty list.
func (m *model) actions(list []action, s *state) []action {
	for i, f := range s.flight {
		if i == 0 || s.flight[i-1].from != f.from || s.flight[i-1].to != f.to {
			list = append(list, action{verb: deliver, a: int8(i)})
		}
	}
	for i, n := range s.nodes[:m.Nodes] {
		if n.Deadline() <= s.now {
			list = append(list, action{verb: fire, a: int8(i)})
		}
	}
	if s.streamAt <= s.now {
		list = append(list, action{verb: stream})
	}
	t, owed := m.next(s)
	if t > s.now && (t <= cmp.Or(s.probeEnd, m.Horizon+m.Stream) || owed) && (len(s.flight) == 0 || s.delays < m.Delays) {
		list = append(list, action{verb: wait})
	}
	switch {
	case s.now <= m.Horizon:
		return m.disturbances(list, s)
	case m.Stream == 0 || owed || s.probeEnd != 0:
		return list
	}
	list = list[:min(len(list), 1)]
	for a := range m.Nodes {
		for b := range m.Nodes {
			if _, known := s.nodes[a].Lookup(addr(b)); s.forgetful>>a&1 != 0 && a != b && !known && t > s.now && len(s.flight) == 0 {
				list = append(list, action{verb: probe, a: int8(a), b: int8(b)})
			}
		}
	}
	return list
}

// disturbances appends the new packets, link changes and reboots that the bounds still allow.
func (m *model) disturbances(list []action, s *state) []action {
	for a := range m.Nodes {
		if s.reboots < m.Reboots {
			list = append(list, action{verb: reboot, a: int8(a)})
		}
		if s.packets < m.Packets && a != m.Nodes-1 {
			list = append(list, action{verb: inject, a: int8(a)})
		}
		for b := 0; b < a && s.changes < m.Changes; b++ {
			switch {
			case s.fading != 0 && !s.fading.joins(a, b):
			case s.fading == 0 && s.links.joins(a, b) && m.Variant.Predicts():
				list = append(list, action{verb: fade, a: int8(b), b: int8(a)})
			default:
				list = append(list, action{verb: toggle, a: int8(b), b: int8(a)})
			}
		}
	}
	return list
}

// on runs an event at a node, and then the link layer's reports of failed unicasts.
func (m *model) on(node int, event func(*aodv.Node)) {
	s := m.s
	n := s.nodes[node].Clone()
	m.at, s.nodes[node], s.digests[node] = node, n, digest{}
	for event(n); len(m.failed) > 0; {
		f := m.failed[0]
		m.failed = m.failed[1:]
		n.LinkBroken(s.now, addr(f.to))
		if f.message == nil {
			n.Route(s.now, f.packet)
		}
	}
}

func (m *model) apply(old *state, act action) *state {
	s, a, b, dest := new(*old), int(act.a), int(act.b), m.Nodes-1
	s.flight = slices.Clone(s.flight)
	m.s, m.lose, m.drew, m.broken, m.met = s, act.lose, false, [properties]bool{}, [properties]bool{}
	m.story.step(m, act)
	switch act.verb {
	case deliver:
		f := s.flight[a]
		s.flight = slices.Delete(s.flight, a, a+1)
		m.on(f.to, func(n *aodv.Node) { m.arrive(n, f) })
	case fire:
		if m.on(a, func(n *aodv.Node) { n.Tick(s.now) }); len(s.nodes[a].Routes()) < len(old.nodes[a].Routes()) {
			m.story.effect("%s deletes an invalid route", m.name(addr(a)))
			s.forgetful |= 1 << a
		}
	case wait:
		if len(s.flight) > 0 {
			s.delays++
		}
		s.now, _ = m.next(s)
		s.digests, s.forgetful = [MaxNodes]digest{}, 0
		for i, n := range s.nodes[:m.Nodes] {
			if n.QuietUntil() == s.now {
				s.forgetful |= 1 << i
			}
		}
	case stream:
		s.streamAt += streamInterval
		m.originate(0, dest, maxPackets)
	case probe:
		s.probeEnd = s.now + probeTime
		m.originate(a, b, maxPackets)
	case reboot:
		// Nothing is owed any more, for the node may be the only way.
		s.nodes[a], s.digests[a], s.duties = m.boot(a, s.now+aodv.DeletePeriod), digest{}, [len(s.duties)]duty{}
		s.reboots++
	case inject:
		reachable := s.links.connects(a, dest) && s.reboots == 0
		s.duties[s.packets] = duty{a, s.now, reachable, reachable}
		s.packets++
		m.originate(a, dest, s.packets-1)
	case fade:
		s.fading = link(a, b)
		m.on(a, func(n *aodv.Node) { n.Signal(s.now, addr(b), -1) })
		m.on(b, func(n *aodv.Node) { n.Signal(s.now, addr(a), -1) })
	case toggle:
		s.links, s.fading, s.changes = s.links^link(a, b), 0, s.changes+1
		for i, d := range s.duties {
			if !s.links.connects(d.source, dest) {
				s.duties[i] = duty{} // nothing is owed across a partition
			}
		}
	}
	m.judge()
	return s
}

func (m *model) originate(from, to, id int) {
	m.on(from, func(n *aodv.Node) { n.Route(m.s.now, aodv.Packet{Src: addr(from), Dst: addr(to), Local: true, ID: id}) })
}

func (m *model) arrive(n *aodv.Node, f transit) {
	switch p := f.packet; {
	case f.message != nil:
		n.Receive(m.s.now, addr(f.from), f.ttl, f.message)
	case p.Dst == addr(f.to):
		n.Used(m.s.now, p.Src, p.Dst)
		d := &m.s.duties[p.ID]
		m.met[delivery], d.delivery = d.delivery && p.ID == 0, false
	default:
		p.Local = false
		n.Route(m.s.now, p)
	}
}

func (m *model) digest(s *state) digest {
	sum := func(b []byte) digest { return digest{maphash.Bytes(m.seeds[0], b), maphash.Bytes(m.seeds[1], b)} }
	b := m.scratch
	for i, n := range s.nodes[:m.Nodes] {
		if s.digests[i] == (digest{}) {
			b = n.AppendState(b[:0], s.now)
			s.digests[i] = sum(b)
		}
	}
	b = b[:0]
	put := func(v uint64) { b = binary.LittleEndian.AppendUint64(b, v) }
	for _, d := range s.digests[:m.Nodes] {
		put(d[0])
		put(d[1])
	}
	put(uint64(s.now))
	put(uint64(s.links)<<16 | uint64(s.fading))
	put(uint64(s.streamAt))
	put(uint64(s.probeEnd))
	b = append(b, byte(s.packets), byte(s.changes), byte(s.delays), byte(s.reboots), s.forgetful)
	for _, d := range s.duties {
		for _, owed := range [...]bool{d.route, d.delivery} {
			if b = append(b, 0); owed {
				b[len(b)-1] = byte(1 + d.source)
				put(uint64(d.since))
			}
		}
	}
	for _, f := range s.flight {
		b = append(b, 0xff, byte(f.from), byte(f.to), f.ttl, byte(f.packet.ID), byte(f.packet.Src), byte(f.packet.Dst))
		if put(uint64(f.due)); f.message != nil {
			b = f.message.Append(b)
		}
	}
	m.scratch = b
	return sum(b)
}
