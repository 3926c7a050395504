package aodv

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"carom/control/internal/aodv/wire"
)

const (
	self, left, right, other, origin, dest wire.Addr = 1, 2, 3, 4, 8, 9

	ms = time.Millisecond
)

type sent struct {
	*wire.Message
	at  Time
	to  wire.Addr
	ttl uint8
}

// rig is one node with a recording host.
type rig struct {
	*Node
	t         *testing.T
	sent      []sent
	forwarded []wire.Addr
	dropped   map[Reason]int
	draw      float64
	placed    bool
}

func newRig(t *testing.T, c Config) *rig {
	r := &rig{t: t, dropped: map[Reason]int{}}
	r.Node = New(self, c, r, 0)
	return r
}

func (r *rig) Send(to wire.Addr, ttl uint8, m *wire.Message) {
	if m.Type != wire.RREP || to != wire.Broadcast {
		r.sent = append(r.sent, sent{m, r.now, to, ttl})
	}
}
func (r *rig) Forward(_ Packet, hop wire.Addr) { r.forwarded = append(r.forwarded, hop) }
func (r *rig) Drop(_ Packet, why Reason)       { r.dropped[why]++ }
func (r *rig) RouteChanged(Route)              {}
func (r *rig) Random() float64                 { return r.draw }
func (r *rig) Motion() (Motion, bool)          { return Motion{}, r.placed }

func (r *rig) until(t Time) {
	for r.Wake() <= t {
		r.Tick(max(r.Wake(), r.now))
	}
	r.now = t
}

func (r *rig) hear(from wire.Addr, m wire.Message) { r.Receive(r.now, from, 10, &m) }

// want checks the types of the messages, other than hellos, since the last call.
func (r *rig) want(types ...wire.Type) []sent {
	r.t.Helper()
	got := r.sent
	if r.sent = nil; !slices.EqualFunc(got, types, func(s sent, t wire.Type) bool { return s.Type == t }) {
		var names []wire.Type
		for _, s := range got {
			names = append(names, s.Type)
		}
		r.t.Fatalf("sent %v, want %v", names, types)
	}
	return got
}

func (r *rig) check(ok bool, what string) {
	r.t.Helper()
	if !ok {
		r.t.Errorf("%s; routes: %+v", what, r.routes)
	}
}

func ask(id uint32, flags wire.Flags) wire.Message {
	return wire.Message{Type: wire.RREQ, Flags: flags, ID: id, Dest: dest, Origin: origin, OriginSeq: id, Hops: 1}
}

func reply(seq uint32, hops uint8) wire.Message {
	return wire.Message{Type: wire.RREP, Dest: dest, DestSeq: seq, Origin: origin, Hops: hops, Lifetime: 6000}
}

func lost(seq uint32) wire.Message {
	return wire.Message{Type: wire.RERR, Unreachable: []wire.Unreachable{{Dest: dest, Seq: seq}}}
}

// relay is a node on an active route, with sequence number 5, from left to right.
func relay(t *testing.T, c Config, toSource, toDest uint8) *rig {
	r, m := newRig(t, c), ask(1, wire.UnknownSeq)
	m.Hops = toSource - 1
	r.hear(left, m)
	r.hear(right, reply(5, toDest-1))
	r.want(wire.RREQ, wire.RREP)
	r.Route(0, Packet{Src: origin, Dst: dest})
	return r
}

func TestExpandingRingThenFailure(t *testing.T) {
	r := newRig(t, Config{})
	for range maxWaiting + 1 {
		r.Route(0, Packet{Src: self, Dst: dest, Local: true})
	}
	r.until(21519 * ms)
	r.check(r.dropped[NotFound] == 0 && r.dropped[QueueFull] == 1, "only the packet over the bound is dropped early")
	r.until(21520 * ms)
	r.check(r.dropped[NotFound] == maxWaiting, "the queue is dropped at the end")
	ttls, times := []uint8{1, 3, 5, 7, 35, 35, 35}, []Time{0, 240, 640, 1200, 1920, 4720, 10320}
	for i, s := range r.want(slices.Repeat([]wire.Type{wire.RREQ}, 7)...) {
		if s.ttl != ttls[i] || s.at != times[i]*ms {
			t.Errorf("request %d has TTL %d at %v", i, s.ttl, s.at)
		}
	}
}

func TestRateLimits(t *testing.T) {
	r := relay(t, Config{}, 2, 2)
	for i := range wire.Addr(30) {
		r.Route(0, Packet{Src: self, Dst: 100 + i, Local: true})
		r.Route(0, Packet{Src: origin, Dst: 200 + i})
	}
	r.until(999 * ms)
	r.want(slices.Repeat([]wire.Type{wire.RREQ, wire.RERR}, 10)...)
}

