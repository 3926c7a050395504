package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab/peers"
)

// holdingConfig has a BGP neighbour that never comes, so a restart holds for long.
func (f *fork) holdingConfig(period, more string) string {
	return f.config(viaShortcut, f.nonstop(period)+f.embed(gobgpGlobal(64500, 1)+gracefulNeighbor("198.18.3.9", 64503))+
		"bgp.graceful_restart = true\nkernel = { import = false, export = \"none\" }\n"+more)
}

func (r *router) wantHolding() {
	r.t.Helper()
	if !get[api.Status](r, "/status").Holding {
		r.t.Fatal("the hold has ended")
	}
}

// oddPasses waits until, of packets that XDP cannot forward, those to some addresses reach host 2, and those to others do not.
func (f *fork) oddPasses(passed, stopped []string) {
	f.t.Helper()
	from, to, mac := openWire(f.t, f.hosts[1], "eth0"), openWire(f.t, f.hosts[2], "eth0"), macOf(f.t, f.r, "p1")
	eventually(f.t, func() error {
		for _, addr := range slices.Concat(stopped, passed) {
			if strings.Contains(addr, ":") {
				from.send(mac, udp6("2001:db8:1::2", addr, 60, []byte{17, 0, 1, 4, 0, 0, 0, 0}, []byte(" "+addr), nil))
			} else {
				from.send(mac, udp4(from4, addr, []byte{1, 1, 1, 0}, []byte(" "+addr), nil))
			}
		}
		time.Sleep(100 * time.Millisecond)
		var got []string
		for _, ip := range to.drain() {
			got = append(got, string(ip[strings.LastIndex(string(ip), " ")+1:]))
		}
		return expect(slices.Equal(got, passed), "%q arrived, want %q", got, passed)
	})
}

// Only the earlier run has the routes. They lie inside an aggregate that both runs have.
func TestHoldKeepsRoutesAndTakesNewDecisions(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	config := f.holdingConfig("2m", "route = [{ prefix = \"198.19.0.0/16\", type = \"blackhole\" }]\n")
	r := startRouter(t, f.r, config)
	r.cli("route", "add", "198.19.0.0/22", "via", "198.18.2.2")
	r.cli("route", "add", "2001:db8:f1::/48", "via", "2001:db8:2::2")
	r.cli("route", "add", "198.19.3.0/24", "blackhole")
	f.goesTo(farV4, 2)
	f.goesTo(farV6, 2)
	r.Kill()

	r = startRouter(t, f.r, config)
	f.oddPasses([]string{farV4, otherV4, farV6}, []string{"198.19.3.1"})
	before := r.settled().Forwarded
	verify := f.lossless(1000, farV4, farV6)
	f.goesOn()
	if now := r.settled().Forwarded; now > before+20 {
		t.Errorf("with nothing new decided, the workers have forwarded %d packets", now-before)
	}
	r.cli("route", "add", otherV4+"/32", "blackhole")
	r.awaitProblem("nonstop: the filters, blackholes or addresses that are new since the restart would lapse")
	f.goesOn()
	verify()
	f.goesTo(otherV4)
	f.oddPasses([]string{farV4, farV6}, []string{otherV4, "198.19.3.1"})

	filter := "[[filter]]\nname = \"f\"\ndefault = \"drop\"\n[[filter.rule]]\ndestination = \"2001:db8:f1::/48\"\naction = \"accept\"\n"
	check(t, r.reload(guarded(config, "p1", `filter_in = "f"`)+filter))
	f.goesTo(farV4)
	f.goesTo(farV6, 2)
	ip(t, f.r, "addr add 198.18.1.77/24 dev p1")
	reaches(t, f.hosts[1], "198.18.1.77")
	r.wantHolding()

	// A filter that is new in the file applies from the start.
	r.Kill()
	r = startRouter(t, f.r, guarded(config, "p2", `filter_out = "f"`)+filter)
	f.goesTo(farV4)
	f.goesTo(farV6, 2)
	r.wantHolding()
}

// The rule is the earlier run's alone, as a neighbour's is until that comes back.
func TestHoldKeepsFlowSpecRules(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	target := "unix://" + f.Dir + "/gobgp.sock"
	config := f.holdingConfig("2m", "bgp.flowspec = true\nbgp.api = \""+target+"\"\nroute = [{ prefix = \"198.19.0.0/16\", via = [\"198.18.2.2\"] }]\n")
	r := startRouter(t, f.r, config)
	add := func(rule string) {
		eventually(t, func() error {
			_, err := peers.QueryGoBGP(t, target, "global rib -a ipv4-flowspec add match destination "+rule)
			return err
		})
	}
	add(otherV4 + "/32 then discard")
	f.oddPasses([]string{farV4}, []string{otherV4})
	r.awaitProblem("^BGP: [^\n]*$") // that no neighbour has the family
	add("198.19.3.0/24 then mark 8")
	r.awaitProblem("nonstop: traffic through p1, p2, p3 .* rules that mark")
	r.Kill()
	r = startRouter(t, f.r, config)
	// The second time, the new run judges every packet.
	for range 2 {
		f.oddPasses(nil, []string{otherV4})
		f.goesTo(otherV4)
		f.goesTo(farV4, 2)
		f.goesTo("198.19.3.1", 2)
		r.cli("route", "add", "198.19.200.0/24", "blackhole")
		r.awaitProblem("new since the restart")
	}
	r.wantHolding()
}

func TestNonstopOutlastsALongHoldAndLostPins(t *testing.T) {
	t.Parallel()
	f := newFork(t)
	config := f.holdingConfig("3s", "")
	r := startRouter(t, f.r, config)
	r.cli("route", "add", "198.19.0.0/16", "via", "198.18.2.2")
	for range 2 { // the second run holds for longer than the first one's time
		f.goesTo(farV4, 2)
		pins := f.pins("*/*")
		check(t, os.RemoveAll(f.Dir+"/bpf/carom"))
		eventually(t, func() error { return expect(slices.Equal(f.pins("*/*"), pins), "the pins are %q", f.pins("*/*")) })
		time.Sleep(3 * time.Second)
		r.cli("stop", "--keep-forwarding")
		r = startRouter(t, f.r, config)
		r.wantHolding()
	}
	f.goesTo(farV4, 2)
	r.Kill()
	check(t, os.WriteFile(string(r.API)+".nonstop", nil, 0o644))
	if out, err := r.inNode("stop"); err != nil || !strings.Contains(out, "removed") {
		t.Errorf("%v\n%s", err, out)
	}
	f.wantNothingLeft()
}

// The subnet is on the macvlan alone, which Carom receives for and does not send on.
func TestStrictURPFAcceptsAVirtualRoutersSubnet(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		s.setForwarding("1")
		batch(t, s.r, "link add vrrp up link p1 address 00:00:5e:00:01:07 type macvlan mode bridge\naddr add 198.18.7.1/24 dev vrrp\n")
		batch(t, s.hosts[1], "addr add 198.18.7.2/24 dev eth0\naddr add 198.18.8.2/24 dev eth0\n")
		r := s.startGuarded(mode, "", `urpf = "strict"`, "")
		reaches(t, s.hosts[1], far[0], "-I", "198.18.7.2")
		_, _ = ping(t, s.hosts[1], far[0], "-I", "198.18.8.2")
		eventually(t, func() error { return expect(r.counters().Drops["reverse_path"] == 1, "%+v", r.counters()) })
	})
}
