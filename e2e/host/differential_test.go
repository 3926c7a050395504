package host

import (
	"cmp"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// A random host is a star of four: host 1 sends, p2 and p3 are ports too, and p4 is not.

// family has a place for the router's link in most of its texts.
type family struct {
	gateway          string
	prefixes, probes []string
	sources          string // behind host 1, by round and probe
}

var families = []family{{
	"198.18.%d.2",
	[]string{"0.0.0.0/0", "198.19.0.0/16", "198.19.0.0/23", "198.19.0.0/24", "198.19.1.0/24", "198.19.1.128/25", "198.19.2.0/24"},
	[]string{"198.19.0.9", "198.19.1.9", "198.19.1.200", "198.19.2.9", "198.19.9.9", "203.0.113.9", "198.18.2.2", "198.18.3.2", "198.18.4.2"},
	"100.64.%d.%d",
}, {
	"2001:db8:%d::2",
	[]string{"::/0", "2001:db8:f000::/36", "2001:db8:f000::/47", "2001:db8:f000::/48", "2001:db8:f001::/48", "2001:db8:f001::/64", "2001:db8:f002::/64"},
	[]string{"2001:db8:f000::9", "2001:db8:f001::9", "2001:db8:f001:1::9", "2001:db8:f002::9", "2001:db8:f009::9", "3fff::9", "2001:db8:2::2", "2001:db8:3::2", "2001:db8:4::2"},
	"2001:db8:e::%x:%x",
}}

// randomChange returns a command. Linux may refuse it.
func randomChange(rng *rand.Rand) string {
	pick := func(from ...string) string { return from[rng.IntN(len(from))] }
	f, n := families[rng.IntN(2)], 2+rng.IntN(3)
	prefix := netip.MustParsePrefix(pick(f.prefixes...))
	address := netip.PrefixFrom(prefix.Addr().Next(), prefix.Bits())
	// Routes of equal metric would be ECMP, whose hash is Carom's own.
	metric, six := fmt.Sprint("metric ", 1+rng.IntN(100000)), map[bool]string{true: "-6", false: "-4"}[prefix.Addr().Is6()]
	route := func(kind, rest string) string {
		return fmt.Sprintf("ip route add %s %s %s %s", kind, prefix, metric, rest)
	}
	switch kind := rng.IntN(40); {
	case kind < 12:
		return route("", fmt.Sprintf("via "+f.gateway+" %s", n, pick("", "", "mtu 1300", "mtu lock 1350")))
	case kind < 15:
		return route("", fmt.Sprintf("dev p%d %s %s", n, pick("", "proto kernel", "proto ra"), pick("", "mtu lock 1300")))
	case kind < 19:
		return route(pick("blackhole", "unreachable", "prohibit", "throw"), "")
	case kind < 25 && prefix.Bits() > 0:
		return fmt.Sprintf("ip addr add %s dev p%d %s", address, n, pick("", metric, metric, "noprefixroute"))
	case kind < 28:
		return fmt.Sprintf("ip route del %s", prefix)
	case kind < 30:
		return fmt.Sprintf("ip addr del %s dev p%d", address, n)
	case kind < 32:
		return fmt.Sprintf("ip link set p%d mtu %s", n, pick("1280", "1400", "1500"))
	case kind < 34:
		return fmt.Sprintf("sysctl net.ipv6.conf.p%d.mtu=%s", n, pick("1280", "1390"))
	case kind < 36:
		return fmt.Sprintf("ip link set p%d down; ip link set p%[1]d up; ip addr add 2001:db8:%[1]d::1/64 dev p%[1]d", n)
	case kind < 38:
		return fmt.Sprintf("ip xfrm policy add dst %s dir %s action block", prefix, pick("out", "fwd"))
	}
	return pick(
		fmt.Sprintf("ip %s rule add to %s prohibit", six, prefix),
		fmt.Sprintf("nft 'add table inet t; add chain inet t c { type filter hook forward priority 0; }; add rule inet t c oifname p%d drop'", n),
		"sysctl net.ipv4.conf.p1.forwarding=0",
		"sysctl net.ipv6.conf.p1.disable_ipv6=1")
}

type randomHost struct {
	*Star
	wires []*Wire // by host
	round int
}

func newRandomHost(t *testing.T) *randomHost {
	h := &randomHost{Star: NewStar(t, lab.End{}, lab.End{}, lab.End{}, lab.End{}), wires: []*Wire{nil}}
	h.SetForwarding("1")
	h.DoInRouter(`sysctl net.ipv4.icmp_ratemask=0 net.ipv6.icmp.ratemask=0
		ip route add 100.64.0.0/16 via 198.18.1.2; ip route add 2001:db8:e::/48 via 2001:db8:1::2`)
	for _, host := range h.Hosts[1:] {
		h.wires = append(h.wires, OpenWire(t, host, "eth0"))
	}
	return h
}

// change runs commands, and then gives every destination a neighbour on every link.
func (h *randomHost) change(commands []string) {
	var neighbors string
	for n := 4; n >= 1; n-- { // the batch ends where p1 has no IPv6
		for _, f := range families {
			for _, addr := range append(f.probes, fmt.Sprintf(f.gateway, n)) {
				neighbors += fmt.Sprintf("neigh replace %s dev p%d lladdr %s\n", addr, n, net.HardwareAddr(h.wires[n].Mac))
			}
		}
	}
	Check(h.T, os.WriteFile(h.Dir+"/neighbors", []byte(neighbors), 0o600))
	labtest.Run(h.T, h.R, "sh", "-c", strings.Join(commands, "\n")+"\nip -force -batch "+h.Dir+"/neighbors; true")
}

// probe sends a small, a large and a dying packet to each destination, and tells what became of each.
func (h *randomHost) probe() map[string]string {
	h.round++ // Linux limits its errors to each source
	gateway, names, fates := MACOf(h.T, h.R, "p1"), map[string]string{}, map[string]string{}
	for _, f := range families {
		for _, to := range f.probes {
			for kind, size := range map[string]int{"small": 8, "large": 1380, "dying": 8} {
				from, ttl := fmt.Sprintf(f.sources, h.round%256, 1+len(names)), map[bool]byte{true: 1, false: 64}[kind == "dying"]
				if names[netip.MustParseAddr(from).String()] = kind + " to " + to; strings.Contains(to, ":") {
					h.wires[1].Send(gateway, UDP6(from, to, 0, nil, make([]byte, size), func(ip []byte) { ip[7] = ttl }))
				} else {
					h.wires[1].Send(gateway, UDP4(from, to, nil, make([]byte, size), func(ip []byte) { ip[6], ip[8] = 0x40, ttl }))
				}
			}
		}
	}
	time.Sleep(100 * time.Millisecond)
	for n := 1; n <= 4; n++ {
		for _, ip := range h.wires[n].Drain() {
			source, destination, ttl := netip.AddrFrom4([4]byte(ip[12:])), netip.AddrFrom4([4]byte(ip[16:])), ip[8]
			if ip[0]>>4 == 6 {
				source, destination, ttl = netip.AddrFrom16([16]byte(ip[8:])), netip.AddrFrom16([16]byte(ip[24:])), ip[7]
			}
			if name := names[source.String()]; name != "" {
				fates[name] += fmt.Sprintf("at host %d with TTL %d;", n, ttl)
			} else if name := names[destination.String()]; name != "" && ttl == 64 { // not a host's own error
				fates[name] += DescribeError(ip) + ";"
			}
		}
	}
	return fates
}

// Half of the changes come before the start, and half after. CAROM_SEEDS sets how many hosts are tried.
func TestRandomHostsFareAsInLinux(t *testing.T) {
	seeds, _ := strconv.Atoi(cmp.Or(os.Getenv("CAROM_SEEDS"), "6"))
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		var forwarded, givenBack uint64
		for seed := range uint64(seeds) {
			t.Run(fmt.Sprint(seed), func(t *testing.T) {
				rng, changes := rand.New(rand.NewPCG(seed, 19)), make([]string, 24)
				for i := range changes {
					changes[i] = randomChange(rng)
				}
				linux, carom := newRandomHost(t), newRandomHost(t)
				linux.change(changes)
				carom.change(changes[:12])
				r := carom.StartBut(mode, "kernel.conflicts = \"yield\"\ndataplane.icmp_rate = 1000000")
				carom.change(changes[12:])
				// Three in a row, because Linux forwards rightly until Carom has caught up.
				for agreed := 0; agreed < 3; agreed++ {
					Eventually(t, func() error {
						want, got, differences := linux.probe(), carom.probe(), ""
						for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(want)), maps.Keys(got))))) {
							if got[name] != want[name] {
								differences += fmt.Sprintf("%s: Carom %q, Linux %q\n", name, got[name], want[name])
								agreed = 0
							}
						}
						return Expect(differences == "", "%safter:\n%s", differences, strings.Join(changes, "\n"))
					})
				}
				c := r.Counters()
				forwarded, givenBack = forwarded+c.Forwarded, givenBack+c.Events["given_to_linux"]
			})
		}
		if forwarded == 0 || givenBack == 0 {
			t.Errorf("Carom forwarded %d packets and gave %d back", forwarded, givenBack)
		}
	})
}
