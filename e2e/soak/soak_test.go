package soak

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
	. "carom/e2e/internal/harness"
	"carom/internal/lab/peers"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/tablegen"
)

func soakSettings(t *testing.T) (length time.Duration, seed uint64) {
	length, err := time.ParseDuration(cmp.Or(os.Getenv("CAROM_SOAK"), "3s"))
	Check(t, err)
	seed, err = strconv.ParseUint(cmp.Or(os.Getenv("CAROM_SOAK_SEED"), "1"), 10, 64)
	Check(t, err)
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
	s, _, bird := Triangle(t)
	Check(t, tablegen.Write(s.Dir+"/table.txt", table), s.Hosts[2].OwnEverything(), s.Hosts[3].OwnEverything())
	for n := 1; n <= 3; n++ {
		s.SetGRO(n, "on")
	}
	timers := BFDTimers{Ms: 50, Multiplier: 20}
	speaker := func() *peers.BIRD {
		return peers.StartBIRD(t, s.Hosts[1], `router id 198.18.1.2;
protocol device {}
protocol static { ipv4; route 198.19.128.0/17 blackhole; }
protocol ospf v3 { area 0 { interface "eth0" { type ptp; hello 1; dead 4; }; stubnet 2001:db8:f7::/48; }; }
protocol bgp { local as 65001; neighbor 198.18.1.1 as 65000; bfd on; connect delay time 1; connect retry time 1; error wait time 1, 1; ipv4 { import none; export all; }; }
`+timers.Bird("neighbor 198.18.1.1;"))
	}
	Check(t, os.WriteFile(s.Dir+"/gobgp.toml", []byte("[global.config]\nas = 65000\nrouter-id = \"198.18.1.1\"\n"+
		"[[neighbors]]\n[neighbors.config]\nneighbor-address = \"198.18.1.2\"\npeer-as = 65001\n"), 0o600))
	config := func(algorithm string) string {
		nonstop := s.Nonstop(map[bool]string{true: "2m", false: "0s"}[algorithm == "direct"])
		ports := Guarded(timers.On(TriangleConfig, "p1"), "p1", `filter_in = "lists"
ospf3 = { network = "point-to-point", hello = "1s", dead = "4s" }`)
		return nonstop + soakFeatures + fmt.Sprintf("dataplane.fib = %q\nbgp = { config = \"gobgp.toml\", stale_time = \"1s\" }\n"+ports+
			"[[route]]\nprefix = \"198.19.64.0/18\"\nvia = [\"198.18.1.2\"]\nbfd = true\n"+
			"[[route_file]]\npath = \"table.txt\"\nvia = [\"198.19.0.1\", \"2001:db8:2::2\", \"2001:db8:3::2\"]\n", algorithm, dataplane.XDP)
	}
	writeList := func() {
		at := rng.IntN(len(table) - 1000)
		Check(t, tablegen.Write(s.Dir+"/list.txt", table[at:at+1000]))
	}
	writeList()
	r, bgp := StartRouter(t, s.R, config("direct")), speaker()
	r.AwaitFull(2)
	in, gateway, probes := OpenWire(t, s.Hosts[1], "eth0"), MACOf(t, s.R, "p1"), tablegen.Probes(seed, table, 10_000)
	Check(t, s.R.Sysctl("net/ipv6/conf/all/keep_addr_on_down", "1"))

	troubles := []func(){
		func() { // churn
			var text strings.Builder
			for range 2000 {
				fmt.Fprintln(&text, []string{"A", "A", "W"}[rng.IntN(3)], table[rng.IntN(len(table))])
			}
			Check(t, os.WriteFile(s.Dir+"/churn.txt", []byte(text.String()), 0o600))
			r.CLI("route", "load", s.Dir+"/churn.txt", "--via", fmt.Sprintf("198.18.%d.2,2001:db8:%[1]d::2", 2+rng.IntN(2)))
		},
		func() { // a flap
			port := fmt.Sprint("p", 2+rng.IntN(2))
			Check(t, s.R.SetUp(port, false))
			traffic(in, gateway, rng, probes, 300)
			Check(t, s.R.SetUp(port, true))
		},
		func() { bgp.Kill(); bgp = speaker() },
		func() { _, err := bird.Query("restart all"); Check(t, err) },
		func() { Check(t, r.Reload(config(algorithms.Names()[rng.IntN(len(algorithms.Names()))]))) },
		func() { // a path fails with its carrier up
			r.AwaitBFD(1)
			defer Silence(t, s.Hosts[1])()
			traffic(in, gateway, rng, probes, 300)
			r.AwaitBFD(0)
		},
		func() {
			writeList()
			Check(t, r.Reload(config("direct")))
		},
		func() { // an operator at work
			r.CLI("bgp", "blackhole", "add", "198.19.200.1/32")
			r.CLI("drain")
			traffic(in, gateway, rng, probes, 300)
			r.CLI("show", "talkers")
			r.CLI("undrain")
			r.CLI("bgp", "clear", "198.18.1.2")
			r.CLI("bgp", "blackhole", "del", "198.19.200.1/32")
		},
	}
	account := func() {
		Check(t, r.Reload(config("direct")))
		r.AwaitFull(2)
		r.AwaitFullIn("ospf3", 1)
		r.RoutesBy("2001:db8:f7::1", "p1")
		r.AwaitBFD(1)
		Eventually(t, func() error {
			c := r.Counters()
			accounted := c.Forwarded - c.Drops["rx_overrun"] - c.Drops["rx_unjudged"] // these were never received
			for _, n := range c.Drops {
				accounted += n
			}
			return Expect(c.Held == 0 && accounted == c.Received && c.Events["shortcut"] > 0 && r.RouteTo("198.19.128.1") != nil, "%d packets are accounted for: %+v", accounted, c)
		})
		r.CLI("route", "verify")
	}

	// The counters end with a run, so across a restart the hosts count.
	program, err := os.ReadFile(Binary)
	Check(t, err, os.WriteFile(s.Dir+"/newer", append(program, 0), 0o700))
	f, restarts := &Fork{Star: s, Sinks: map[int]*Sink{2: NewSink(t, s.Hosts[2]), 3: NewSink(t, s.Hosts[3])}}, 0
	for end := time.Now().Add(length / 3); time.Now().Before(end); restarts++ {
		if restarts > 0 {
			troubles[rng.IntN(len(troubles))]()
		}
		traffic(in, gateway, rng, probes, 1000)
		account()
		r.RoutesBy("198.19.0.1", "p2")
		Reaches(t, s.Hosts[1], "198.19.0.1")
		session, verify := r.AwaitBFD(1)[0], f.Lossless(1000, "198.19.0.1")
		if restarts%3 < 2 {
			r.Kill()
		} else {
			r.CLI("stop", "--keep-forwarding")
		}
		traffic(in, gateway, rng, probes, 1000)
		r.Router, err = s.R.StartRouter(t.Context(), []string{s.Dir + "/newer", Binary}[restarts%2], config("direct"))
		Check(t, err)
		r.AwaitTakeover()
		f.GoesOn()
		verify()
		if now := r.AwaitBFD(1)[0]; now.Discriminator != session.Discriminator || now.Failures > 0 {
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
	t.Logf("%d restarts, early %+v, late %+v, %+v", restarts, early, late, r.Counters())
	staysNear(r, early)
	Reaches(t, s.Hosts[1], "198.19.0.1")
	Check(t, r.Stop())
}

// traffic sends packets to the table's addresses. One in eight has bytes changed at random.
func traffic(in *Wire, gateway []byte, rng *rand.Rand, probes []netip.Addr, n int) {
	for i := range n {
		payload, to := make([]byte, rng.IntN(1400)), probes[rng.IntN(len(probes))]
		damage := func(ip []byte) {
			bin.BigEndian.PutUint16(ip[len(ip)-len(payload)-6:], 9) // not for the sinks
			for range max(rng.IntN(24)-20, 0) {
				ip[rng.IntN(min(len(ip), 48))] = byte(rng.Uint32())
			}
		}
		if to.Is4() {
			in.Send(gateway, UDP4(From4, to.String(), nil, payload, damage))
		} else {
			in.Send(gateway, UDP6(From6, to.String(), 0, nil, payload, damage))
		}
		if i%50 == 0 {
			time.Sleep(2 * time.Millisecond)
		}
	}
}

type usage struct{ descriptors, goroutines, megabytes float64 }

func staysNear(r *Router, early usage) {
	r.T.Helper()
	Eventually(r.T, func() error {
		late := usageOf(r)
		grew := late.descriptors > early.descriptors+4 || late.goroutines > early.goroutines+8
		return Expect(!grew && late.megabytes <= early.megabytes*1.25+20, "%+v grew to %+v", early, late)
	})
}

func usageOf(r *Router) usage {
	page := r.CheckMetrics()
	return usage{Number(r.T, page, "process_open_fds"), Number(r.T, page, "go_goroutines"), Number(r.T, page, "process_resident_memory_bytes") / 1e6}
}
