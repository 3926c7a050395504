package e2e

import (
	"cmp"
	bin "encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/lab/peers"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/tablegen"
)

func soakSettings(t *testing.T) (length time.Duration, seed uint64) {
	length, err := time.ParseDuration(cmp.Or(os.Getenv("CAROM_SOAK"), "3s"))
	check(t, err)
	seed, err = strconv.ParseUint(cmp.Or(os.Getenv("CAROM_SOAK_SEED"), "1"), 10, 64)
	check(t, err)
	return length, seed
}

// soakFeatures are on beside the routing protocols. Nothing listens for the samples.
const soakFeatures = `sampling = { rate = 20, sflow = ["127.0.0.1:6343"], ipfix = ["127.0.0.1:4739"] }
web.listen = "127.0.0.1:8080"
ospf3.stub_router.on_startup = "0s"
filter = [{ name = "lists", rule = [{ destination_list = "list.txt", action = "drop" }] }]
`

// TestSoak runs traffic through seeded trouble of every kind, at least once. CAROM_SOAK sets
// the time and CAROM_SOAK_SEED the seed.
func TestSoak(t *testing.T) {
	t.Parallel()
	length, seed := soakSettings(t)
	rng, table := rand.New(rand.NewPCG(seed, 0)), tablegen.Generate(seed, 20_000, 5_000)
	s, _, bird := triangle(t)
	check(t, tablegen.Write(s.Dir+"/table.txt", table), s.hosts[2].OwnEverything(), s.hosts[3].OwnEverything())
	for n := 1; n <= 3; n++ {
		s.setGRO(n, "on")
	}
	timers := bfdTimers{50, 20}
	speaker := func() *peers.BIRD {
		return peers.StartBIRD(t, s.hosts[1], `router id 198.18.1.2;
protocol device {}
protocol static { ipv4; route 198.19.128.0/17 blackhole; }
protocol ospf v3 { area 0 { interface "eth0" { type ptp; hello 1; dead 4; }; stubnet 2001:db8:f7::/48; }; }
protocol bgp { local as 65001; neighbor 198.18.1.1 as 65000; bfd on; connect delay time 1; connect retry time 1; error wait time 1, 1; ipv4 { import none; export all; }; }
`+timers.bird("neighbor 198.18.1.1;"))
	}
	check(t, os.WriteFile(s.Dir+"/gobgp.toml", []byte("[global.config]\nas = 65000\nrouter-id = \"198.18.1.1\"\n"+
		"[[neighbors]]\n[neighbors.config]\nneighbor-address = \"198.18.1.2\"\npeer-as = 65001\n"), 0o600))
	config := func(algorithm string) string {
		nonstop := s.nonstop(map[bool]string{true: "2m", false: "0s"}[algorithm == "direct"])
		ports := guarded(timers.on(triangleConfig, "p1"), "p1", `filter_in = "lists"
ospf3 = { network = "point-to-point", hello = "1s", dead = "4s" }`)
		return nonstop + soakFeatures + fmt.Sprintf("dataplane.fib = %q\nbgp = { config = \"gobgp.toml\", stale_time = \"1s\" }\n"+ports+
			"[[route]]\nprefix = \"198.19.64.0/18\"\nvia = [\"198.18.1.2\"]\nbfd = true\n"+
			"[[route_file]]\npath = \"table.txt\"\nvia = [\"198.19.0.1\", \"2001:db8:2::2\", \"2001:db8:3::2\"]\n", algorithm, dataplane.XDP)
	}
	writeList := func() {
		at := rng.IntN(len(table) - 1000)
		check(t, tablegen.Write(s.Dir+"/list.txt", table[at:at+1000]))
	}
	writeList()
	r, bgp := startRouter(t, s.r, config("direct")), speaker()
	r.awaitFull(2)
	in, gateway, probes := openWire(t, s.hosts[1], "eth0"), macOf(t, s.r, "p1"), tablegen.Probes(seed, table, 10_000)
	check(t, s.r.Sysctl("net/ipv6/conf/all/keep_addr_on_down", "1"))

	troubles := []func(){
		func() { // churn
			var text strings.Builder
			for range 2000 {
				fmt.Fprintln(&text, []string{"A", "A", "W"}[rng.IntN(3)], table[rng.IntN(len(table))])
			}
			check(t, os.WriteFile(s.Dir+"/churn.txt", []byte(text.String()), 0o600))
			r.cli("route", "load", s.Dir+"/churn.txt", "--via", fmt.Sprintf("198.18.%d.2,2001:db8:%[1]d::2", 2+rng.IntN(2)))
		},
		func() { // a flap
			port := fmt.Sprint("p", 2+rng.IntN(2))
			check(t, s.r.SetUp(port, false))
			traffic(in, gateway, rng, probes, 300)
			check(t, s.r.SetUp(port, true))
		},
		func() { bgp.Kill(); bgp = speaker() },
		func() { _, err := bird.Query("restart all"); check(t, err) },
		func() { check(t, r.reload(config(algorithms.Names()[rng.IntN(len(algorithms.Names()))]))) },
		func() { // a path fails with its carrier up
			r.awaitBFD(1)
			defer silence(t, s.hosts[1])()
			traffic(in, gateway, rng, probes, 300)
			r.awaitBFD(0)
		},
		func() {
			writeList()
			check(t, r.reload(config("direct")))
		},
		func() { // an operator at work
			r.cli("bgp", "blackhole", "add", "198.19.200.1/32")
			r.cli("drain")
			traffic(in, gateway, rng, probes, 300)
			r.cli("show", "talkers")
			r.cli("undrain")
			r.cli("bgp", "clear", "198.18.1.2")
			r.cli("bgp", "blackhole", "del", "198.19.200.1/32")
		},
	}
	account := func() {
		check(t, r.reload(config("direct")))
		r.awaitFull(2)
		r.awaitFullIn("ospf3", 1)
		r.routesBy("2001:db8:f7::1", "p1")
		r.awaitBFD(1)
		eventually(t, func() error {
			c := r.counters()
			accounted := c.Forwarded - c.Drops["rx_overrun"] - c.Drops["rx_unjudged"] // these were never received
			for _, n := range c.Drops {
				accounted += n
			}
			return expect(c.Held == 0 && accounted == c.Received && c.Events["shortcut"] > 0 && r.routeTo("198.19.128.1") != nil, "%d packets are accounted for: %+v", accounted, c)
		})
		r.cli("route", "verify")
	}

	// The counters end with a run, so across a restart the hosts count.
	program, err := os.ReadFile(binary)
	check(t, err, os.WriteFile(s.Dir+"/newer", append(program, 0), 0o700))
	f, restarts := &fork{star: s, sinks: map[int]*sink{2: newSink(t, s.hosts[2]), 3: newSink(t, s.hosts[3])}}, 0
	for end := time.Now().Add(length / 3); time.Now().Before(end); restarts++ {
		if restarts > 0 {
			troubles[rng.IntN(len(troubles))]()
		}
		traffic(in, gateway, rng, probes, 1000)
		account()
		r.routesBy("198.19.0.1", "p2")
		reaches(t, s.hosts[1], "198.19.0.1")
		session, verify := r.awaitBFD(1)[0], f.lossless(1000, "198.19.0.1")
		if restarts%3 < 2 {
			r.Kill()
		} else {
			r.cli("stop", "--keep-forwarding")
		}
		traffic(in, gateway, rng, probes, 1000)
		r.Router, err = s.r.StartRouter(t.Context(), []string{s.Dir + "/newer", binary}[restarts%2], config("direct"))
		check(t, err)
		r.awaitTakeover()
		f.goesOn()
		verify()
		if now := r.awaitBFD(1)[0]; now.Discriminator != session.Discriminator || now.Failures > 0 {
			t.Errorf("the BFD session was not continued: %+v", now)
		}
	}

	// A leak shows only in a run that lasts.
	run := func(length time.Duration) usage {
		for end, n := time.Now().Add(length), 0; time.Now().Before(end) || n < len(troubles); n++ {
			traffic(in, gateway, rng, probes, 3000)
			troubles[n%len(troubles)]()
		}
		account()
		return usageOf(r)
	}
	early := run(length * 2 / 9)
	late := run(length * 4 / 9)
	t.Logf("%d restarts, early %+v, late %+v, %+v", restarts, early, late, r.counters())
	r.staysNear(early)
	reaches(t, s.hosts[1], "198.19.0.1")
	check(t, r.Stop())
}

