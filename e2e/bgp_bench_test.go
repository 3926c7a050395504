package e2e

import (
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
	"carom/internal/tables/tablegen"
)

// lastPrefix ends the feed.
var lastPrefix = netip.MustParsePrefix("2001:db8:f1::/48")

// BenchmarkBGPFullTable feeds a table over one session, to GoBGP alone and then
// to Carom while a flow runs to a prefix that BGP announced before. The table
// is the route file in $CAROM_TABLE, or a generated one.
func BenchmarkBGPFullTable(b *testing.B) {
	prefixes, err := tablegen.Table(os.Getenv("CAROM_TABLE"))
	check(b, err)
	stable := netip.MustParsePrefix("198.19.1.0/24")
	prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { return p == lastPrefix || p == stable })
	ipv4, ipv6 := tablegen.Split(prefixes)
	feed := slices.Concat(updates(b, 2, ipv4), updates(b, 2, append(ipv6, lastPrefix)))
	file := "[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\n" + gobgpNeighbor("198.18.2.2", 64502, "")
	baseline := filepath.Join(b.TempDir(), "gobgp")
	check(b, exec.Command("go", "build", "-o", baseline, "./testdata/gobgp").Run())
	timeFeed := func(session net.Conn, done func() bool) float64 {
		began := time.Now()
		go func() { _, _ = session.Write(feed) }()
		for ; !done(); time.Sleep(50 * time.Millisecond) {
			if time.Since(began) > 5*time.Minute {
				b.Fatal("the table did not arrive")
			}
		}
		return time.Since(began).Seconds()
	}
	for b.Loop() {
		f := newFork(b)
		settings := f.embed(file)
		alone, err := f.r.Start(baseline, filepath.Join(f.Dir, "gobgpd.conf"), lastPrefix.String())
		check(b, err)
		aloneTime := timeFeed(f.openSession(2), func() bool { return strings.Contains(alone.Output(), "learned") })
		aloneMemory := peakMemory(b, alone.PID())
		alone.Kill()

		r := f.start(dataplane.XDP, settings)
		session := f.openSession(2)
		_, err = session.Write(updates(b, 2, []netip.Prefix{stable}))
		check(b, err)
		f.goesTo(farV4, 2)
		before := f.sinks[2].count.Load()
		stop := steady(b, f.hosts[1], farV4, 1000)
		caromTime := timeFeed(session, func() bool { return get[api.FIB](r, "/fib").Routes["bgp"] == len(prefixes)+2 })
		sent, memory := stop(), peakMemory(b, r.PID())
		f.sinks[2].await(b, int(before)+sent)
		r.wantVerified()
		r.Kill()
		for unit, value := range map[string]float64{
			"ns/op": 0, "prefixes": float64(len(prefixes)), "gobgp-s": aloneTime, "carom-s": caromTime, "ratio": caromTime / aloneTime,
			"gobgp-MB": aloneMemory, "carom-MB": memory, "sent": float64(sent), "lost": float64(before + int64(sent) - f.sinks[2].count.Load()),
		} {
			b.ReportMetric(value, unit)
		}
	}
}

// BenchmarkBGPFailover gives two upstreams a full table each, and takes the carrier
// from the preferred one. It reports how long it is until the last of some
// destinations all over the table is reached by the other, for Carom and for BIRD
// on Linux. Carom's sessions have prefix limits, as an edge router's would.
func BenchmarkBGPFailover(b *testing.B) {
	const probes = 32
	prefixes, err := tablegen.Table(os.Getenv("CAROM_TABLE"))
	check(b, err)
	ipv4, ipv6 := tablegen.Split(slices.DeleteFunc(prefixes, func(p netip.Prefix) bool {
		return p.Overlaps(netip.MustParsePrefix("198.18.0.0/15")) || p.Overlaps(netip.MustParsePrefix("2001:db8::/32"))
	}))
	var targets []string
	for i := range probes {
		targets = append(targets, ipv4[(2*i+1)*len(ipv4)/(2*probes)].Addr().Next().String())
	}
	measure := func(start func(*fork) *lab.Process) (load, outage time.Duration) {
		f := newFork(b)
		// reach returns how long it takes until each address is reached at a host.
		reach := func(host int, pause time.Duration, addrs ...string) time.Duration {
			waiting, s := map[*net.UDPConn]string{}, f.sinks[host]
			for i, addr := range addrs {
				waiting[f.flows[i]] = addr
			}
			s.mu.Lock()
			clear(s.bySource)
			s.mu.Unlock()
			began := time.Now()
			for len(waiting) > 0 {
				for conn, addr := range waiting {
					send(b, conn, addr, 1, 8)
				}
				if time.Sleep(pause); time.Since(began) > 10*time.Minute {
					b.Fatalf("%d destinations are not reached", len(waiting))
				}
				s.mu.Lock()
				for from := range s.bySource {
					maps.DeleteFunc(waiting, func(conn *net.UDPConn, _ string) bool {
						return conn.LocalAddr().(*net.UDPAddr).Port == int(from.Port())
					})
				}
				s.mu.Unlock()
			}
			return time.Since(began)
		}
		defer start(f).Kill()
		for n := 2; n <= 3; n++ {
			for _, target := range targets {
				ip(b, f.hosts[n], "route replace local "+target+" dev lo")
			}
			last := netip.MustParsePrefix(fmt.Sprintf("2001:db8:f%d::/48", n))
			feed, session := slices.Concat(updates(b, n, ipv4), updates(b, n, append(ipv6, last))), f.openSession(n)
			go func() { _, _ = session.Write(feed) }()
			load += reach(n, 100*time.Millisecond, last.Addr().Next().String())
		}
		reach(2, 100*time.Millisecond, targets...)
		began := time.Now()
		check(b, f.hosts[2].SetUp("eth0", false))
		reach(3, 2*time.Millisecond, targets...)
		return load, time.Since(began)
	}
	for b.Loop() {
		caromLoad, carom := measure(func(f *fork) *lab.Process {
			file := gobgpGlobal(64500, 1) + gobgpNeighbor("198.18.2.2", 64502, "") + noExport + gobgpNeighbor("198.18.3.2", 64503, "") + noExport
			return f.start(dataplane.XDP, f.embed(strings.ReplaceAll(file, `-unicast"`, `-unicast", prefix-limit.config.max-prefixes = 2000000`))).Process
		})
		birdLoad, bird := measure(func(f *fork) *lab.Process {
			check(b, f.r.Sysctl("net/ipv4/ip_forward", "1"), f.r.Sysctl("net/ipv6/conf/all/forwarding", "1"))
			config := "router id 198.18.255.1; protocol device {} protocol kernel { ipv4 { export all; }; } protocol kernel { ipv6 { export all; }; }\n"
			for n := 2; n <= 3; n++ {
				config += fmt.Sprintf("protocol bgp { local as 64500; neighbor 198.18.%d.2 as 6450%[1]d; passive; ipv4 { import all; export none; }; ipv6 { import all; export none; }; }\n", n)
			}
			return peers.StartBIRD(b, f.r, config).Process
		})
		for unit, value := range map[string]float64{
			"ns/op": 0, "prefixes": float64(len(ipv4) + len(ipv6)), "carom-outage-ms": carom.Seconds() * 1e3, "bird-outage-ms": bird.Seconds() * 1e3,
			"carom-load-s": caromLoad.Seconds(), "bird-load-s": birdLoad.Seconds(),
		} {
			b.ReportMetric(value, unit)
		}
	}
}

