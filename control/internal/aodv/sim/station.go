package sim

import (
	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

// station is a node with its radio and its motion. It is the node's aodv.Host.
type station struct {
	radio
	world *world
	addr  wire.Addr
	node  *aodv.Node
	track track // from the current leg on
	timer aodv.Time
	// started is false until the first timer, which is drawn at random.
	started bool
}

func (s *station) leg(t float64) *leg {
	for len(s.track) > 1 && s.track[1].start <= t {
		s.track = s.track[1:]
	}
	return &s.track[0]
}

func (s *station) arm() {
	if wake := max(s.node.Wake(), s.world.now); wake < s.timer && s.started {
		s.timer = wake
		s.world.schedule(event{at: wake, kind: timer, station: s})
	}
}

func (s *station) receive(from wire.Addr, f frame) {
	w := s.world
	if w.Variant.Predicts() {
		s.node.Signal(w.now, from, w.signal(s.squared))
	}
	switch p := f.packet; {
	case f.message != nil:
		s.node.Receive(w.now, from, f.ttl, f.message)
	case p.Dst == s.addr:
		w.result.Delivered++
		w.result.Delay += w.now - w.sentAt[p.ID]
		s.node.Used(w.now, p.Src, p.Dst)
	default:
		p.Local = false
		s.node.Route(w.now, p)
	}
	s.arm()
}

// linkFailed is the link layer's report, with the frames that waited for the neighbour.
func (s *station) linkFailed(frames []frame) {
	s.node.LinkBroken(s.world.now, frames[0].to)
	for _, f := range frames {
		if f.message == nil {
			s.node.Route(s.world.now, f.packet)
		}
	}
}

func (s *station) Send(to wire.Addr, ttl uint8, m *wire.Message) {
	w := s.world
	w.scratch = m.Append(w.scratch[:0])
	f := frame{to: to, ttl: ttl, message: m, bytes: len(w.scratch)}
	if to == wire.Broadcast {
		w.schedule(event{at: w.now + aodv.Time(w.channel.Int64N(int64(jitter))), kind: jittered, station: s, frame: &f})
	} else {
		s.enqueue(f)
	}
}

func (s *station) Forward(p aodv.Packet, nextHop wire.Addr) {
	s.enqueue(frame{to: nextHop, packet: p, bytes: s.world.PacketBytes})
}

// Drop counts nothing: whatever is not delivered counts as dropped.
func (s *station) Drop(aodv.Packet, aodv.Reason) {}

// RouteChanged follows a new route, to see whether it comes back.
func (s *station) RouteChanged(r aodv.Route) {
	for hops, ok := 0, r.Valid; ok && hops < len(s.world.stations); hops++ {
		if r.NextHop == s.addr {
			s.world.result.Loops++
			return
		}
		r, ok = s.world.stations[r.NextHop-1].node.Lookup(r.Dest)
	}
}

func (s *station) Random() float64 { return s.world.draws.Float64() }

func (s *station) Motion() (aodv.Motion, bool) {
	t := s.world.now.Seconds()
	l := s.leg(t)
	x, y := l.at(t)
	return aodv.Motion{Position: [3]float64{x, y}, Velocity: [3]float64{l.vx, l.vy}}, true
}
