package nonstop

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/peers"
)

// The router is between FRR and BIRD, and each of the three restarts gracefully in turn (RFC 3623, RFC 5187).
func TestNonstopWithOSPF(t *testing.T) {
	t.Parallel()
	var all sync.WaitGroup // they mostly wait, so they share one of the parallel places
	for _, name := range []string{
		"point-to-point", "broadcast", "point-to-point with BFD", "v3 broadcast", "v3 point-to-point with BFD",
	} {
		network, withBFD := strings.CutSuffix(name, " with BFD")
		network, v3 := strings.CutPrefix(network, "v3 ")
		all.Go(func() { t.Run(name, func(t *testing.T) { testGracefulOSPF(t, network, withBFD, v3) }) })
	}
	all.Wait()
}

func testGracefulOSPF(t *testing.T, network string, withBFD, v3 bool) {
	const dead = 6 * time.Second
	// in rewrites what is written for OSPFv2.
	in := strings.NewReplacer().Replace
	if v3 {
		in = strings.NewReplacer("198.19.0.", "2001:db8:e::", "/32", "/128", "route show", "-6 route show", "ipv4",
			"ipv6", "v2", "v3",
			" capability opaque\n", "", "ip ospf area 0", "ipv6 ospf6 area 0.0.0.0", "prepare ip ospf", "prepare ipv6 ospf", "ip ospf", "ipv6 ospf6",
			"router ospf\n ospf", "router ospf6\n ospf6", "ospfd", "ospf6d", "ospf.", "ospf3.", "ospf =", "ospf3 =", "show ospf", "show ospf3").Replace
	}
	frrOwns, birdOwns := in("198.19.0.2"), in("198.19.0.3")
	f, ifBFD := NewFork(t), func(text string) string { return map[bool]string{true: text}[withBFD] }
	Check(t, f.Hosts[2].AddAddr("lo", frrOwns+in("/32")))
	frrConfig := peers.FRRConfig{BFD: ifBFD(PatientBFD.Frr()), OSPF: `interface lo
 ip ospf area 0
interface eth0
 ip ospf area 0
 ip ospf network ` + network + ifBFD("\n ip ospf bfd\n ip ospf bfd profile test") + `
 ip ospf hello-interval 1
 ip ospf dead-interval 6
 ip ospf retransmit-interval 2
router ospf
 ospf router-id 198.18.2.2
 capability opaque
 graceful-restart grace-period 120
 graceful-restart helper enable`}
	if v3 {
		frrConfig.OSPF, frrConfig.OSPF6 = "", in(frrConfig.OSPF)
	}
	frr := peers.StartFRR(t, f.Hosts[2], frrConfig)
	// BIRD 2.0 does not take its place as designated router again, so it has none. FRR has.
	birdConfig := fmt.Sprintf(`router id 198.18.3.2;
protocol device {}
protocol kernel { graceful restart on; ipv4 { export all; }; }
protocol ospf v2 { graceful restart on; area 0 { interface "eth0" { type %s; priority 0; hello 1; dead 6; wait 2; retransmit 2; %s}; stubnet %s/32; }; }`,
		strings.Replace(network, "point-to-point", "ptp", 1), ifBFD("bfd on; "), birdOwns) + ifBFD(PatientBFD.Bird(""))
	birdConfig = in(birdConfig)
	bird := peers.StartBIRD(t, f.Hosts[3], birdConfig)
	config := f.Nonstop("2m") + "router_id = \"198.18.1.1\"\ndataplane.mode = \"xdp\"\nospf.stub_router.on_startup = \"0s\"\n"
	for n := 2; n <= 3; n++ {
		f.SetGRO(n, "on")
		config += fmt.Sprintf("[[interface]]\nname = \"p%d\"\nospf = { network = %q, hello = \"1s\", dead = \"6s\", retransmit = \"1s\" }\n", n, network) +
			ifBFD(PatientBFD.Key())
	}
	config = in(config)
	r := StartRouter(t, f.R, config)
	neighbors := strings.Fields(in("show ospf neighbors"))

	// keeps waits for a node's route, and returns a check that it has been there ever since.
	keeps := func(n *lab.Node, addr string) (verify func(during string)) {
		monitor, err := n.Start("ip", "monitor", "route")
		Check(t, err)
		t.Cleanup(monitor.Kill)
		KernelHas(t, n, in("route show ")+addr, "via")
		before := len(monitor.Output())
		return func(during string) {
			t.Helper()
			if changes := monitor.Output()[before:]; strings.Contains(changes, "Deleted "+addr) {
				t.Fatalf("%s lost a route during %s:\n%s", n.Name, during, changes)
			}
		}
	}
	logs := func(n int, text string) {
		t.Helper()
		Eventually(t, func() error { return Expect(strings.Count(r.Output(), text) >= n, "the log lacks %q", text) })
	}
	// No helper begins while a change is being flooded, and a fault at the end takes MinLSInterval to show.
	settle := func() {
		if r.AwaitFullIn(neighbors[1], 2); withBFD {
			r.AwaitBFD(2)
		}
		time.Sleep(dead)
	}

	frrKeeps, birdKeeps := keeps(f.Hosts[2], birdOwns), keeps(f.Hosts[3], frrOwns)
	settle()
	allArrived := func() {}
	if v3 && withBFD { // without BFD, a host is silenced on the way
		Check(t, f.Hosts[3].AddAddr("lo", birdOwns+"/128"))
		Reaches(t, f.Hosts[2], birdOwns)
		Reaches(t, f.Hosts[3], frrOwns)
		stop := Steady(t, f.Hosts[2], birdOwns, 100)
		allArrived = func() { f.Sinks[3].Await(t, stop()) }
	}
	for _, end := range []string{"a stop", "a kill"} {
		if end == "a kill" {
			r.Kill()
		} else {
			r.CLI("stop", "--keep-forwarding")
			time.Sleep(dead + time.Second)
		}
		if end == "a kill" || withBFD {
			r = StartRouter(t, f.R, config)
		} else {
			// FRR misses the new grace-LSA and comes back last, so it is still loading when the router is full.
			hear := Silence(t, f.Hosts[2])
			r = StartRouter(t, f.R, config)
			r.AwaitFullIn(neighbors[1], 1)
			hear()
		}
		logs(1, "every adjacency is back")
		r.AwaitTakeover()
		settle()
		frrKeeps(end)
		birdKeeps(end)
	}
	allArrived()

	// Now the router helps. The neighbours' BFD fails with their processes.
	weKeepFRR, weKeepBIRD := keeps(f.R, frrOwns), keeps(f.R, birdOwns)
	_, err := frr.Query(in("ospfd"), in("graceful-restart prepare ip ospf"))
	Check(t, err)
	logs(1, "neighbor restarts gracefully")
	frr.KillLast()
	time.Sleep(dead + time.Second)
	if out := r.CLI(neighbors...); strings.Count(out, "restarting") != 1 {
		t.Error(out)
	}
	frr.Start(in("ospfd"))
	logs(1, `state=Full reason="it has finished"`)
	settle()
	weKeepFRR("FRR's restart")
	birdKeeps("FRR's restart")

	frrKeeps = keeps(f.Hosts[2], birdOwns)
	_, _ = bird.Query("graceful restart") // it may end before it answers
	logs(2, "neighbor restarts gracefully")
	time.Sleep(dead + time.Second)
	weKeepBIRD("BIRD's absence")
	frrKeeps("BIRD's absence")
	// At the end BIRD 2.0 flushes its own router-LSA for a moment, whoever helps it.
	peers.StartBIRD(t, f.Hosts[3], birdConfig, "-R")
	logs(2, `state=Full reason="it has finished"`)
	settle()
	KernelHas(t, f.Hosts[2], in("route show ")+birdOwns, "via")
}
