package pipeline_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/traffic/checksum"
)

const ecnECT0, ecnCE, optionNOP = 2, 3, 1

// bounced returns a frame from the edge and what the ingress router makes of it, for a flow that is tunnelled.
func bounced(ingress *planetest.Rig, from, to string, size int, edit func(ip []byte)) (original, tunnelled []byte) {
	for port := range uint16(100) {
		original = planetest.UDP(addr(from), addr(to), port, size, edit)
		if out := ingress.Pass(planetest.Edge, original); len(out) == 1 && len(out[0]) > len(original) && out[0][0] == 2 {
			return original, out[0]
		}
	}
	ingress.T.Fatal("no flow was tunnelled")
	return nil, nil
}

// errorAbout returns the error that a router in the fabric would send, quoting so many bytes.
func errorAbout(frame []byte, e packet.ICMPError, mtu uint16, quote int) []byte {
	about := frame[packet.EthLen:min(len(frame), packet.EthLen+quote)]
	return planetest.UDP(addr("198.18.7.7"), packet.IP(about).Source(), 0, len(about), func(ip []byte) {
		ip[9] = packet.ProtoICMP
		copy(ip[packet.IPv4Len:], slices.Concat([]byte{e.Type4, e.Code4, 0, 0, 0, 0, byte(mtu >> 8), byte(mtu)}, about))
		checksum.Set(ip[packet.IPv4Len:], 2, 0)
	})
}

func TestTunnelsCarryTTLAndClass(t *testing.T) {
	s := planetest.State(t)
	for _, c := range []struct {
		from, to    string
		sourceRoute bool
	}{{"10.1.0.7", "10.2.0.1", false}, {"2001:db8:1::7", "2001:db8:2::1", false}, {"10.1.0.7", "10.2.0.1", true}} {
		ingress, intermediate := planetest.NewRig(t, planetest.WithFabric(s, 0, c.sourceRoute)), planetest.NewRig(t, planetest.WithFabric(s, 1, !c.sourceRoute))
		setClass := func(ip []byte, class byte) {
			if ip[0]>>4 == 4 {
				ip[1] = class
			} else {
				be.PutUint16(ip, 0x6000|uint16(class)<<4)
			}
		}
		const class = 0xb8 | ecnECT0
		original, tunnelled := bounced(ingress, c.from, c.to, 50, func(ip []byte) { setClass(ip, class) })
		outer := tunnelled[packet.EthLen:]
		if outer[1] != class || outer[8] != 63 || packet.IP(outer).Destination() != addr("198.18.255.2") || checksum.Sum(outer[:packet.IP(outer).HeaderLen4()], 0) != 0xffff {
			t.Fatalf("%+v: outer header %x", c, outer[:32])
		}
		// Two more hops, one of them congested.
		outer[8], outer[1] = 61, class|ecnCE
		checksum.SetIPv4(outer)
		want := original[packet.EthLen:]
		setClass(want, class|ecnCE)
		if want[map[bool]int{true: 8, false: 7}[packet.IP(want).Is4()]] = 60; want[0]>>4 == 4 {
			checksum.SetIPv4(want)
		}
		if out := intermediate.Pass(planetest.Core, tunnelled); len(out) != 1 || !bytes.Equal(out[0][12:], original[12:]) {
			t.Errorf("%+v:\n got %x\nwant %x", c, out, original)
		}
		if len(intermediate.Pass(planetest.Edge, tunnelled)) > 0 {
			t.Errorf("%+v: a tunnel ended on an edge port", c)
		}
	}
}

