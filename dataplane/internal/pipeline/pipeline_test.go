package pipeline_test

import (
	"bytes"
	"encoding/binary"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/traffic/checksum"
)

var (
	addr = netip.MustParseAddr
	be   = binary.BigEndian
)

func TestFastPathAgreesWithSlowPath(t *testing.T) {
	c, rng := planetest.NewComparison(t), rand.New(rand.NewPCG(1, 2))
	for range 1500 {
		frames := make([][]byte, 1+rng.IntN(30))
		for i := range frames {
			frames[i] = planetest.RandomFrame(rng)
		}
		c.Check(t, rng.IntN(2), frames...)
	}
	if c := c.Fast[1].Counters(); c.Events["encapsulated"] < 100 || c.Events["fragmented"] < 100 || c.Drops["neighbor_unresolved"] < 100 {
		t.Errorf("the frames miss a path: %+v", c)
	}
}

func FuzzPipeline(f *testing.F) {
	c, rng := planetest.NewComparison(f), rand.New(rand.NewPCG(2, 2))
	for _, sourceRoute := range []bool{false, true} {
		other := planetest.NewRig(f, planetest.WithFabric(c.Fast[0].P.State, 1, sourceRoute))
		for port := range uint16(30) {
			f.Add(planetest.RandomFrame(rng), true)
			tunnelled := other.Pass(planetest.Edge, planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), port, 20, nil))[0]
			f.Add(tunnelled, false)
			f.Add(errorAbout(tunnelled, packet.TooBig, 1400, 100), false)
		}
	}
	f.Fuzz(func(t *testing.T, frame []byte, fromEdge bool) {
		port := planetest.Core
		if fromEdge {
			port = planetest.Edge
		}
		c.Check(t, port, frame)
		// The fuzzer would seldom get past the header checksum by itself.
		if ip := slices.Clone(frame); len(ip) >= packet.EthLen+60 && ip[packet.EthLen]>>4 == 4 && packet.IP(ip[packet.EthLen:]).HeaderLen4() >= packet.IPv4Len {
			checksum.SetIPv4(ip[packet.EthLen:])
			c.Check(t, port, ip)
		}
	})
}

func TestHeaderChecksumStaysRight(t *testing.T) { eachKernel(t, headerChecksumStaysRight) }

func headerChecksumStaysRight(t *testing.T, k pipeline.Kernels) {
	r := planetest.NewRig(t, planetest.State(t))
	r.P.Kernels = k
	var frames [][]byte
	for id := range 1 << 16 {
		frames = append(frames, planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, 0, func(ip []byte) { be.PutUint16(ip[4:], uint16(id)) }))
	}
	out := r.Pass(planetest.Core, frames...)
	for _, frame := range out {
		want := slices.Clone(frame)
		if checksum.SetIPv4(want[packet.EthLen:]); !bytes.Equal(frame, want) || frame[22] != 63 || len(out) != len(frames) {
			t.Fatalf("got %x, want %x, of %d frames", frame, want, len(out))
		}
	}
}

func TestOnlyUnfinishedChecksumsAreFinished(t *testing.T) {
	r := planetest.NewRig(t, planetest.State(t))
	for _, ends := range [][2]string{{"10.1.0.7", "10.2.0.1"}, {"2001:db8:1::7", "2001:db8:2::1"}} {
		good := planetest.UDP(addr(ends[0]), addr(ends[1]), 7, 33, nil)
		field := len(good) - 33 - 2
		pseudo := checksum.Pseudo(append(addr(ends[0]).AsSlice(), addr(ends[1]).AsSlice()...), packet.ProtoUDP, 8+33)
		for _, c := range []struct {
			port     int
			in, want uint16
		}{{planetest.Edge, pseudo, be.Uint16(good[field:])}, {planetest.Edge, pseudo + 1, pseudo + 1}, {planetest.Edge, 0, 0}, {planetest.Core, pseudo, pseudo}} {
			frame := slices.Clone(good)
			be.PutUint16(frame[field:], c.in)
			if got := be.Uint16(r.Pass(c.port, frame)[0][field:]); got != c.want {
				t.Errorf("%s, port %d: %#x became %#x, want %#x", ends[0], c.port, c.in, got, c.want)
			}
		}
	}
}

func TestForwardingDoesNotAllocate(t *testing.T) {
	plain := planetest.State(t)
	var frames [][]byte
	for _, to := range []string{"10.2.0.1", "10.3.0.1", "10.4.0.1", "10.5.0.1", "10.7.0.1", "10.99.0.1"} {
		frames = append(frames, planetest.UDP(addr("10.1.0.7"), addr(to), 1, 1400, nil), planetest.UDP(addr("2001:db8:1::7"), addr("2001:db8:3::1"), uint16(len(frames)), 10, nil))
	}
	for _, s := range []*pipeline.State{plain, planetest.WithFabric(plain, 0, false), planetest.WithFabric(plain, 0, true)} {
		r := planetest.NewRig(t, s)
		r.Sent = nil
		if n := testing.AllocsPerRun(100, func() { _, _ = r.Receive(planetest.Edge, frames) }); n != 0 {
			t.Errorf("%v allocations for a batch", n)
		}
	}
}

func TestErrorsAreRateLimited(t *testing.T) {
	s := planetest.State(t)
	s.ICMPRate = 1000
	r := planetest.NewRig(t, s)
	expired := func(from string) []byte {
		return planetest.UDP(addr(from), addr("10.2.0.1"), 1, 0, func(ip []byte) { ip[8] = 1 })
	}
	flood, sent := slices.Repeat([][]byte{expired("10.1.0.7")}, 100), 0
	for range 100 {
		r.Now += 10 * time.Millisecond
		sent += len(r.Pass(planetest.Edge, flood...))
	}
	tooBig := planetest.UDP(addr("10.1.0.7"), addr("10.5.0.1"), 1, 1400, func(ip []byte) { ip[6] = packet.FlagDF >> 8 })
	if others := len(r.Pass(planetest.Edge, expired("10.1.0.8"), tooBig)); sent < 100 || sent > 150 || others != 2 {
		t.Errorf("%d errors in a second to one source, and %d of 2 others", sent, others)
	}
}

func TestHeldPacketsLeaveInOrder(t *testing.T) {
	s := planetest.State(t)
	r := planetest.NewRig(t, s)
	for port := range uint16(pipeline.HoldPerNeighbor + 5) {
		r.Pass(planetest.Core, planetest.UDP(addr("10.1.0.7"), addr("10.4.0.9"), port, 0, nil))
	}
	resolved := *s
	resolved.Neighbors = map[pipeline.NextHop]pipeline.MAC{planetest.Via(2, "10.4.0.9"): {9}}
	r.Publish(&resolved)
	for i, frame := range r.Out {
		if frame[0] != 9 || int(be.Uint16(frame[34:])) != i || frame[22] != 63 {
			t.Fatalf("frame %d: %x", i, frame)
		}
	}
	if c := r.Counters(); len(r.Out) != pipeline.HoldPerNeighbor || c.Drops["neighbor_queue_full"] != 5 || c.Held != 0 {
		t.Errorf("%d sent: %+v", len(r.Out), c)
	}
}
