package nonstop

import (
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
	"carom/internal/tables/tablegen"
)

// transit is a router between two BIRDs that help it restart. Host 2 announces a
// table, and host 1 has no routes to its targets but those that the router passes on.
type transit struct {
	*Fork
	config               string
	upstream, downstream *peers.BIRD
	targets              []string
}

func newTransit(t testing.TB, table []netip.Prefix) *transit {
	x, file := &transit{Fork: NewFork(t)}, GoBGPGlobal(64500, 1)
	session := func(n int, subnet, channels string) string {
		file += GracefulNeighbor(subnet+"2", 64500+n)
		return fmt.Sprintf("protocol bgp { local as 6450%d; neighbor %s1 as 64500; connect delay time 1; connect retry time 1; error wait time 1, 1; %s }\n", n, subnet, channels)
	}
	ipv4, ipv6 := tablegen.Split(slices.DeleteFunc(table, func(p netip.Prefix) bool {
		return p.Overlaps(netip.MustParsePrefix("198.18.0.0/15")) || p.Overlaps(netip.MustParsePrefix("2001:db8::/32"))
	}))
	var up, down strings.Builder
	for i, prefixes := range [][]netip.Prefix{ipv4, ipv6} {
		family, wanted := []string{"ipv4", "ipv6"}[i], []string{}
		fmt.Fprintf(&up, "protocol static { %s;\n", family)
		for _, p := range prefixes {
			fmt.Fprintf(&up, "route %v blackhole;\n", p)
		}
		up.WriteString("}\n")
		for n := range 8 {
			p := prefixes[(2*n+1)*len(prefixes)/16]
			x.targets, wanted = append(x.targets, p.Addr().Next().String()), append(wanted, p.String())
			IP(t, x.Hosts[2], "route replace local "+p.Addr().Next().String()+" dev lo")
		}
		fmt.Fprintf(&down, "protocol kernel { %s { export all; }; }\n", family)
		down.WriteString(session(1, []string{"198.18.1.", "2001:db8:1::"}[i], fmt.Sprintf("%s { import where net ~ [%s]; export none; };", family, strings.Join(wanted, ", "))))
	}
	up.WriteString(session(2, "198.18.2.", "ipv4 { import none; export all; }; ipv6 { import none; export all; };"))
	x.upstream = peers.StartBIRD(t, x.Hosts[2], "router id 198.18.2.2; protocol device {}\n"+up.String())
	x.downstream = peers.StartBIRD(t, x.Hosts[1], "router id 198.18.1.2; protocol device {}\n"+down.String())
	x.config = x.Config(ViaShortcut, x.Nonstop("5m")+x.Embed(file)+"bgp.graceful_restart = true")
	x.defaults("del")
	return x
}

// defaults adds or deletes host 1's default routes.
func (x *transit) defaults(verb string) {
	IP(x.T, x.Hosts[1], "route "+verb+" default via 198.18.1.1")
	IP(x.T, x.Hosts[1], "route "+verb+" default via 2001:db8:1::1")
}

// awaitTable waits until the router forwards by its own table, and host 1 has heard all of it.
func (x *transit) awaitTable(r *Router) {
	x.T.Helper()
	labtest.Eventually(x.T, 5*time.Minute, func() error {
		time.Sleep(200 * time.Millisecond)
		routes := IP(x.T, x.Hosts[1], "route show proto bird") + IP(x.T, x.Hosts[1], "-6 route show proto bird")
		sessions := BirdDo(x.T, x.downstream, "show protocols all")
		return Expect(!Get[api.Status](r, "/status").Holding && strings.Count(routes, "via") == len(x.targets) && !strings.Contains(sessions, "graceful restart active"),
			"it holds, or host 1 has not heard all:\n%s%s", routes, sessions)
	})
}

func TestNonstopWithBGP(t *testing.T) {
	t.Parallel()
	x := newTransit(t, tablegen.Generate(1, 2000, 500))
	r := StartRouter(t, x.R, x.config)
	x.awaitTable(r)
	for _, target := range x.targets {
		x.GoesTo(target, 2)
	}
	verify := x.Lossless(2000, x.targets...)
	r.Kill()
	// Host 1 is back first, and must not be told that there are no routes.
	x.upstream.Signal(syscall.SIGSTOP)
	r = StartRouter(t, x.R, x.config)
	r.AwaitBGP("up with host 1", func(s api.BGP) bool { return s.Peers[0].State == "established" })
	x.GoesOn()
	x.upstream.Signal(syscall.SIGCONT)
	x.awaitTable(r)
	x.GoesOn()
	verify()
}

// BenchmarkNonstopFullTable fails if one packet is lost in 20 kills and an upgrade.
// The table is the route file in $CAROM_TABLE, or a generated one.
func BenchmarkNonstopFullTable(b *testing.B) {
	table, err := tablegen.Table(os.Getenv("CAROM_TABLE"))
	Check(b, err)
	newer := b.TempDir() + "/carom"
	Check(b, Go("build", "-ldflags", "-X main.releaseVersion=newer", "-o", newer, "../../cmd/carom"))
	for b.Loop() {
		x := newTransit(b, slices.Clone(table))
		r, began := StartRouter(b, x.R, x.config), time.Now()
		labtest.Eventually(b, 5*time.Minute, func() error {
			time.Sleep(time.Second)
			return Expect(Get[api.BGP](r, "/bgp").Synced, "BGP has not settled")
		})
		x.awaitTable(r)
		load, prefixes := time.Since(began), Get[api.FIB](r, "/fib").Routes["bgp"]
		for _, target := range x.targets {
			x.GoesTo(target, 2)
		}
		detached, verify := watchAttachments(x.Star), x.Lossless(10_000, x.targets...)
		takeOver := func() {
			x.awaitTable(r)
			if got := Get[api.FIB](r, "/fib").Routes["bgp"]; got != prefixes {
				b.Fatalf("it took over with %d of %d routes", got, prefixes)
			}
			x.GoesOn()
		}
		for round := range 4 {
			r.Kill()
			r = StartRouter(b, x.R, x.config)
			if round == 1 { // the upstream stalls in the middle of its table
				Eventually(b, func() error { return Expect(Get[api.FIB](r, "/fib").Routes["bgp"] > 0, "no routes") })
				x.upstream.Signal(syscall.SIGSTOP)
				time.Sleep(15 * time.Second)
				x.upstream.Signal(syscall.SIGCONT)
			}
			if round < 2 {
				takeOver()
				continue
			}
			// A neighbour drops our routes if we restart again before it has heard them all (RFC 4724, 4.2).
			x.defaults("add")
			for kill := range 8 {
				time.Sleep(load >> (1 + kill + kill/4*(round-1)))
				r.Kill()
				r = LaunchRouter(b, x.R, x.config)
			}
			Check(b, r.AwaitReady(b.Context()))
			takeOver()
			x.defaults("del")
		}
		r.CLI("stop", "--keep-forwarding")
		r.Router, err = x.R.StartRouter(b.Context(), newer, x.config)
		Check(b, err)
		takeOver()
		sent := verify()
		if version := Get[api.Status](r, "/status").Version; version != "newer" || detached() > 0 {
			b.Errorf("version %s runs, and %d ports were detached", version, detached())
		}
		r.Kill()
		for unit, value := range map[string]float64{"ns/op": 0, "prefixes": float64(prefixes), "load-s": load.Seconds(), "sent": float64(sent)} {
			b.ReportMetric(value, unit)
		}
	}
}