func TestBadTunnelPacketsAreDropped(t *testing.T) {
	s := planetest.State(t)
	ingress, intermediate := planetest.NewRig(t, planetest.WithFabric(s, 0, false)), planetest.NewRig(t, planetest.WithFabric(s, 1, false))
	_, good := bounced(ingress, "10.1.0.7", "10.2.0.1", 50, nil)
	for name, c := range map[string]struct {
		at    int
		value byte
		drop  string
	}{
		"unknown router": {15, 9, "tunnel_spoofed"}, "congestion without ECN": {1, ecnCE, "tunnel_malformed"}, "UDP checksum": {27, 1, "tunnel_malformed"},
		"GRE flags": {28, 0x20, "tunnel_malformed"}, "inner checksum": {packet.TunnelLen + 4, 1, "bad_checksum"},
	} {
		frame, before := slices.Clone(good), intermediate.Counters().Drops[c.drop]
		frame[packet.EthLen+c.at] = c.value
		if checksum.SetIPv4(frame[packet.EthLen:]); len(intermediate.Pass(planetest.Core, frame)) > 0 || intermediate.Counters().Drops[c.drop] != before+1 {
			t.Errorf("%s: %+v", name, intermediate.Counters().Drops)
		}
	}
}

func TestTooBigInsideATunnelReachesTheSender(t *testing.T) {
	s, dontFragment := planetest.State(t), func(ip []byte) {
		if ip[0] == 0x45 {
			ip[6] = packet.FlagDF >> 8
		}
	}
	for _, ends := range [][2]string{{"10.1.0.7", "10.2.0.1"}, {"2001:db8:1::7", "2001:db8:2::1"}} {
		for _, quote := range []int{548, 28} {
			ingress := planetest.NewRig(t, planetest.WithFabric(s, 0, false))
			original, tunnelled := bounced(ingress, ends[0], ends[1], 1400, dontFragment)
			out := ingress.Pass(planetest.Core, errorAbout(tunnelled, packet.TooBig, 1400, quote))
			if quote < packet.TunnelLen { // the sender cannot be told yet, but its next packet is answered
				out = ingress.Pass(planetest.Edge, original)
			}
			size := packet.IPv4Len + packet.IPv4Len*(addr(ends[0]).BitLen()/128)
			if len(out) != 1 || packet.IP(out[0][packet.EthLen:]).Destination() != addr(ends[0]) || be.Uint16(out[0][packet.EthLen+size+6:]) != 1400-packet.TunnelLen ||
				!bytes.HasPrefix(original[packet.EthLen:], out[0][packet.EthLen+size+packet.ICMPLen:]) {
				t.Errorf("%s, quoting %d bytes: %.80x", ends[0], quote, out)
			}
		}
	}
}

func TestNoRoomForTheOptionIsACountedFallback(t *testing.T) {
	r := planetest.NewRig(t, planetest.WithFabric(planetest.State(t), 0, true))
	for port := range uint16(20) {
		full := planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), port, 60, func(ip []byte) {
			ip[0] = 0x4e
			copy(ip[packet.IPv4Len:], bytes.Repeat([]byte{optionNOP}, 36))
		})
		for _, frame := range [][]byte{full, planetest.UDP(addr("2001:db8:1::7"), addr("2001:db8:2::1"), port, 0, nil)} {
			if out := r.Pass(planetest.Edge, frame); len(out) != 1 || len(out[0]) != len(frame) {
				t.Fatalf("%x became %x", frame, out)
			}
		}
	}
	if n := r.Counters().Events["balance_fallback"]; n < 8 {
		t.Errorf("%d fallbacks", n)
	}
}

func TestPerPacketSplitFollowsTheBuckets(t *testing.T) {
	s := planetest.WithFabric(planetest.State(t), 0, false)
	s.Fabric.PerPacket = true
	r := planetest.NewRig(t, s)
	r.Pass(planetest.Edge, slices.Repeat([][]byte{planetest.UDP(addr("10.1.0.7"), addr("10.2.0.1"), 1, 0, nil)}, 1000)...)
	if n := r.Counters().Events["encapsulated"]; n != 500 {
		t.Errorf("%d of 1000 packets of one flow were tunnelled", n)
	}
}

