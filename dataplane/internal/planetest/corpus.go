package planetest

import (
	"carom/dataplane/internal/packet"
	"carom/internal/traffic/checksum"
)

// Case is a frame that comes in on the Edge port of State.
type Case struct {
	Name  string
	Frame []byte
	// Fate is "forwarded", "held", "linux" or the reason for its drop.
	Fate string
	// Ordinary means that the shortcut takes it.
	Ordinary bool
}

// Fate returns what became of the one packet that the rig has received.
func (r *Rig) Fate() string {
	c := r.Counters()
	for reason, n := range c.Drops {
		if n > 0 {
			return reason
		}
	}
	if c.Events["given_to_linux"] > 0 {
		return "linux"
	} else if c.Held > 0 {
		return "held"
	}
	return "forwarded"
}

// Corpus has a case for each forwarding rule. A new rule adds one here.
func Corpus() []Case {
	type edit = func(ip []byte)
	set := func(at int, values ...byte) edit { return func(ip []byte) { copy(ip[at:], values) } }
	v4 := func(to string, size int, e edit) []byte { return UDP(addr("10.1.0.7"), addr(to), 7, size, e) }
	v6 := func(to string, size int, e edit) []byte { return UDP(addr("2001:db8:1::7"), addr(to), 7, size, e) }
	from := func(source, to string) []byte { return UDP(addr(source), addr(to), 7, 8, nil) }
	options := func(o ...byte) []byte {
		return v4("10.2.0.1", 20, func(ip []byte) { ip[0] += byte(copy(ip[packet.IPv4Len:], o) / 4) })
	}
	extension := func(kind byte, header ...byte) []byte {
		return v6("2001:db8:2::1", 20, func(ip []byte) { ip[6] = kind; copy(ip[packet.IPv6Len:], header) })
	}
	const gateway4, gateway6 = "10.2.0.1", "2001:db8:2::1"
	wrongSum, unfinished := v4(gateway4, 8, nil), v4(gateway4, 8, nil)
	wrongSum[packet.EthLen+10]++
	be.PutUint16(unfinished[packet.EthLen+26:], checksum.Pseudo(unfinished[packet.EthLen+12:][:8], packet.ProtoUDP, 16))
	return []Case{
		{"gateway", v4(gateway4, 8, nil), "forwarded", true},
		{"ECMP", v4("10.3.0.1", 8, nil), "forwarded", true},
		{"attached host", v4("10.4.0.1", 8, nil), "forwarded", true},
		{"padded", append(v4(gateway4, 0, nil), 1, 2, 3), "forwarded", true},
		{"later fragment over ECMP", v4("10.3.0.1", 8, set(6, 0, 9)), "forwarded", true},
		{"unfinished checksum", unfinished, "forwarded", true},
		{"TTL 2", v4(gateway4, 8, set(8, 2)), "forwarded", true},
		{"beyond only the IPv6 MTU", v4("10.5.0.1", 1272, set(6, 0x40)), "forwarded", false},
		{"too big", v4("10.5.0.1", 1273, set(6, 0x40)), "too_big", false},
		{"to be fragmented", v4("10.5.0.1", 1273, nil), "forwarded", false},
		{"TTL 1", v4(gateway4, 8, set(8, 1)), "ttl_expired", false},
		{"unknown host", v4("10.4.0.2", 8, nil), "held", false},
		{"unknown gateway", v4("10.6.0.1", 8, nil), "held", false},
		{"no route", v4("10.99.0.1", 8, nil), "no_route", false},
		{"blackhole", v4("10.7.0.1", 8, nil), "blackhole", false},
		{"unreachable", v4("10.8.0.1", 8, nil), "unreachable", false},
		{"punted", v4("10.9.0.1", 8, nil), "discovery_queue_full", false},
		{"another interface", v4("10.10.0.1", 8, nil), "linux", false},
		{"another interface, TTL 1", v4("10.10.0.1", 8, set(8, 1)), "linux", false},
		{"Linux's route", v4("10.14.0.1", 8, nil), "linux", false},
		{"within a route's MTU", v4("10.12.0.1", 1262, set(6, 0x40)), "forwarded", true},
		{"beyond a route's MTU", v4("10.12.0.1", 1263, set(6, 0x40)), "too_big", false},
		{"beyond a subnet's MTU", v4("10.13.0.1", 1263, set(6, 0x40)), "too_big", false},
		{"watched", v4("10.11.0.1", 8, nil), "forwarded", false},
		{"wrong checksum", wrongSum, "bad_checksum", false},
		{"cut short", v4(gateway4, 8, nil)[:40], "malformed", false},
		{"version 5", v4(gateway4, 8, set(0, 0x55)), "malformed", false},
		{"from network 0", from("0.1.2.3", gateway4), "martian", false},
		{"from loopback", from("127.0.0.1", gateway4), "martian", false},
		{"from link-local", from("169.254.0.1", gateway4), "martian", false},
		{"to link-local", v4("169.254.0.1", 8, nil), "martian", false},
		{"from class E", from("240.0.0.1", gateway4), "martian", false},
		{"record route", options(7, 7, 4, 0, 0, 0, 0, 0), "forwarded", false},
		{"option too long", options(0x9e, 9, 1, 2), "bad_option", false},
		{"source route", options(131, 7, 4, 10, 3, 0, 1, 0), "source_route", false},

		{"IPv6 gateway", v6(gateway6, 8, nil), "forwarded", true},
		{"IPv6 ECMP", v6("2001:db8:3::1", 8, nil), "forwarded", true},
		{"IPv6 attached host", v6("2001:db8:4::1", 8, nil), "forwarded", true},
		{"IPv6 fragment", extension(packet.ProtoFragment, 17, 0, 0, 9), "forwarded", true},
		{"IPv6 hop-by-hop", extension(packet.ProtoHopByHop, 17, 0, 1, 4), "forwarded", false},
		{"IPv6 source route", extension(packet.ProtoRouting, 17, 2, 0, 1), "source_route", false},
		{"IPv6 hop limit 1", v6(gateway6, 8, set(7, 1)), "ttl_expired", false},
		{"IPv6 too big", v6("2001:db8:5::1", 1243, nil), "too_big", false},
		{"IPv6 just fits", v6("2001:db8:5::1", 1242, nil), "forwarded", true},
		{"another interface, where Linux does not forward", v6("2001:db8:10::1", 8, nil), "egress_not_a_port", false},
		{"Linux's route, where it does not forward", v6("2001:db8:14::1", 8, nil), "unreachable", false},
		{"IPv6 cut short", v6(gateway6, 8, nil)[:60], "malformed", false},
		{"IPv6 from link-local", from("fe80::1", gateway6), "martian", false},
		{"IPv6 from multicast", from("ff02::1", gateway6), "martian", false},
		{"IPv6 from loopback", from("::1", gateway6), "martian", false},
	}
}
