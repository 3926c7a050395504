package pipeline_test

import (
	"bytes"
	"net/netip"
	"slices"
	"testing"
	"time"

	"carom/balancer/service"
	"carom/dataplane"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/planetest"
	"carom/internal/traffic/checksum"
)

var client, vip, backend = netip.MustParseAddrPort("10.1.0.7:4000"), netip.MustParseAddrPort("10.99.0.1:53"), netip.MustParseAddrPort("10.2.0.1:53")

func serviceRig(t *testing.T) *planetest.Rig {
	b, err := service.New(10, 1)
	if err == nil {
		t.Cleanup(b.Close)
		err = b.Configure([]service.Service{{Address: vip, UDP: true, Backends: []netip.AddrPort{backend}}})
	}
	if err != nil {
		t.Fatal(err)
	}
	s := planetest.State(t)
	s.Translator = dataplane.TranslatorOf(b)
	return planetest.NewRig(t, s)
}

// fragment returns one of the three parts of a datagram.
func fragment(from, to netip.AddrPort, id uint16, part int) []byte {
	return planetest.UDP(from.Addr(), to.Addr(), 0, 56, func(ip []byte) {
		be.PutUint16(ip[4:], id)
		be.PutUint16(ip[6:], uint16(8*part|min(2-part, 1)<<13))
		be.PutUint32(ip[packet.IPv4Len:], uint32(from.Port())<<16|uint32(to.Port()))
	})
}

// later lets time pass. The packet, which a blackhole takes, only makes the rig tick.
func later(r *planetest.Rig, d time.Duration) [][]byte {
	r.Now += d
	return r.Pass(planetest.Edge, planetest.UDP(client.Addr(), addr("10.7.0.1"), 1, 0, nil))
}

func TestFragmentsAreTranslatedInAnyOrder(t *testing.T) {
	r := serviceRig(t)
	for id, order := range [][]int{{2, 1, 0}, {2, 0, 1}, {1, 2, 0}, {1, 0, 2}, {0, 2, 1}, {0, 1, 2}} {
		for port, way := range [][4]netip.AddrPort{planetest.Edge: {client, vip, client, backend}, planetest.Core: {backend, client, vip, client}} {
			var out [][]byte
			for _, part := range order {
				out = append(append(out, r.Pass(port, fragment(way[0], way[1], uint16(id), part))...), later(r, 300*time.Millisecond)...)
			}
			if len(out) != 3 || slices.ContainsFunc(out, func(frame []byte) bool {
				ip := packet.IP(frame[packet.EthLen:])
				return ip.Source() != way[2].Addr() || ip.Destination() != way[3].Addr() || !ip.ChecksumOK4()
			}) {
				t.Errorf("%v from %s: %x", order, way[0], out)
			}
		}
	}
}

func TestFragmentsWithoutAFirst(t *testing.T) {
	r, own := serviceRig(t), netip.AddrPortFrom(backend.Addr(), 99)
	if out := r.Pass(planetest.Core, fragment(own, client, 1, 0), fragment(own, client, 1, 1)); len(out) != 2 {
		t.Errorf("a backend's own datagram waits: %x", out)
	}
	r.Pass(planetest.Core, fragment(own, client, 2, 1))
	for id := range uint16(300) {
		r.Pass(planetest.Edge, fragment(client, vip, id, 1))
	}
	if c := r.Counters(); c.Held != 256 || c.Forwarded != 3 {
		t.Errorf("the oldest must make room, and the backend's go on: %+v", c)
	}
	if out := later(r, 3*time.Second); len(out) > 0 || r.Counters().Drops["no_service"] != 300 {
		t.Errorf("%d sent, %+v", len(out), r.Counters())
	}
}

func TestOnlyAnIntactSegmentInMidStreamIsReset(t *testing.T) {
	const syn, rst, ack = 2, 4, 16
	r := serviceRig(t)
	for _, c := range []struct {
		flags, damage byte
		reset         bool
	}{{ack, 0, true}, {ack, 1, false}, {syn, 0, false}, {syn | ack, 0, false}, {rst | ack, 0, false}} {
		out := r.Pass(planetest.Core, planetest.UDP(client.Addr(), vip.Addr(), 0, 12, func(ip []byte) {
			tcp := ip[packet.IPv4Len:]
			ip[9] = packet.ProtoTCP
			copy(tcp, []byte{0, 1, 0, 2, 1, 1, 1, 1, 9, 8, 7, 6, 5 << 4, c.flags, 0, 0, 0, 0, 0, 0})
			checksum.Set(tcp, 16, checksum.Pseudo(ip[12:20], packet.ProtoTCP, len(tcp)))
			tcp[4] += c.damage
		}))
		if (len(out) == 1) != c.reset || c.reset && !bytes.HasPrefix(out[0][packet.EthLen+packet.IPv4Len:], []byte{0, 2, 0, 1, 9, 8, 7, 6, 0, 0, 0, 0, 5 << 4, rst}) {
			t.Errorf("%+v: %x", c, out)
		}
	}
}