func TestDuplicatesAndDestinationOnly(t *testing.T) {
	r := relay(t, Config{}, 2, 2)
	r.hear(other, ask(1, 0))
	r.want()
	second := ask(1, wire.DestinationOnly)
	second.Origin = 7
	r.hear(other, second)
	r.check(r.want(wire.RREQ)[0].DestSeq == 5, "a forwarded request carries the higher number")
	r.hear(left, ask(2, wire.Gratuitous))
	s := r.want(wire.RREP, wire.RREP)
	r.check(s[0].to == left && s[0].Dest == dest && s[1].to == right && s[1].Dest == origin, "both ends get a reply")
}

func TestLoopFreedomRules(t *testing.T) {
	r := relay(t, Config{}, 2, 3)
	via := func() wire.Addr { route, _ := r.Lookup(dest); return route.NextHop }
	r.hear(other, reply(4, 0))
	r.hear(other, reply(5, 2))
	r.hear(other, lost(9))
	r.hear(right, lost(5))
	r.check(via() == right, "stale offers and errors change nothing")
	r.hear(other, reply(5, 1))
	r.check(via() == other, "a shorter route wins")
	r.hear(dest, ask(7, wire.DestinationOnly))
	r.check(via() == dest && r.find(dest).Seq == 5, "a one-hop route keeps the number")
	r.LinkBroken(0, dest)
	r.Route(0, Packet{Src: origin, Dst: dest})
	r.Route(0, Packet{Src: origin, Dst: dest})
	r.check(via() == 0 && r.find(dest).Seq == 6, "a break raises the number once")
	r.hear(right, reply(6, 9))
	r.hear(right, lost(8))
	r.check(via() == 0 && r.find(dest).Seq == 8, "the next hop's fresher error is obeyed")
	r.check(newer(1, math.MaxUint32), "numbers wrap")
}

func TestLocalRepair(t *testing.T) {
	r := relay(t, Config{LocalRepair: true}, 2, 2)
	r.LinkBroken(0, right)
	s := r.want(wire.RREQ, wire.RERR) // the error is about the neighbour itself
	r.check(s[0].ttl == 4 && s[0].DestSeq == 6 && s[1].Unreachable[0].Dest == right, "the repair asks nearby for a fresher route")
	r.Route(0, Packet{Src: origin, Dst: dest})
	found := reply(6, 2)
	found.Origin = self
	r.hear(other, found)
	r.check(r.want(wire.RERR)[0].Flags == wire.NoDelete && slices.Equal(r.forwarded, []wire.Addr{right, other}), "a longer route is reported, and used")
	r.LinkBroken(0, other)
	r.want(wire.RREQ)
	r.until(time.Second)
	r.check(r.want(wire.RERR)[0].to == left, "a failed repair is reported to the precursor")
}

func TestSilenceIsABreak(t *testing.T) {
	r := relay(t, Config{}, 2, 2)
	r.until(2 * time.Second)
	r.want()
	r.until(silenceLimit)
	r.want(wire.RERR)
}

func TestMissingAckBlacklists(t *testing.T) {
	r := relay(t, Config{Acknowledge: true, NoHellos: true}, 2, 2)
	r.until(nextHopWait)
	r.hear(left, ask(2, wire.DestinationOnly))
	r.want()
	r.until(nextHopWait + blacklistTimeout)
	r.hear(left, ask(3, wire.DestinationOnly))
	r.want(wire.RREQ)
}

func TestWaitAfterReboot(t *testing.T) {
	r := newRig(t, Config{})
	r.quietUntil = DeletePeriod
	r.hear(left, ask(1, 0))
	r.Route(0, Packet{Src: self, Dst: dest, Local: true})
	r.want()
	r.Route(time.Second, Packet{Src: origin, Dst: dest})
	r.until(DeletePeriod)
	r.want(wire.RERR)
	r.until(DeletePeriod + time.Second)
	r.want(wire.RREQ)
}

func TestErrorOfARebootedNextHopIsObeyed(t *testing.T) {
	r := relay(t, Config{}, 2, 2)
	r.hear(other, lost(0))
	r.want()
	r.hear(right, lost(0))
	r.check(r.want(wire.RERR)[0].Unreachable[0].Seq == 6 && r.valid(dest) == nil, "the route is lost, with a raised number")
}

func TestOneWayStream(t *testing.T) {
	r := relay(t, Config{LocalRepair: true, NoHellos: true}, 2, 2)
	for r.now < 3*DeletePeriod {
		r.until(r.now + time.Second)
		r.Route(r.now, Packet{Src: origin, Dst: dest})
	}
	r.want()
	r.check(r.valid(dest) != nil && r.valid(origin) == nil && r.find(origin) != nil, "the way back expires, and its number is kept")
	r.Route(r.now, Packet{Src: dest, Dst: origin})
	r.check(r.want(wire.RREQ)[0].DestSeq == 2 && len(r.dropped) == 0, "an answer from a node that kept its way back waits for a repair")
	r.until(r.now + NetTraversalTime)
	r.Route(r.now, Packet{Src: dest, Dst: origin})
	r.want(wire.RERR)
}

