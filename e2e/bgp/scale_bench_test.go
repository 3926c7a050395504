package bgp

import (
	"bufio"
	"fmt"
	"io"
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
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
	"carom/internal/tables/tablegen"
)

// benchTable returns the table in $CAROM_TABLE, or a generated one, without the lab's own networks.
func benchTable(b *testing.B) (ipv4, ipv6 []netip.Prefix) {
	prefixes, err := tablegen.Table(os.Getenv("CAROM_TABLE"))
	Check(b, err)
	return tablegen.Split(slices.DeleteFunc(prefixes, func(p netip.Prefix) bool {
		return p.Overlaps(netip.MustParsePrefix("198.18.0.0/15")) || p.Overlaps(netip.MustParsePrefix("2001:db8::/32"))
	}))
}

// awaitIdle returns when some processes last had work to do.
func awaitIdle(t testing.TB, pids ...int) time.Time {
	used := func() (sum time.Duration) {
		for _, pid := range pids {
			sum += CPUTime(t, pid)
		}
		return sum
	}
	busy := time.Now()
	for before := used(); time.Since(busy) < time.Second; {
		time.Sleep(200 * time.Millisecond)
		now := used()
		if now-before > 40*time.Millisecond {
			busy = time.Now()
		}
		before = now
	}
	return busy
}

// awaitPrefixes reads UPDATEs until they have announced so many different prefixes.
func awaitPrefixes(conn net.Conn, count int) error {
	seen := make(map[[18]byte]bool, count)
	note := func(family byte, nlri []byte) {
		for len(nlri) > 0 {
			key, size := [18]byte{family}, 1+(int(nlri[0])+7)/8
			copy(key[1:], nlri[:size])
			seen[key], nlri = true, nlri[size:]
		}
	}
	length := func(b []byte) int { return int(b[0])<<8 | int(b[1]) }
	for reader := bufio.NewReaderSize(conn, 1<<20); len(seen) < count; {
		m, err := ReadBGP(reader)
		if err != nil {
			return fmt.Errorf("after %d of %d prefixes: %w", len(seen), count, err)
		} else if m[18] != 2 {
			continue
		}
		body := m[21+length(m[19:]):]
		note(4, body[2+length(body):])
		for attrs := body[2 : 2+length(body)]; len(attrs) > 0; {
			start, size := 3, int(attrs[2])
			if attrs[0]&0x10 != 0 {
				start, size = 4, length(attrs[2:])
			}
			if value := attrs[start : start+size]; attrs[1] == 14 {
				note(6, value[5+value[3]:])
			}
			attrs = attrs[start+size:]
		}
	}
	return nil
}

// BenchmarkBGPBesideBIRD has some upstreams each send the full table of both families, which
// goes on to a customer. It reports the time until the router is idle, its CPU time and its
// peak memory. Carom also fills its forwarding table, and BIRD installs nothing.
func BenchmarkBGPBesideBIRD(b *testing.B) {
	ipv4, ipv6 := benchTable(b)
	for _, upstreams := range []int{2, 8} {
		b.Run(fmt.Sprint("upstreams=", upstreams), func(b *testing.B) {
			file, bird := "[global.config]\nas = 64500\nrouter-id = \"198.18.255.254\"\n", "router id 198.18.255.254; protocol device {}\n"
			feeds := make([][]byte, upstreams+2) // host 1 is the customer
			for n := 1; n < len(feeds); n++ {
				export, channel := "", "import all; import keep filtered; export all;"
				if n > 1 {
					export, channel = NoExport, "import all; import keep filtered; export none;"
					feeds[n] = slices.Concat(Updates(b, n, ipv4), Updates(b, n, ipv6))
				}
				file += GoBGPNeighbor(fmt.Sprintf("198.18.%d.2", n), 64500+n, "") + export
				bird += fmt.Sprintf("protocol bgp { local as 64500; neighbor 198.18.%d.2 as %d; passive; ipv4 { %s }; ipv6 { %[3]s }; }\n", n, 64500+n, channel)
			}
			measure := func(name string, start func(*Star) *lab.Process) (seconds, megabytes float64) {
				s := NewStar(b, make([]lab.End, upstreams+1)...)
				process := start(s)
				defer process.Kill()
				sessions := make([]net.Conn, len(feeds))
				for n := 1; n < len(feeds); n++ {
					sessions[n] = DialBGP(b, s.Hosts[n], n, 64500+uint32(n))
				}
				awaitIdle(b, process.PID())
				began, used := time.Now(), CPUTime(b, process.PID())
				for n := 2; n < len(feeds); n++ {
					go func() { _, _ = sessions[n].Write(feeds[n]) }()
					go func() { _, _ = io.Copy(io.Discard, sessions[n]) }()
				}
				Check(b, sessions[1].SetReadDeadline(began.Add(10*time.Minute)), awaitPrefixes(sessions[1], len(ipv4)+len(ipv6)))
				go func() { _, _ = io.Copy(io.Discard, sessions[1]) }()
				seconds, megabytes = awaitIdle(b, process.PID()).Sub(began).Seconds(), peakMemory(b, process.PID())
				b.ReportMetric(seconds, name+"-s")
				b.ReportMetric((CPUTime(b, process.PID()) - used).Seconds(), name+"-cpu-s")
				b.ReportMetric(megabytes, name+"-MB")
				return seconds, megabytes
			}
			for b.Loop() {
				birdTime, birdMemory := measure("bird", func(s *Star) *lab.Process { return peers.StartBIRD(b, s.R, bird).Process })
				caromTime, caromMemory := measure("carom", func(s *Star) *lab.Process { return s.Start(dataplane.XDP, s.Embed(file)).Process })
				b.ReportMetric(caromTime/birdTime, "time-ratio")
				b.ReportMetric(caromMemory/birdMemory, "memory-ratio")
				b.ReportMetric(float64(len(ipv4)+len(ipv6)), "prefixes")
				b.ReportMetric(0, "ns/op")
			}
		})
	}
}

