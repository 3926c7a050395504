package dataplane

import (
	"bytes"
	"slices"
	"testing"

	"carom/internal/traffic/checksum"
)

// bounced returns a frame from the edge and what the ingress router makes of it, for a flow that is tunnelled.
func bounced(ingress *rig, from, to string, size int, edit func(ip []byte)) (original, tunnelled []byte) {
	for port := range uint16(100) {
		original = udp(addr(from), addr(to), port, size, edit)
		if out := ingress.pass(edge, original); len(out) == 1 && len(out[0]) > len(original) && out[0][0] == 2 {
			return original, out[0]
		}
	}
	ingress.t.Fatal("no flow was tunnelled")
	return nil, nil
}

// errorAbout returns the error that a router in the fabric would send, quoting so many bytes.
func errorAbout(frame []byte, e icmpError, mtu uint16, quote int) []byte {
	about := frame[ethLen:min(len(frame), ethLen+quote)]
	return udp(addr("198.18.7.7"), source(about), 0, len(about), func(ip []byte) {
		ip[9] = protoICMP
		copy(ip[ipv4Len:], slices.Concat([]byte{e.type4, e.code4, 0, 0, 0, 0, byte(mtu >> 8), byte(mtu)}, about))
		checksum.Set(ip[ipv4Len:], 2, 0)
	})
}

func TestTunnelsCarryTTLAndClass(t *testing.T) {
	s := testState(t)
	for _, c := range []struct {
		from, to    string
		sourceRoute bool
	}{{"10.1.0.7", "10.2.0.1", false}, {"2001:db8:1::7", "2001:db8:2::1", false}, {"10.1.0.7", "10.2.0.1", true}} {
		ingress, intermediate := newRig(t, withFabric(s, 0, c.sourceRoute)), newRig(t, withFabric(s, 1, !c.sourceRoute))
		setClass := func(ip []byte, class byte) {
			if ip[0]>>4 == 4 {
				ip[1] = class
			} else {
				be.PutUint16(ip, 0x6000|uint16(class)<<4)
			}
		}
		const class = 0xb8 | ecnECT0
		original, tunnelled := bounced(ingress, c.from, c.to, 50, func(ip []byte) { setClass(ip, class) })
		outer := tunnelled[ethLen:]
		if outer[1] != class || outer[8] != 63 || destination(outer) != addr("198.18.255.2") || checksum.Sum(outer[:headerLen4(outer)], 0) != 0xffff {
			t.Fatalf("%+v: outer header %x", c, outer[:32])
		}
		// Two more hops, one of them congested.
		outer[8], outer[1] = 61, class|ecnCE
		checksum.SetIPv4(outer)
		want := original[ethLen:]
		setClass(want, class|ecnCE)
		if want[ttlOffset(want)] = 60; want[0]>>4 == 4 {
			checksum.SetIPv4(want)
		}
		if out := intermediate.pass(core, tunnelled); len(out) != 1 || !bytes.Equal(out[0][12:], original[12:]) {
			t.Errorf("%+v:\n got %x\nwant %x", c, out, original)
		}
		if len(intermediate.pass(edge, tunnelled)) > 0 {
			t.Errorf("%+v: a tunnel ended on an edge port", c)
		}
	}
}

func TestBadTunnelPacketsAreDropped(t *testing.T) {
	s := testState(t)
	ingress, intermediate := newRig(t, withFabric(s, 0, false)), newRig(t, withFabric(s, 1, false))
	_, good := bounced(ingress, "10.1.0.7", "10.2.0.1", 50, nil)
	for name, c := range map[string]struct {
		at    int
		value byte
		drop  string
	}{
		"unknown router": {15, 9, "tunnel_spoofed"}, "congestion without ECN": {1, ecnCE, "tunnel_malformed"}, "UDP checksum": {27, 1, "tunnel_malformed"},
		"GRE flags": {28, 0x20, "tunnel_malformed"}, "inner checksum": {tunnelLen + 4, 1, "bad_checksum"},
	} {
		frame, before := slices.Clone(good), intermediate.Counters().Drops[c.drop]
		frame[ethLen+c.at] = c.value
		if checksum.SetIPv4(frame[ethLen:]); len(intermediate.pass(core, frame)) > 0 || intermediate.Counters().Drops[c.drop] != before+1 {
			t.Errorf("%s: %+v", name, intermediate.Counters().Drops)
		}
	}
}