func TestExtForwardsByDensity(t *testing.T) {
	r := newRig(t, Config{Variant: Ext, Density: 4, ControlFactor: 0.5})
	r.draw = 0.99
	for i := range uint32(10) {
		r.hear(20+wire.Addr(i), ask(i, 0))
	}
	r.want(wire.RREQ, wire.RREQ, wire.RREQ, wire.RREQ)
	r.draw = 0.201 // the probability is 4 * 0.5 / 10
	r.hear(20, ask(10, 0))
	r.want()
	r.draw = 0.199
	r.hear(20, ask(11, 0))
	r.want(wire.RREQ)
}

func TestRExtPicksTheLongestLivedPath(t *testing.T) {
	for placed, want := range map[bool]wire.Addr{true: right, false: left} {
		r := newRig(t, Config{Variant: RExt, Range: 250})
		r.placed = placed
		m := ask(1, 0)
		m.Dest = self
		for _, e := range []wire.Mobility{
			{Sender: left, PathExpiry: forever, Velocity: [3]int32{5000}}, // 5 s
			{Sender: right, PathExpiry: 9000, Velocity: [3]int32{1000}},   // 9 s, for an earlier link
			{Sender: other, PathExpiry: 8000},
		} {
			m.Mobility = &e
			r.hear(e.Sender, m)
		}
		r.hear(30, wire.Message{Type: wire.RREQ, ID: 1, Dest: self, Origin: origin, Mobility: &wire.Mobility{Sender: origin, PathExpiry: forever}})
		r.until(choiceWindow)
		r.check(r.want(wire.RREP)[0].to == want, "the reply takes the wrong path")
	}
}

func TestPredictedBreak(t *testing.T) {
	for _, c := range []struct {
		variant          Variant
		toSource, toDest uint8
		want             []wire.Type
	}{
		{RFC3561, 3, 2, nil}, {RD, 3, 2, []wire.Type{wire.RERR}}, {BA, 3, 2, []wire.Type{wire.RREQ}}, {BA, 2, 3, []wire.Type{wire.RERR}},
	} {
		r := relay(t, Config{Variant: c.variant, WeakSignal: -80}, c.toSource, c.toDest)
		r.Signal(0, right, -70)
		r.want()
		r.Signal(0, right, -85)
		r.Signal(0, right, -86)
		for _, s := range r.want(c.want...) {
			r.check(s.Predicted && r.valid(dest) != nil, "the route stays in use")
		}
	}
}

func TestLinkExpiryAgreesWithSteppedMotion(t *testing.T) {
	const reach, step, limit = 250, 0.001, 60
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 500 {
		var a, b Motion
		for k := range 2 + i%2 {
			a.Position[k], b.Position[k] = 250*random.Float64(), 250*random.Float64()
			a.Velocity[k], b.Velocity[k] = 80*random.Float64()-40, 80*random.Float64()-40
		}
		if i%50 == 0 {
			b.Velocity = a.Velocity
		}
		got, stepped := min(LinkExpiry(a, b, reach), limit), 0.0
		for ; stepped < limit; stepped += step {
			squared := 0.0
			for k := range 3 {
				squared += (a.Position[k] - b.Position[k]) * (a.Position[k] - b.Position[k])
				a.Position[k], b.Position[k] = a.Position[k]+a.Velocity[k]*step, b.Position[k]+b.Velocity[k]*step
			}
			if squared > reach*reach {
				break
			}
		}
		if math.Abs(got-stepped) > 2*step {
			t.Fatalf("case %d: %v s by the formula, %v s by stepping", i, got, stepped)
		}
	}
}

// FuzzNode feeds a node any messages. Its timers must stay ahead of the clock.
func FuzzNode(f *testing.F) {
	request, answer := ask(1, wire.Gratuitous), reply(5, 1)
	f.Add(uint8(2), request.Append(nil), answer.Append(nil))
	f.Fuzz(func(t *testing.T, variant uint8, first, second []byte) {
		r := relay(t, Config{Variant: Variants[int(variant)%len(Variants)], LocalRepair: true, Acknowledge: variant > 127, Density: 9}, 2, 2)
		r.placed = true
		for i, b := range [][]byte{first, second, first} {
			if m, err := wire.Decode(b); err == nil {
				r.hear(left+wire.Addr(i), *m)
			}
			r.Route(r.now, Packet{Src: self, Dst: dest, Local: true})
			r.Tick(r.now + time.Second)
			r.check(r.Deadline() > r.now && r.find(self) == nil, "a timer is overdue, or the node routes to itself")
		}
	})
}