// traffic sends packets to the table's addresses. One in eight has bytes changed at random.
func traffic(in *wire, gateway []byte, rng *rand.Rand, probes []netip.Addr, n int) {
	for i := range n {
		payload, to := make([]byte, rng.IntN(1400)), probes[rng.IntN(len(probes))]
		damage := func(ip []byte) {
			bin.BigEndian.PutUint16(ip[len(ip)-len(payload)-6:], 9) // not for the sinks
			for range max(rng.IntN(24)-20, 0) {
				ip[rng.IntN(min(len(ip), 48))] = byte(rng.Uint32())
			}
		}
		if to.Is4() {
			in.send(gateway, udp4(from4, to.String(), nil, payload, damage))
		} else {
			in.send(gateway, udp6(from6, to.String(), 0, nil, payload, damage))
		}
		if i%50 == 0 {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

type usage struct{ descriptors, goroutines, megabytes float64 }

func (r *router) staysNear(early usage) {
	r.t.Helper()
	eventually(r.t, func() error {
		late := usageOf(r)
		grew := late.descriptors > early.descriptors+4 || late.goroutines > early.goroutines+8
		return expect(!grew && late.megabytes <= early.megabytes*1.25+20, "%+v grew to %+v", early, late)
	})
}

func usageOf(r *router) usage {
	page := r.checkMetrics()
	return usage{number(r.t, page, "process_open_fds"), number(r.t, page, "go_goroutines"), number(r.t, page, "process_resident_memory_bytes") / 1e6}
}
