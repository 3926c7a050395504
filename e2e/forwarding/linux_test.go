package forwarding

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// oddPackets are sent through both routers. Those whose name starts with "!"
// may fare differently, and docs/forwarding.md must then list the name.
func oddPackets() map[string][]byte {
	data, big := []byte("some payload"), make([]byte, 1400)
	v4 := func(edit func(ip []byte)) []byte { return UDP4(From4, To4, nil, data, edit) }
	v6 := func(edit func(ip []byte)) []byte { return UDP6(From6, To6, 0, nil, data, edit) }
	options := func(o ...byte) []byte { return UDP4(From4, To4, o, data, nil) }
	extension := func(kind byte, header ...byte) []byte { return UDP6(From6, To6, kind, header, data, nil) }
	badChecksum := v4(nil)
	badChecksum[10] ^= 1
	return map[string][]byte{
		"plain": v4(nil), "padded": append(v4(nil), 1, 2, 3, 4, 5), "bad checksum": badChecksum, "cut header": v4(nil)[:12],
		"TTL 0":               v4(func(ip []byte) { ip[8] = 0 }),
		"TTL 1":               v4(func(ip []byte) { ip[8] = 1 }),
		"TTL 2":               v4(func(ip []byte) { ip[8] = 2 }),
		"version 5":           v4(func(ip []byte) { ip[0] = 0x55 }),
		"short header":        v4(func(ip []byte) { ip[0] = 0x44 }),
		"long header":         v4(func(ip []byte) { ip[0] = 0x4f }),
		"length too long":     v4(func(ip []byte) { ip[3]++ }),
		"length too short":    v4(func(ip []byte) { ip[3] = 19 }),
		"header only":         v4(func(ip []byte) { ip[3] = 20 }),
		"reserved flag":       v4(func(ip []byte) { ip[6] = 0x80 }),
		"DSCP and ECN":        v4(func(ip []byte) { ip[1] = 0xbb }),
		"wrong UDP checksum":  v4(func(ip []byte) { ip[27] = 1 }),
		"late fragment dies":  v4(func(ip []byte) { ip[7], ip[8] = 5, 1 }),
		"first fragment dies": v4(func(ip []byte) { ip[6], ip[8] = 0x20, 1 }),
		"ICMP error dies":     v4(func(ip []byte) { ip[8], ip[9], ip[20] = 1, 1, 3 }),
		"echo dies":           v4(func(ip []byte) { ip[8], ip[9], ip[20] = 1, 1, 8 }),
		"too big":             UDP4(From4, To4, nil, big, func(ip []byte) { ip[6] = 0x40 }),
		"fragmented":          UDP4(From4, To4, nil, big, nil),
		"fragmented again":    UDP4(From4, To4, nil, big, func(ip []byte) { ip[6], ip[7] = 0x20, 9 }),
		"fragmented options":  UDP4(From4, To4, []byte{7, 7, 4, 0, 0, 0, 0, 1, 0x9e, 4, 1, 2}, big, nil),
		"no route":            UDP4(From4, "203.0.113.1", nil, data, nil),
		"no route, TTL 1":     UDP4(From4, "203.0.113.1", nil, data, func(ip []byte) { ip[8] = 1 }),
		"from loopback":       UDP4("127.0.0.1", To4, nil, data, nil),
		"from multicast":      UDP4("224.0.0.9", To4, nil, data, nil),
		"from broadcast":      UDP4("255.255.255.255", To4, nil, data, nil),
		"from zero":           UDP4("0.0.0.0", To4, nil, data, nil),
		"from the router":     UDP4("198.18.2.1", To4, nil, data, nil),
		"!Source is a subnet's broadcast address": UDP4("198.18.1.255", To4, nil, data, nil),
		"to loopback":         UDP4(From4, "127.0.0.1", nil, data, nil),
		"to multicast":        UDP4(From4, "239.1.1.1", nil, data, nil),
		"directed broadcast":  UDP4(From4, "198.18.2.255", nil, data, nil),
		"NOPs":                options(1, 1, 1, 0),
		"unknown option":      options(0x9e, 4, 1, 2),
		"router alert":        options(148, 4, 0, 0),
		"option too long":     options(0x9e, 9, 1, 2),
		"option too short":    options(0x9e, 1, 1, 1),
		"option cut":          options(1, 1, 1, 0x9e),
		"record route":        options(7, 7, 4, 0, 0, 0, 0, 0),
		"record route full":   options(7, 7, 8, 1, 2, 3, 4, 0),
		"record route twice":  options(7, 3, 4, 7, 3, 4, 0, 0),
		"bad pointer":         options(7, 7, 3, 0, 0, 0, 0, 0),
		"half a slot":         options(7, 7, 6, 0, 0, 0, 0, 0),
		"timestamp full":      options(68, 8, 9, 0x10, 1, 2, 3, 4),
		"timestamp overflow":  options(68, 8, 9, 0xf0, 1, 2, 3, 4),
		"loose source route":  options(131, 7, 4, 198, 18, 1, 9, 0),
		"strict source route": options(137, 7, 4, 198, 18, 1, 9, 0),

		"v6 plain": v6(nil), "v6 padded": append(v6(nil), 1, 2, 3), "v6 cut header": v6(nil)[:30],
		"v6 hop limit 0":         v6(func(ip []byte) { ip[7] = 0 }),
		"v6 hop limit 1":         v6(func(ip []byte) { ip[7] = 1 }),
		"v6 length too long":     v6(func(ip []byte) { ip[5]++ }),
		"v6 class and label":     v6(func(ip []byte) { ip[0], ip[1], ip[3] = 0x6b, 0xb1, 7 }),
		"v6 error dies":          v6(func(ip []byte) { ip[6], ip[7], ip[40] = 58, 1, 1 }),
		"v6 too big":             UDP6(From6, To6, 0, nil, big, nil),
		"v6 no route":            UDP6(From6, "3fff::1", 0, nil, data, nil),
		"v6 from zero":           UDP6("::", To6, 0, nil, data, nil),
		"v6 from loopback":       UDP6("::1", To6, 0, nil, data, nil),
		"v6 from multicast":      UDP6("ff02::1", To6, 0, nil, data, nil),
		"v6 from link-local":     UDP6("fe80::2", To6, 0, nil, data, nil),
		"v6 hop-by-hop":          extension(0, 17, 0, 1, 4, 0, 0, 0, 0),
		"v6 destination options": extension(60, 17, 0, 0x9e, 4, 0, 0, 0, 0),
		"v6 fragment":            extension(44, 17, 0, 0, 9, 0, 0, 0, 1),

		"!Source in network 0":           UDP4("0.1.2.3", To4, nil, data, nil),
		"!Class E source":                UDP4("240.0.0.1", To4, nil, data, nil),
		"!IPv4 link-local source":        UDP4("169.254.1.1", To4, nil, data, nil),
		"!IPv4-mapped source":            UDP6("::ffff:1.2.3.4", To6, 0, nil, data, nil),
		"!Unknown hop-by-hop option":     extension(0, 17, 0, 0x9e, 4, 0, 0, 0, 0),
		"!Routing header of type 0":      extension(43, slices.Concat([]byte{17, 2, 0, 1}, make([]byte, 20))...),
		"!Packet leaves by its own port": UDP4(From4, "198.19.128.1", nil, data, nil),
	}
}

