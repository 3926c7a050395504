package e2e

import (
	"fmt"
	"io"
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
	"carom/internal/lab/labtest"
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
	feed := slices.Concat(updates(b, ipv4), updates(b, append(ipv6, lastPrefix)))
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
		aloneTime := timeFeed(f.openSession(), func() bool { return strings.Contains(alone.Output(), "learned") })
		aloneMemory := peakMemory(b, alone.PID())
		alone.Kill()

		r := f.start(dataplane.XDP, settings)
		session := f.openSession()
		_, err = session.Write(updates(b, []netip.Prefix{stable}))
		check(b, err)
		f.goesTo(farV4, 2)
		before := f.sinks[2].count.Load()
		stop := steady(b, f.hosts[1], farV4, 1000)
		caromTime := timeFeed(session, func() bool {
			route := r.routeTo(farV6)
			return route != nil && route.Prefix == lastPrefix
		})
		sent, memory := stop(), peakMemory(b, r.PID())
		if got := get[api.FIB](r, "/fib").Routes["bgp"]; got != len(prefixes)+2 {
			b.Errorf("%d routes, want %d", got, len(prefixes)+2)
		}
		f.sinks[2].await(b, int(before)+sent)
		r.wantVerified()
		r.Kill()
		for unit, value := range map[string]float64{
			"ns/op": 0, "prefixes": float64(len(prefixes)), "gobgp-s": aloneTime, "carom-s": caromTime, "ratio": caromTime / aloneTime,
			"gobgp-MB": aloneMemory, "added-MB": memory - aloneMemory, "sent": float64(sent), "lost": float64(before + int64(sent) - f.sinks[2].count.Load()),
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
func updates(t testing.TB, prefixes []netip.Prefix) (feed []byte) {
	origin := uint32(100_000)
	for run := range slices.Chunk(prefixes, 7) {
		origin++
		attrs := []bgp.PathAttributeInterface{
			bgp.NewPathAttributeOrigin(0),
			bgp.NewPathAttributeAsPath([]bgp.AsPathParamInterface{bgp.NewAs4PathParam(2, []uint32{64502, 64510, 1 + origin%5000, origin})}),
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
			attrs = append(attrs, bgp.NewPathAttributeMpReachNLRI("2001:db8:2::2", ipv6))
		} else {
			attrs = append(attrs, bgp.NewPathAttributeNextHop("198.18.2.2"))
		}
		feed = append(feed, serialize(t, bgp.NewBGPUpdateMessage(nil, attrs, ipv4))...)
	}
	return feed
}

// openSession peers host 2 with the router, with no hold timer.
func (f *fork) openSession() (conn net.Conn) {
	open := bgp.NewBGPOpenMessage(64502, 0, "198.18.255.2", []bgp.OptionParameterInterface{bgp.NewOptionParameterCapability([]bgp.ParameterCapabilityInterface{
		bgp.NewCapMultiProtocol(bgp.RF_IPv4_UC), bgp.NewCapMultiProtocol(bgp.RF_IPv6_UC), bgp.NewCapFourOctetASNumber(64502),
	})})
	labtest.Eventually(f.t, patience, func() error {
		err := f.hosts[2].Do(func() (err error) { conn, err = net.DialTimeout("tcp", "198.18.2.1:179", patience); return err })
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