func TestTooBigInsideATunnelReachesTheSender(t *testing.T) {
	s, dontFragment := testState(t), func(ip []byte) {
		if ip[0] == 0x45 {
			ip[6] = flagDF >> 8
		}
	}
	for _, ends := range [][2]string{{"10.1.0.7", "10.2.0.1"}, {"2001:db8:1::7", "2001:db8:2::1"}} {
		for _, quote := range []int{548, 28} {
			ingress := newRig(t, withFabric(s, 0, false))
			original, tunnelled := bounced(ingress, ends[0], ends[1], 1400, dontFragment)
			out := ingress.pass(core, errorAbout(tunnelled, icmpTooBig, 1400, quote))
			if quote < tunnelLen { // the sender cannot be told yet, but its next packet is answered
				out = ingress.pass(edge, original)
			}
			size := ipv4Len + ipv4Len*(addr(ends[0]).BitLen()/128)
			if len(out) != 1 || destination(out[0][ethLen:]) != addr(ends[0]) || be.Uint16(out[0][ethLen+size+6:]) != 1400-tunnelLen ||
				!bytes.HasPrefix(original[ethLen:], out[0][ethLen+size+icmpLen:]) {
				t.Errorf("%s, quoting %d bytes: %.80x", ends[0], quote, out)
			}
		}
	}
}

func TestNoRoomForTheOptionIsACountedFallback(t *testing.T) {
	r := newRig(t, withFabric(testState(t), 0, true))
	for port := range uint16(20) {
		full := udp(addr("10.1.0.7"), addr("10.2.0.1"), port, 60, func(ip []byte) {
			ip[0] = 0x4e
			copy(ip[ipv4Len:], bytes.Repeat([]byte{optionNOP}, 36))
		})
		for _, frame := range [][]byte{full, udp(addr("2001:db8:1::7"), addr("2001:db8:2::1"), port, 0, nil)} {
			if out := r.pass(edge, frame); len(out) != 1 || len(out[0]) != len(frame) {
				t.Fatalf("%x became %x", frame, out)
			}
		}
	}
	if n := r.Counters().Events["balance_fallback"]; n < 8 {
		t.Errorf("%d fallbacks", n)
	}
}

func TestPerPacketSplitFollowsTheBuckets(t *testing.T) {
	s := withFabric(testState(t), 0, false)
	s.Fabric.PerPacket = true
	r := newRig(t, s)
	r.pass(edge, slices.Repeat([][]byte{udp(addr("10.1.0.7"), addr("10.2.0.1"), 1, 0, nil)}, 1000)...)
	if n := r.Counters().Events["encapsulated"]; n != 500 {
		t.Errorf("%d of 1000 packets of one flow were tunnelled", n)
	}
}

// With one hash everywhere, the flows that a first router sends left would all go left at the next too.
func TestSaltsMakeRoutersChooseIndependently(t *testing.T) {
	hops := make([]hop, 2)
	for _, ends := range [][2]string{{"10.1.0.7", "10.2.0.1"}, {"2001:db8:1::7", "2001:db8:2::1"}} {
		var pairs [2][2]int
		for port := range uint16(8000) {
			var h header
			copy(h[:], udp(addr(ends[0]), addr(ends[1]), port, 30, nil))
			choice := func(salt uint64) int {
				if pick(hops, (&pipeline{salt: salt}).hash(&h, 90)) == &hops[0] {
					return 0
				}
				return 1
			}
			pairs[choice(1)][choice(2)]++
		}
		if n := min(pairs[0][0], pairs[0][1], pairs[1][0], pairs[1][1]); n < 1800 {
			t.Errorf("%s: %v", ends[0], pairs)
		}
	}
}