// BenchmarkBGPRemote follows a gobgpd while one upstream and then another, which is better, send
// it the IPv4 table. It then starts again, and reads both tables. It reports the time
// until each has been installed, and the CPU time that the two programs used until then.
func BenchmarkBGPRemote(b *testing.B) {
	ipv4, _ := benchTable(b)
	daemon := filepath.Join(b.TempDir(), "gobgp")
	Check(b, Go("build", "-o", daemon, "./testdata/gobgp"))
	for b.Loop() {
		s, socket := NewStar(b, lab.End{}, lab.End{}, lab.End{}), "unix://"+filepath.Join(b.TempDir(), "api")
		s.Embed("[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\n[global.apply-policy.config]\ndefault-export-policy = \"reject-route\"\n" +
			GoBGPNeighbor("198.18.2.2", 64502, "") + GoBGPNeighbor("198.18.3.2", 64503, ""))
		gobgp, err := s.R.Start(daemon, filepath.Join(s.Dir, "gobgpd.conf"), socket)
		Check(b, err)
		r := s.Start(dataplane.XDP, fmt.Sprintf("bgp.remote = %q", socket))
		r.AwaitBGP("connected", func(s api.BGP) bool { return s.Connected })
		measure := func(name string, n int, act func()) {
			began, used := time.Now(), CPUTime(b, gobgp.PID())+CPUTime(b, r.PID())
			act()
			labtest.Eventually(b, 10*time.Minute, func() error {
				time.Sleep(100 * time.Millisecond)
				for i := range 50 {
					addr := ipv4[(len(ipv4)-1)*(i+1)/50].Addr().String()
					if route := r.RouteTo(addr); route == nil || !strings.Contains(fmt.Sprint(route.NextHops), fmt.Sprintf("198.18.%d.2", n)) {
						return fmt.Errorf("%s goes by %+v", addr, route)
					}
				}
				return Expect(Get[api.FIB](r, "/fib").Routes["bgp"] == len(ipv4), "routes are missing")
			})
			b.ReportMetric(time.Since(began).Seconds(), name+"-s")
			b.ReportMetric((CPUTime(b, gobgp.PID()) + CPUTime(b, r.PID()) - used).Seconds(), name+"-cpu-s")
			awaitIdle(b, gobgp.PID(), r.PID())
		}
		for _, n := range []int{3, 2} {
			feed, session := Updates(b, n, ipv4), DialBGP(b, s.Hosts[n], n, 64500+uint32(n))
			measure(map[int]string{3: "first", 2: "second"}[n], n, func() { go func() { _, _ = session.Write(feed) }() })
		}
		r.Kill()
		r = LaunchRouter(b, s.R, s.Config(dataplane.XDP, fmt.Sprintf("bgp.remote = %q", socket)))
		measure("restart", 2, func() { Check(b, r.AwaitReady(b.Context())) })
		b.ReportMetric(0, "ns/op")
		r.Kill()
		gobgp.Kill()
	}
}