func serialize(t testing.TB, m *bgp.BGPMessage) []byte {
	b, err := m.Serialize()
	check(t, err)
	return b
}

// updates gives each run of seven prefixes its own AS path, about as the Internet does.
// They are from host n, and the paths of host 3 are longer.
func updates(t testing.TB, n int, prefixes []netip.Prefix) (feed []byte) {
	origin := uint32(100_000)
	for run := range slices.Chunk(prefixes, 7) {
		origin++
		attrs := []bgp.PathAttributeInterface{
			bgp.NewPathAttributeOrigin(0),
			bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(2, append(slices.Repeat([]uint32{64500 + uint32(n)}, n-1), 64510, 1+origin%5000, origin))}),
		}
		var ipv4 []*bgp.IPAddrPrefix
		var ipv6 []bgp.AddrPrefixInterface
		for _, p := range run {
			if p.Addr().Is4() {
				ipv4 = append(ipv4, bgp.NewIPAddrPrefix(uint8(p.Bits()), p.Addr().String()))
			} else {
				ipv6 = append(ipv6, bgp.NewIPv6AddrPrefix(uint8(p.Bits()), p.Addr().String()))
			}
		}
		if ipv6 != nil {
			attrs = append(attrs, bgp.NewPathAttributeMpReachNLRI(fmt.Sprintf("2001:db8:%d::2", n), ipv6))
		} else {
			attrs = append(attrs, bgp.NewPathAttributeNextHop(fmt.Sprintf("198.18.%d.2", n)))
		}
		feed = append(feed, serialize(t, bgp.NewBGPUpdateMessage(nil, attrs, ipv4))...)
	}
	return feed
}

// openSession peers host n with the router, with no hold timer.
func (f *fork) openSession(n int, more ...bgp.RouteFamily) (conn net.Conn) {
	capabilities := []bgp.ParameterCapabilityInterface{bgp.NewCapFourOctetASNumber(64500 + uint32(n))}
	for _, family := range append(more, bgp.RF_IPv4_UC, bgp.RF_IPv6_UC) {
		capabilities = append(capabilities, bgp.NewCapMultiProtocol(family))
	}
	open := bgp.NewBGPOpenMessage(64500+uint16(n), 0, fmt.Sprint("198.18.255.", n), []bgp.OptionParameterInterface{bgp.NewOptionParameterCapability(capabilities)})
	labtest.Eventually(f.t, patience, func() error {
		err := f.hosts[n].Do(func() (err error) {
			conn, err = net.DialTimeout("tcp", fmt.Sprintf("198.18.%d.1:179", n), patience)
			return err
		})
		if err != nil {
			return err
		}
		f.t.Cleanup(func() { _ = conn.Close() })
		_, _ = conn.Write(slices.Concat(serialize(f.t, open), serialize(f.t, bgp.NewBGPKeepAliveMessage())))
		_, err = io.ReadFull(conn, make([]byte, bgp.BGP_HEADER_LENGTH))
		return err
	})
	go func() { _, _ = io.Copy(io.Discard, conn) }()
	return conn
}

// peakMemory returns the highest resident size of a process, in MB.
func peakMemory(t testing.TB, pid int) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	check(t, err)
	var kib float64
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &kib)
	check(t, err)
	return kib * 1024 / 1e6
}
