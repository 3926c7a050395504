package shortcut

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/api/planeview"
)

// The workers' own taps say which packets must not take the shortcut.
func TestTapsTakeOnlyTheirPackets(t *testing.T) {
	plain, rng, prefix := planetest.State(t), rand.New(rand.NewPCG(1, 2)), netip.MustParsePrefix
	for _, s := range []*pipeline.State{plain, planetest.WithFabric(plain, 0, false)} {
		k, slow := newKernelRig(t, s), planetest.NewRig(t, s)
		var frames [][]byte
		for len(frames) < 500 {
			if frame := planetest.HostFrame(rng); k.agrees(t, slow, planetest.Edge, frame) {
				frames = append(frames, frame)
			}
		}
		sample := packet.IP(frames[0][packet.EthLen:]).Flow()
		for _, f := range []planeview.Filter{
			{}, {Interface: s.Ports[planetest.Core].Name}, {Interface: "absent"}, {Protocol: packet.ProtoTCP}, {Port: max(sample.SourcePort, 1)},
			{Destination: prefix("10.2.0.0/16")}, {Host: prefix("2001:db8:2::/48"), Protocol: packet.ProtoUDP}, {Source: prefix("10.2.0.0/16")},
			{Host: netip.PrefixFrom(sample.Source, sample.Source.BitLen())}, {Port: packet.TunnelPort}, {Source: prefix("198.18.255.1/32")},
		} {
			tap := &pipeline.Tap{Filter: f, Captures: make(chan planeview.Capture, 2*len(frames))}
			tap.Remaining.Store(int64(cap(tap.Captures)))
			slow.P.Taps = []*pipeline.Tap{tap}
			k.SetTaps(slow.P.Taps)
			for _, frame := range frames {
				before, ip := len(tap.Captures), packet.IP(frame[packet.EthLen:])
				tunnelled := len(slow.Pass(planetest.Edge, frame)[0])-packet.EthLen > ip.Length()
				wanted, diverted := len(tap.Captures) > before, k.run(t, planetest.Edge, frame) == nil
				// Fragments and errors show no ports, and a tunnel's own are not yet known.
				unsure := f.Port != 0 && (tunnelled || ip.Flow().SourcePort == 0 || ip.Is4() && ip.IsFragment4())
				if wanted != diverted && (wanted || !unsure) {
					t.Fatalf("%+v wants it: %v, but diverted is %v: %x", f, wanted, diverted, frame)
				}
			}
		}
	}
}

type noTranslation struct{ pipeline.Translator }

func TestServicesTakeOnlyTheirPackets(t *testing.T) {
	s := planetest.State(t)
	s.Translator = noTranslation{}
	for _, e := range []string{"10.2.0.80:0", "10.3.0.1:8080", "[2001:db8:2::80]:0", "[2001:db8:3::1]:8080"} {
		s.Endpoints = append(s.Endpoints, netip.MustParseAddrPort(e))
	}
	k := newKernelRig(t, s)
	for _, c := range []struct {
		from, to string
		edit     func(ip []byte)
		takes    bool
	}{
		{"10.1.0.7:5", "10.2.0.81:80", nil, true}, {"10.1.0.7:5", "10.2.0.80:80", nil, false},
		{"10.3.0.1:8081", "10.2.0.1:5", nil, true}, {"10.3.0.1:8080", "10.2.0.1:5", nil, false},
		{"10.1.0.7:5", "10.3.0.1:22", nil, true}, {"10.1.0.7:5", "10.3.0.1:8080", nil, false},
		{"[2001:db8:1::7]:5", "[2001:db8:2::81]:80", nil, true}, {"[2001:db8:1::7]:5", "[2001:db8:2::80]:80", nil, false},
		{"[2001:db8:3::1]:8081", "[2001:db8:2::1]:5", nil, true}, {"[2001:db8:3::1]:8080", "[2001:db8:2::1]:5", nil, false},
		{"10.3.0.1:8081", "10.2.0.1:5", func(ip []byte) { ip[7] = 9 }, false},
		{"[2001:db8:3::1]:8081", "[2001:db8:2::1]:5", func(ip []byte) { ip[6] = 44 }, false},
		{"10.1.0.7:5", "10.2.0.1:5", func(ip []byte) { ip[9], ip[20] = packet.ProtoICMP, 3 }, false},
		{"10.1.0.7:5", "10.2.0.1:5", func(ip []byte) { ip[9], ip[20] = packet.ProtoICMP, 8 }, true},
		{"[2001:db8:1::7]:5", "[2001:db8:2::1]:5", func(ip []byte) { ip[6], ip[40] = 58, 2 }, false},
	} {
		from, to := netip.MustParseAddrPort(c.from), netip.MustParseAddrPort(c.to)
		frame := planetest.UDP(from.Addr(), to.Addr(), 0, 20, func(ip []byte) {
			udp := ip[len(ip)-28:]
			be.PutUint32(udp, uint32(from.Port())<<16|uint32(to.Port()))
			if c.edit != nil {
				c.edit(ip)
			}
		})
		if (k.run(t, planetest.Edge, frame) != nil) != c.takes {
			t.Errorf("%x should take the shortcut: %v", frame, c.takes)
		}
	}
}