// outcomes sends each packet through a star, and describes what came out.
func outcomes(t *testing.T, s *Star, packets map[string][]byte) map[string]string {
	a, b := s.Hosts[1], s.Hosts[2]
	Check(t, a.AddAddr("eth0", "fe80::2/64", "198.18.1.3/24"))
	for _, to := range Far {
		Reaches(t, a, to)
	}
	Reaches(t, s.R, "198.18.1.3")
	Reaches(t, s.R, "fe80::2%p1")
	in, out, gateway, results := OpenWire(t, a, "eth0"), OpenWire(t, b, "eth0"), MACOf(t, s.R, "p1"), map[string]string{}
	// Backwards, so that the redirect comes last: after one, Linux holds other errors back.
	for _, name := range slices.Backward(slices.Sorted(maps.Keys(packets))) {
		packet := packets[name]
		// A packet that passes and one that bounces show that all before them is done.
		mark := []byte("end of " + name)
		in.Send(gateway, packet)
		for range 2 { // the first may overtake a packet of the other family
			in.Send(gateway, UDP4(From4, To4, []byte{1, 1, 1, 1}, mark, nil)) // options keep it off the shortcut
			for _, ip := range out.ReceiveUntil(mark) {
				results[name] += fmt.Sprintf("forwarded %x\n", ip)
			}
		}
		in.Send(gateway, UDP4(From4, To4, nil, mark, func(ip []byte) { ip[8] = 1 }))
		for _, ip := range in.ReceiveUntil(mark) {
			results[name] += DescribeError(ip) + "\n"
		}
	}
	return results
}

