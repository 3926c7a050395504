package nonstop

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

// holdingConfig has a BGP neighbour that never comes, so a restart holds for long.
func holdingConfig(f *Fork, period, more string) string {
	return f.Config(ViaShortcut, f.Nonstop(period)+f.Embed(GoBGPGlobal(64500, 1)+GracefulNeighbor("198.18.3.9", 64503))+
		"bgp.graceful_restart = true\nkernel = { import = false, export = \"none\" }\n"+more)
}

func wantHolding(r *Router) {
	r.T.Helper()
	if !Get[api.Status](r, "/status").Holding {
		r.T.Fatal("the hold has ended")
	}
}

// oddPasses waits until, of packets that XDP cannot forward, those to some addresses reach host 2, and those to others do not.
func oddPasses(f *Fork, passed, stopped []string) {
	f.T.Helper()
	from, to, mac := OpenWire(f.T, f.Hosts[1], "eth0"), OpenWire(f.T, f.Hosts[2], "eth0"), MACOf(f.T, f.R, "p1")
	Eventually(f.T, func() error {
		for _, addr := range slices.Concat(stopped, passed) {
			if strings.Contains(addr, ":") {
				from.Send(mac, UDP6("2001:db8:1::2", addr, 60, []byte{17, 0, 1, 4, 0, 0, 0, 0}, []byte(" "+addr), nil))
			} else {
				from.Send(mac, UDP4(From4, addr, []byte{1, 1, 1, 0}, []byte(" "+addr), nil))
			}
		}
		time.Sleep(100 * time.Millisecond)
		var got []string
		for _, ip := range to.Drain() {
			got = append(got, string(ip[strings.LastIndex(string(ip), " ")+1:]))
		}
		return Expect(slices.Equal(got, passed), "%q arrived, want %q", got, passed)
	})
}

// Only the earlier run has the routes. They lie inside an aggregate that both runs have.
func TestHoldKeepsRoutesAndTakesNewDecisions(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	config := holdingConfig(f, "2m", "route = [{ prefix = \"198.19.0.0/16\", type = \"blackhole\" }]\n")
	r := StartRouter(t, f.R, config)
	r.CLI("route", "add", "198.19.0.0/22", "via", "198.18.2.2")
	r.CLI("route", "add", "2001:db8:f1::/48", "via", "2001:db8:2::2")
	r.CLI("route", "add", "198.19.3.0/24", "blackhole")
	f.GoesTo(FarV4, 2)
	f.GoesTo(FarV6, 2)
	r.Kill()

	r = StartRouter(t, f.R, config)
	oddPasses(f, []string{FarV4, OtherV4, FarV6}, []string{"198.19.3.1"})
	before := r.Settled().Forwarded
	verify := f.Lossless(1000, FarV4, FarV6)
	f.GoesOn()
	if now := r.Settled().Forwarded; now > before+20 {
		t.Errorf("with nothing new decided, the workers have forwarded %d packets", now-before)
	}
	r.CLI("route", "add", OtherV4+"/32", "blackhole")
	r.AwaitProblem("nonstop: the filters, blackholes or addresses that are new since the restart would lapse")
	f.GoesOn()
	verify()
	f.GoesTo(OtherV4)
	oddPasses(f, []string{FarV4, FarV6}, []string{OtherV4, "198.19.3.1"})

	filter := "[[filter]]\nname = \"f\"\ndefault = \"drop\"\n[[filter.rule]]\ndestination = \"2001:db8:f1::/48\"\naction = \"accept\"\n"
	Check(t, r.Reload(Guarded(config, "p1", `filter_in = "f"`)+filter))
	f.GoesTo(FarV4)
	f.GoesTo(FarV6, 2)
	IP(t, f.R, "addr add 198.18.1.77/24 dev p1")
	Reaches(t, f.Hosts[1], "198.18.1.77")
	wantHolding(r)

	// A filter that is new in the file applies from the start.
	r.Kill()
	r = StartRouter(t, f.R, Guarded(config, "p2", `filter_out = "f"`)+filter)
	f.GoesTo(FarV4)
	f.GoesTo(FarV6, 2)
	wantHolding(r)
}

