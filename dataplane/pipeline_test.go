package dataplane

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	"carom/fib"
	"carom/fib/direct"
	"carom/internal/traffic/checksum"
)

var addr = netip.MustParseAddr

// The ports of testState, by position.
const edge, core = 0, 1

// testState has a route of every kind, each for 10.N.0.0/16 and 2001:db8:N::/48.
func testState(t testing.TB) *State {
	table, err := direct.New(fib.Options{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	a, b, back := NextHop{2, addr("198.18.2.2")}, NextHop{3, addr("198.18.3.2")}, NextHop{1, addr("198.18.1.2")}
	s := &State{Table: table, ICMPRate: 1 << 30, Neighbors: map[NextHop]MAC{
		a: {2}, b: {3}, back: {1}, {2, addr("10.4.0.1")}: {4}, {2, addr("2001:db8:4::1")}: {6},
	}}
	s.Groups = []Group{
		{}, {NextHops: []NextHop{back}}, {NextHops: []NextHop{a}, Transit: true}, {NextHops: []NextHop{a, b}, Transit: true},
		{NextHops: []NextHop{{Ifindex: 2}}}, {NextHops: []NextHop{b}}, {NextHops: []NextHop{{2, addr("198.18.2.99")}}},
		{Action: Blackhole}, {Action: Unreachable}, {Action: Punt}, {NextHops: []NextHop{{9, addr("198.18.9.2")}}}, {NextHops: []NextHop{a}, Watched: true},
	}
	for id := 1; id < len(s.Groups); id++ {
		for _, text := range []string{"10.%d.0.0/16", "2001:db8:%d::/48"} {
			if err := table.Insert(netip.MustParsePrefix(fmt.Sprintf(text, id)), fib.Group(id)); err != nil {
				t.Fatal(err)
			}
		}
	}
	for i, mtu := range []int{1500, 1500, 1300} {
		s.Ports = append(s.Ports, Port{Name: fmt.Sprint("p", i), Index: i + 1, Up: true, MTU: mtu, Offloaded: i == edge, Addrs: []netip.Prefix{
			netip.MustParsePrefix(fmt.Sprintf("198.18.%d.1/24", i+1)), netip.MustParsePrefix(fmt.Sprintf("2001:db8:f%d::1/64", i+1)),
		}})
	}
	return s
}

// withFabric makes a state the router self of two, which bounces half its traffic off the other.
func withFabric(s *State, self int, sourceRoute bool) *State {
	routers := []netip.Addr{addr("198.18.255.1"), addr("198.18.255.2")}
	area := Area{Ports: []int{2, 3}, Buckets: &[Buckets]uint16{}, Intermediates: []Intermediate{
		{Address: routers[self]}, {Address: routers[1-self], NextHops: s.Groups[2].NextHops},
	}}
	for i := range area.Buckets {
		area.Buckets[i] = uint16(i % 2)
	}
	changed := *s
	changed.Fabric = &Fabric{Address: routers[self], Routers: routers, SourceRoute: sourceRoute, Edges: []int{1}, Areas: []Area{area}}
	return &changed
}

// rig is a pipeline on a clock of its own, which keeps what is sent.
type rig struct {
	*Loopback
	t    testing.TB
	now  time.Duration
	sent [][]byte
}

func newRig(t testing.TB, s *State) *rig {
	loop, err := NewLoopback(s, &fib.Readers{}, 0, 1024)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(loop.Close)
	r := &rig{Loopback: loop, t: t}
	loop.p.now = func() time.Duration { return r.now }
	loop.Sent = func(_ string, frame []byte) { r.sent = append(r.sent, slices.Clone(frame)) }
	return r
}

// pass returns the frames that come out, and checks that no frame or packet is unaccounted for.
func (r *rig) pass(port int, frames ...[]byte) [][]byte {
	r.t.Helper()
	r.sent = nil
	if _, err := r.Receive(port, frames); err != nil {
		r.t.Fatal(err)
	}
	c := r.Counters()
	accounted := c.Forwarded + c.Held + c.Events["punted"] + c.Events["tunnel_error_relayed"]
	for _, n := range c.Drops {
		accounted += n
	}
	if free := len(r.p.frames.free) + len(r.p.frames.depot); free != len(r.p.frames.lentTo) || accounted != c.Received {
		r.t.Fatalf("%d frames are free, and %d packets accounted for: %+v", free, accounted, c)
	}
	return r.sent
}

// udp returns a frame with a valid UDP datagram. edit may change the IP header.
func udp(from, to netip.Addr, port uint16, size int, edit func(ip []byte)) []byte {
	frame := make([]byte, ethLen, 128+size)
	if from.Is4() {
		frame = append(frame, 0x45, 0, 0, 0, 0, 0, 0, 0, 64, protoUDP, 0, 0)
		be.PutUint16(frame[16:], uint16(ipv4Len+8+size))
		frame[12] = 8
	} else {
		frame = append(frame, 0x60, 0, 0, 0, 0, 0, protoUDP, 64)
		be.PutUint16(frame[18:], uint16(8+size))
		be.PutUint16(frame[12:], etherIPv6)
	}
	addrs := append(from.AsSlice(), to.AsSlice()...)
	datagram := append(be.AppendUint32(be.AppendUint32(nil, uint32(port)<<16|9), uint32(8+size)<<16), bytes.Repeat([]byte{byte(port)}, size)...)
	checksum.Set(datagram, 6, checksum.Pseudo(addrs, protoUDP, len(datagram)))
	if frame = slices.Concat(frame, addrs, datagram); edit != nil {
		edit(frame[ethLen:])
	}
	if from.Is4() {
		checksum.Set(frame[ethLen:][:min(max(headerLen4(frame[ethLen:]), ipv4Len), len(frame)-ethLen)], 10, 0)
	}
	return frame
}

func randomFrame(rng *rand.Rand) []byte {
	from, to := addr("10.1.0.7"), addr(fmt.Sprintf("10.%d.0.%d", rng.IntN(13), 1+rng.IntN(2)))
	switch rng.IntN(8) {
	case 0, 1, 2:
		from, to = addr("2001:db8:1::7"), addr(fmt.Sprintf("2001:db8:%d::%d", rng.IntN(13), 1+rng.IntN(2)))
	case 3:
		from, to = addr("198.18.255.2"), addr("198.18.255.1")
	}
	frame := udp(from, to, uint16(rng.Uint32()), []int{0, 18, 40, 1260, 1440, 1472}[rng.IntN(6)], func(ip []byte) {
		for range max(rng.IntN(6)-2, 0) {
			ip[rng.IntN(min(len(ip), 48))] = []byte{0, 1, 2, 7, 0x20, 0x40, 0x46, 0x48, 43, 68, 127, 131, 0xfe, 0xff, byte(rng.Uint32())}[rng.IntN(15)]
		}
	})
	if rng.IntN(20) == 0 {
		return frame[:rng.IntN(len(frame))]
	}
	return frame
}

// comparison sends the same frames through the fast path and the slow one.
type comparison struct{ fast, slow []*rig }

func newComparison(t testing.TB) (c comparison) {
	plain := testState(t)
	for _, s := range []*State{plain, withFabric(plain, 0, false), withFabric(plain, 0, true)} {
		c.fast, c.slow = append(c.fast, newRig(t, s)), append(c.slow, newRig(t, s))
		c.slow[len(c.slow)-1].p.slowOnly = true
	}
	return c
}

// normalise sorts frames, which the two paths send in different orders, and
// blanks what depends on that order or on the time.
func normalise(frames [][]byte) [][]byte {
	for _, frame := range frames {
		if ip := frame[ethLen:]; ip[0] == 0x45 && ip[9] == protoICMP && ip[8] == errorTTL {
			clear(ip[4:12])
		} else if ip[0]>>4 == 4 && bytes.IndexByte(ip[ipv4Len:min(len(ip), 100)], optionTimestamp) >= 0 {
			clear(ip[10:min(len(ip), 100)])
		}
	}
	slices.SortFunc(frames, bytes.Compare)
	return frames
}

func (c comparison) check(t *testing.T, port int, frames ...[]byte) {
	for i, fast := range c.fast {
		slow := c.slow[i]
		fast.t, slow.t, fast.now, slow.now = t, t, fast.now+time.Second, fast.now+time.Second
		got, want := normalise(fast.pass(port, frames...)), normalise(slow.pass(port, frames...))
		if !reflect.DeepEqual(got, want) || !reflect.DeepEqual(fast.Counters(), slow.Counters()) {
			t.Fatalf("state %d, port %d:\nfast %.60x\nslow %.60x\n%+v\n%+v", i, port, got, want, fast.Counters(), slow.Counters())
		}
		for _, frame := range fast.sent {
			if len(frame)-ethLen > fast.p.ports[core].MTU {
				t.Fatalf("a frame of %d bytes was sent", len(frame))
			}
		}
	}
}

func TestFastPathAgreesWithSlowPath(t *testing.T) {
	c, rng := newComparison(t), rand.New(rand.NewPCG(1, 2))
	for range 1500 {
		frames := make([][]byte, 1+rng.IntN(30))
		for i := range frames {
			frames[i] = randomFrame(rng)
		}
		c.check(t, rng.IntN(2), frames...)
	}
	if c := c.fast[1].Counters(); c.Events["encapsulated"] < 100 || c.Events["fragmented"] < 100 || c.Drops["neighbor_unresolved"] < 100 {
		t.Errorf("the frames miss a path: %+v", c)
	}
}

func FuzzPipeline(f *testing.F) {
	c, rng := newComparison(f), rand.New(rand.NewPCG(2, 2))
	for _, sourceRoute := range []bool{false, true} {
		other := newRig(f, withFabric(c.fast[0].p.State, 1, sourceRoute))
		for port := range uint16(30) {
			f.Add(randomFrame(rng), true)
			tunnelled := other.pass(edge, udp(addr("10.1.0.7"), addr("10.2.0.1"), port, 20, nil))[0]
			f.Add(tunnelled, false)
			f.Add(errorAbout(tunnelled, icmpTooBig, 1400, 100), false)
		}
	}
	f.Fuzz(func(t *testing.T, frame []byte, fromEdge bool) {
		port := core
		if fromEdge {
			port = edge
		}
		c.check(t, port, frame)
		// The fuzzer would seldom get past the header checksum by itself.
		if ip := slices.Clone(frame); len(ip) >= ethLen+60 && ip[ethLen]>>4 == 4 && headerLen4(ip[ethLen:]) >= ipv4Len {
			checksum.SetIPv4(ip[ethLen:])
			c.check(t, port, ip)
		}
	})
}

func TestHeaderChecksumStaysRight(t *testing.T) {
	r := newRig(t, testState(t))
	var frames [][]byte
	for id := range 1 << 16 {
		frames = append(frames, udp(addr("10.1.0.7"), addr("10.2.0.1"), 1, 0, func(ip []byte) { be.PutUint16(ip[4:], uint16(id)) }))
	}
	out := r.pass(core, frames...)
	for _, frame := range out {
		want := slices.Clone(frame)
		if checksum.SetIPv4(want[ethLen:]); !bytes.Equal(frame, want) || frame[22] != 63 || len(out) != len(frames) {
			t.Fatalf("got %x, want %x, of %d frames", frame, want, len(out))
		}
	}
}

func TestOnlyUnfinishedChecksumsAreFinished(t *testing.T) {
	r := newRig(t, testState(t))
	for _, ends := range [][2]string{{"10.1.0.7", "10.2.0.1"}, {"2001:db8:1::7", "2001:db8:2::1"}} {
		good := udp(addr(ends[0]), addr(ends[1]), 7, 33, nil)
		field := len(good) - 33 - 2
		pseudo := checksum.Pseudo(append(addr(ends[0]).AsSlice(), addr(ends[1]).AsSlice()...), protoUDP, 8+33)
		for _, c := range []struct {
			port     int
			in, want uint16
		}{{edge, pseudo, be.Uint16(good[field:])}, {edge, pseudo + 1, pseudo + 1}, {edge, 0, 0}, {core, pseudo, pseudo}} {
			frame := slices.Clone(good)
			be.PutUint16(frame[field:], c.in)
			if got := be.Uint16(r.pass(c.port, frame)[0][field:]); got != c.want {
				t.Errorf("%s, port %d: %#x became %#x, want %#x", ends[0], c.port, c.in, got, c.want)
			}
		}
	}
}

func TestForwardingDoesNotAllocate(t *testing.T) {
	plain := testState(t)
	var frames [][]byte
	for _, to := range []string{"10.2.0.1", "10.3.0.1", "10.4.0.1", "10.5.0.1", "10.7.0.1", "10.99.0.1"} {
		frames = append(frames, udp(addr("10.1.0.7"), addr(to), 1, 1400, nil), udp(addr("2001:db8:1::7"), addr("2001:db8:3::1"), uint16(len(frames)), 10, nil))
	}
	for _, s := range []*State{plain, withFabric(plain, 0, false), withFabric(plain, 0, true)} {
		r := newRig(t, s)
		r.Sent = nil
		if n := testing.AllocsPerRun(100, func() { _, _ = r.Receive(edge, frames) }); n != 0 {
			t.Errorf("%v allocations for a batch", n)
		}
	}
}

func TestErrorsAreRateLimited(t *testing.T) {
	s := testState(t)
	s.ICMPRate = 1000
	r := newRig(t, s)
	expired := func(from string) []byte {
		return udp(addr(from), addr("10.2.0.1"), 1, 0, func(ip []byte) { ip[8] = 1 })
	}
	flood, sent := slices.Repeat([][]byte{expired("10.1.0.7")}, 100), 0
	for range 100 {
		r.now += 10 * time.Millisecond
		sent += len(r.pass(edge, flood...))
	}
	tooBig := udp(addr("10.1.0.7"), addr("10.5.0.1"), 1, 1400, func(ip []byte) { ip[6] = flagDF >> 8 })
	if others := len(r.pass(edge, expired("10.1.0.8"), tooBig)); sent < 100 || sent > 150 || others != 2 {
		t.Errorf("%d errors in a second to one source, and %d of 2 others", sent, others)
	}
}

func TestHeldPacketsLeaveInOrder(t *testing.T) {
	s := testState(t)
	r := newRig(t, s)
	for port := range uint16(holdPerNeighbor + 5) {
		r.pass(core, udp(addr("10.1.0.7"), addr("10.4.0.9"), port, 0, nil))
	}
	resolved := *s
	resolved.Neighbors = map[NextHop]MAC{{2, addr("10.4.0.9")}: {9}}
	r.Publish(&resolved)
	for i, frame := range r.sent {
		if frame[0] != 9 || int(be.Uint16(frame[34:])) != i || frame[22] != 63 {
			t.Fatalf("frame %d: %x", i, frame)
		}
	}
	if c := r.Counters(); len(r.sent) != holdPerNeighbor || c.Drops["neighbor_queue_full"] != 5 || c.Held != 0 {
		t.Errorf("%d sent: %+v", len(r.sent), c)
	}
}
