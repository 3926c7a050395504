package bgp

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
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
	Check(b, err)
	stable := netip.MustParsePrefix("198.19.1.0/24")
	prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { return p == lastPrefix || p == stable })
	ipv4, ipv6 := tablegen.Split(prefixes)
	feed := slices.Concat(Updates(b, 2, ipv4), Updates(b, 2, append(ipv6, lastPrefix)))
	file := "[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\n" + GoBGPNeighbor("198.18.2.2", 64502, "")
	baseline := filepath.Join(b.TempDir(), "gobgp")
	Check(b, Go("build", "-o", baseline, "./testdata/gobgp"))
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
		f := NewFork(b)
		settings := f.Embed(file)
		alone, err := f.R.Start(baseline, filepath.Join(f.Dir, "gobgpd.conf"), lastPrefix.String())
		Check(b, err)
		aloneTime := timeFeed(f.OpenSession(2), func() bool { return strings.Contains(alone.Output(), "learned") })
		aloneMemory := peakMemory(b, alone.PID())
		alone.Kill()

		r := f.Start(dataplane.XDP, settings)
		session := f.OpenSession(2)
		_, err = session.Write(Updates(b, 2, []netip.Prefix{stable}))
		Check(b, err)
		f.GoesTo(FarV4, 2)
		before := f.Sinks[2].Count.Load()
		stop := Steady(b, f.Hosts[1], FarV4, 1000)
		caromTime := timeFeed(session, func() bool { return Get[api.FIB](r, "/fib").Routes["bgp"] == len(prefixes)+2 })
		sent, memory := stop(), peakMemory(b, r.PID())
		f.Sinks[2].Await(b, int(before)+sent)
		r.WantVerified()
		r.Kill()
		for unit, value := range map[string]float64{
			"ns/op": 0, "prefixes": float64(len(prefixes)), "gobgp-s": aloneTime, "carom-s": caromTime, "ratio": caromTime / aloneTime,
			"gobgp-MB": aloneMemory, "carom-MB": memory, "sent": float64(sent), "lost": float64(before + int64(sent) - f.Sinks[2].Count.Load()),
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
	Check(b, err)
	ipv4, ipv6 := tablegen.Split(slices.DeleteFunc(prefixes, func(p netip.Prefix) bool {
		return p.Overlaps(netip.MustParsePrefix("198.18.0.0/15")) || p.Overlaps(netip.MustParsePrefix("2001:db8::/32"))
	}))
	var targets []string
	for i := range probes {
		targets = append(targets, ipv4[(2*i+1)*len(ipv4)/(2*probes)].Addr().Next().String())
	}
	measure := func(start func(*Fork) *lab.Process) (load, outage time.Duration) {
		f := NewFork(b)
		// reach returns how long it takes until each address is reached at a host.
		reach := func(host int, pause time.Duration, addrs ...string) time.Duration {
			waiting, s := map[*net.UDPConn]string{}, f.Sinks[host]
			for i, addr := range addrs {
				waiting[f.Flows[i]] = addr
			}
			s.Mu.Lock()
			clear(s.BySource)
			s.Mu.Unlock()
			began := time.Now()
			for len(waiting) > 0 {
				for conn, addr := range waiting {
					Send(b, conn, addr, 1, 8)
				}
				if time.Sleep(pause); time.Since(began) > 10*time.Minute {
					b.Fatalf("%d destinations are not reached", len(waiting))
				}
				s.Mu.Lock()
				for from := range s.BySource {
					maps.DeleteFunc(waiting, func(conn *net.UDPConn, _ string) bool {
						return conn.LocalAddr().(*net.UDPAddr).Port == int(from.Port())
					})
				}
				s.Mu.Unlock()
			}
			return time.Since(began)
		}
		defer start(f).Kill()
		for n := 2; n <= 3; n++ {
			for _, target := range targets {
				IP(b, f.Hosts[n], "route replace local "+target+" dev lo")
			}
			last := netip.MustParsePrefix(fmt.Sprintf("2001:db8:f%d::/48", n))
			feed, session := slices.Concat(Updates(b, n, ipv4), Updates(b, n, append(ipv6, last))), f.OpenSession(n)
			go func() { _, _ = session.Write(feed) }()
			load += reach(n, 100*time.Millisecond, last.Addr().Next().String())
		}
		reach(2, 100*time.Millisecond, targets...)
		began := time.Now()
		Check(b, f.Hosts[2].SetUp("eth0", false))
		reach(3, 2*time.Millisecond, targets...)
		return load, time.Since(began)
	}
	for b.Loop() {
		caromLoad, carom := measure(func(f *Fork) *lab.Process {
			file := GoBGPGlobal(64500, 1) + GoBGPNeighbor("198.18.2.2", 64502, "") + NoExport + GoBGPNeighbor("198.18.3.2", 64503, "") + NoExport
			return f.Start(dataplane.XDP, f.Embed(strings.ReplaceAll(file, `-unicast"`, `-unicast", prefix-limit.config.max-prefixes = 2000000`))).Process
		})
		birdLoad, bird := measure(func(f *Fork) *lab.Process {
			Check(b, f.R.Sysctl("net/ipv4/ip_forward", "1"), f.R.Sysctl("net/ipv6/conf/all/forwarding", "1"))
			config := "router id 198.18.255.1; protocol device {} protocol kernel { ipv4 { export all; }; } protocol kernel { ipv6 { export all; }; }\n"
			for n := 2; n <= 3; n++ {
				config += fmt.Sprintf("protocol bgp { local as 64500; neighbor 198.18.%d.2 as 6450%[1]d; passive; ipv4 { import all; export none; }; ipv6 { import all; export none; }; }\n", n)
			}
			return peers.StartBIRD(b, f.R, config).Process
		})
		for unit, value := range map[string]float64{
			"ns/op": 0, "prefixes": float64(len(ipv4) + len(ipv6)), "carom-outage-ms": carom.Seconds() * 1e3, "bird-outage-ms": bird.Seconds() * 1e3,
			"carom-load-s": caromLoad.Seconds(), "bird-load-s": birdLoad.Seconds(),
		} {
			b.ReportMetric(value, unit)
		}
	}
}

// peakMemory returns the highest resident size of a process, in MB.
func peakMemory(t testing.TB, pid int) float64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	Check(t, err)
	var kib float64
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, err = fmt.Sscan(rest, &kib)
	Check(t, err)
	return kib * 1024 / 1e6
}