// The rule is the earlier run's alone, as a neighbour's is until that comes back.
func TestHoldKeepsFlowSpecRules(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	target := "unix://" + f.Dir + "/gobgp.sock"
	config := holdingConfig(f, "2m", "bgp.flowspec = true\nbgp.api = \""+target+"\"\nroute = [{ prefix = \"198.19.0.0/16\", via = [\"198.18.2.2\"] }]\n")
	r := StartRouter(t, f.R, config)
	add := func(rule string) {
		Eventually(t, func() error {
			_, err := peers.QueryGoBGP(t, target, "global rib -a ipv4-flowspec add match destination "+rule)
			return err
		})
	}
	add(OtherV4 + "/32 then discard")
	oddPasses(f, []string{FarV4}, []string{OtherV4})
	r.AwaitProblem("^BGP: [^\n]*$") // that no neighbour has the family
	add("198.19.3.0/24 then mark 8")
	r.AwaitProblem("nonstop: traffic through p1, p2, p3 .* rules that mark")
	r.Kill()
	r = StartRouter(t, f.R, config)
	// The second time, the new run judges every packet.
	for range 2 {
		oddPasses(f, nil, []string{OtherV4})
		f.GoesTo(OtherV4)
		f.GoesTo(FarV4, 2)
		f.GoesTo("198.19.3.1", 2)
		r.CLI("route", "add", "198.19.200.0/24", "blackhole")
		r.AwaitProblem("new since the restart")
	}
	wantHolding(r)
}

func TestNonstopOutlastsALongHoldAndLostPins(t *testing.T) {
	t.Parallel()
	f := NewFork(t)
	config := holdingConfig(f, "3s", "")
	r := StartRouter(t, f.R, config)
	r.CLI("route", "add", "198.19.0.0/16", "via", "198.18.2.2")
	for range 2 { // the second run holds for longer than the first one's time
		f.GoesTo(FarV4, 2)
		pins := pinsOf(f.Star, "*/*")
		Check(t, os.RemoveAll(f.Dir+"/bpf/carom"))
		Eventually(t, func() error {
			return Expect(slices.Equal(pinsOf(f.Star, "*/*"), pins), "the pins are %q", pinsOf(f.Star, "*/*"))
		})
		time.Sleep(3 * time.Second)
		r.CLI("stop", "--keep-forwarding")
		r = StartRouter(t, f.R, config)
		wantHolding(r)
	}
	f.GoesTo(FarV4, 2)
	r.Kill()
	Check(t, os.WriteFile(string(r.API)+".nonstop", nil, 0o644))
	if out, err := inNode(r, "stop"); err != nil || !strings.Contains(out, "removed") {
		t.Errorf("%v\n%s", err, out)
	}
	wantNothingLeft(f.Star)
}

// The subnet is on the macvlan alone, which Carom receives for and does not send on.
func TestStrictURPFAcceptsAVirtualRoutersSubnet(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		s.SetForwarding("1")
		Batch(t, s.R, "link add vrrp up link p1 address 00:00:5e:00:01:07 type macvlan mode bridge\naddr add 198.18.7.1/24 dev vrrp\n")
		Batch(t, s.Hosts[1], "addr add 198.18.7.2/24 dev eth0\naddr add 198.18.8.2/24 dev eth0\n")
		r := s.StartGuarded(mode, "", `urpf = "strict"`, "")
		Reaches(t, s.Hosts[1], Far[0], "-I", "198.18.7.2")
		_, _ = Ping(t, s.Hosts[1], Far[0], "-I", "198.18.8.2")
		Eventually(t, func() error { return Expect(r.Counters().Drops["reverse_path"] == 1, "%+v", r.Counters()) })
	})
}