func TestOddPacketsFareAsInLinux(t *testing.T) {
	t.Parallel()
	manual, err := os.ReadFile("../../docs/forwarding.md")
	Check(t, err)
	build := func() *Star {
		s := NewStar(t, lab.End{}, lab.End{MTU: 1300})
		IP(t, s.R, "route add 198.19.0.0/24 via 198.18.2.2")
		IP(t, s.R, "route add 198.19.128.0/24 via 198.18.1.3")
		IP(t, s.R, "route add 2001:db8:ff::/48 via 2001:db8:2::2")
		return s
	}
	linux := build()
	for key, value := range map[string]string{
		"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1", "ipv4/icmp_ratemask": "0", "ipv6/icmp/ratelimit": "0",
		"ipv4/conf/all/accept_source_route": "0",
	} {
		Check(t, linux.R.Sysctl("net/"+key, value))
	}
	want := outcomes(t, linux, oddPackets())
	for _, mode := range []dataplane.Mode{dataplane.XDP, ViaShortcut, dataplane.NFQueue} {
		s := build()
		s.Start(mode, "dataplane.icmp_rate = 1000000")
		got := outcomes(t, s, oddPackets())
		for name := range oddPackets() {
			title, mayDiffer := strings.CutPrefix(name, "!")
			switch {
			case mayDiffer && !strings.Contains(string(manual), "| "+title+" |"):
				t.Errorf("%q is not in the manual", title)
			case mayDiffer && mode != dataplane.NFQueue && got[name] == want[name]:
				t.Errorf("%q is documented as a difference, but is none: %s", title, got[name])
			case !mayDiffer && got[name] != want[name]:
				t.Errorf("%s, %s:\nCarom: %.300s\nLinux: %.300s", mode, name, got[name], want[name])
			}
		}
	}
}

// A bridge takes a tag out of the frame and hands it on beside it, as a NIC does.
func TestTaggedFramesAreNotRouted(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		a, outside := s.Hosts[1], labtest.Node(t, s.Lab, "outside")
		Check(t, lab.Connect(lab.End{Node: a, Name: "trunk"}, lab.End{Node: outside, Name: "eth0"}))
		s.Start(mode, "")
		Reaches(t, a, Far[0])
		Check(t, a.Bridge("br0", "eth0", "trunk"))
		out, gateway := OpenWire(t, s.Hosts[2], "eth0"), MACOf(t, s.R, "p1")
		for _, in := range []*Wire{OpenWire(t, a, "eth0"), OpenWire(t, outside, "eth0")} {
			for _, tag := range [][]byte{{0x81, 0, 0, 5}, {0x88, 0xa8, 0, 5}} {
				in.SendFrame(slices.Concat(gateway, in.Mac, tag, []byte{8, 0}, UDP4(From4, Far[0], nil, []byte("tagged"), nil)))
			}
			in.SendFrame(slices.Concat([]byte{2, 0, 0, 0, 0, 9}, in.Mac, []byte{8, 0}, UDP4(From4, Far[0], nil, []byte("another's"), nil)))
			in.Send(gateway, UDP4(From4, Far[0], nil, []byte("untagged"), nil))
			if leaked := out.ReceiveUntil([]byte("untagged")); len(leaked) > 0 {
				t.Errorf("routed: %q", leaked)
			}
		}
	})
}