func TestWhatCannotGoOnIsHandedBack(t *testing.T) {
	s, neighbor := planetest.State(t), []byte{2, 4, 6, 8, 10, 12}
	for _, c := range []struct {
		from, to    string
		sourceRoute bool
	}{{"10.1.0.7", "10.2.0.1", false}, {"2001:db8:1::7", "2001:db8:2::1", false}, {"10.1.0.7", "10.2.0.1", true}} {
		original, tunnelled := bounced(planetest.NewRig(t, planetest.WithFabric(s, 0, c.sourceRoute)), c.from, c.to, 50, nil)
		copy(tunnelled[6:], neighbor)
		around := func(bits int) []netip.Prefix { return []netip.Prefix{netip.PrefixFrom(addr(c.to), bits).Masked()} }
		route := func(g pipeline.Group) func(*pipeline.State) {
			return func(s *pipeline.State) { s.Groups = slices.Clone(s.Groups); s.Groups[2] = g }
		}
		for name, change := range map[string]func(*pipeline.State){
			"own address": func(s *pipeline.State) { s.Local = around(addr(c.to).BitLen()) },
			"beyond":      func(s *pipeline.State) { s.Beyond = around(24) },
			"far beyond":  func(s *pipeline.State) { s.Beyond = around(9) },
			"no route":    route(pipeline.Group{}),
			"blackhole":   route(pipeline.Group{Action: pipeline.Blackhole}),
			"not a port":  route(s.Groups[10]),
		} {
			changed := planetest.WithFabric(s, 1, false)
			change(changed)
			out := planetest.NewRig(t, changed).Pass(planetest.Core, tunnelled)
			if len(out) != 1 || !bytes.HasPrefix(out[0], neighbor) || len(out[0]) != len(original) ||
				packet.IP(out[0][packet.EthLen:]).Destination() != addr(c.to) || packet.IP(out[0][packet.EthLen:]).TTL() != 62 {
				t.Errorf("%+v, %s: %x", c, name, out)
			}
		}
	}
	// What came without a tunnel would only come again.
	if out := planetest.NewRig(t, planetest.WithFabric(s, 1, false)).Pass(planetest.Core, planetest.UDP(addr("10.1.0.7"), addr("10.7.0.1"), 1, 0, nil)); len(out) > 0 {
		t.Errorf("a blackhole sent %x", out)
	}
}

func TestAnUnreachableIntermediateIsGivenUp(t *testing.T) {
	for _, quote := range []int{548, 40} {
		ingress := planetest.NewRig(t, planetest.WithFabric(planetest.State(t), 0, false))
		original, tunnelled := bounced(ingress, "10.1.0.7", "10.2.0.1", 50, nil)
		out := ingress.Pass(planetest.Core, errorAbout(tunnelled, packet.Unreachable, 0, quote))
		if whole := quote > len(original); (len(out) == 1) != whole || whole && !bytes.HasSuffix(out[0], original[packet.EthLen+12:]) {
			t.Errorf("quoting %d bytes: %x", quote, out)
		}
		if out := ingress.Pass(planetest.Edge, original); len(out) != 1 || len(out[0]) != len(original) {
			t.Errorf("the next packet became %x", out)
		}
	}
}

func TestBouncesPassARouterThatDoesNotBalance(t *testing.T) {
	s := planetest.State(t)
	_, tunnelled := bounced(planetest.NewRig(t, planetest.WithFabric(s, 0, true)), "10.1.0.7", "10.2.0.1", 50, nil)
	if err := s.Table.Insert(netip.MustParsePrefix("198.18.255.2/32"), 2); err != nil {
		t.Fatal(err)
	}
	passing := *s
	passing.Passing = &pipeline.Fabric{Routers: []netip.Addr{addr("198.18.255.2")}, Areas: []pipeline.Area{{Ports: []int{2, 3}}}}
	r := planetest.NewRig(t, &passing)
	if len(r.Pass(planetest.Core, tunnelled)) != 1 || len(r.Pass(planetest.Edge, tunnelled))+len(planetest.NewRig(t, s).Pass(planetest.Core, tunnelled)) > 0 {
		t.Error("a bounce must pass from the fabric, and only from there")
	}
}
