package forwarding

import (
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

func TestHostsTalk(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewLine(t)
		a, b := s.Hosts[1], s.Hosts[2]
		if _, err := Ping(t, a, Far[0]); err == nil {
			t.Fatal("Linux forwards without Carom")
		}
		r := s.Start(mode, "")
		got, conn := NewSink(t, b), UDPSocket(t, a, 0)
		for i, gateway := range []string{"198.18.1.1", "2001:db8:1::1"} {
			Reaches(t, a, Far[i])
			Reaches(t, a, gateway)
			Reaches(t, a, strings.Replace(gateway, "1.1", "2.1", 1))
			Reaches(t, a, Far[i], "-s", "5000")
			Send(t, conn, Far[i], 50, 1000)
			got.Await(t, 50*(i+1))
			Transfer(t, a, b, Far[i], 16<<20)
			Eventually(t, func() error {
				hops := labtest.Run(t, a, "traceroute", "-n", "-q", "1", "-N", "1", "-m", "4", Far[i])
				return Expect(strings.Contains(hops, " 1  "+gateway) && strings.Contains(hops, " 2  "+Far[i]), "traceroute:\n%s", hops)
			})
		}
		port := Show[[]api.Interface](r, "show", "interfaces")[0]
		if mode == dataplane.XDP && (port.Mode != "native" || port.ZeroCopy || !strings.Contains(r.CLI("show", "interfaces"), "no zero-copy")) {
			t.Errorf("port: %+v", port)
		}
		if c := Show[dataplane.Counters](r, "show", "counters"); c.Forwarded < 20000 || c.Drops["ttl_expired"] == 0 ||
			(mode == ViaShortcut) != (c.Events["shortcut"] > c.Forwarded*9/10) {
			t.Errorf("counters: %+v", c)
		}
		if neighbors := r.CLI("show", "neighbors"); !strings.Contains(neighbors, Far[1]) {
			t.Errorf("neighbours:\n%s", neighbors)
		}
		Check(t, r.Stop())
	})
}

func TestErrorsReachTheSender(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{MTU: 1300})
		a, b := s.Hosts[1], s.Hosts[2]
		r := s.Start(mode, "")
		for _, route := range []string{"198.19.1.0/24 blackhole", "198.19.2.0/24 unreachable", "198.19.3.0/24 prohibit", "2001:db8:f3::/48 prohibit"} {
			r.CLI(append([]string{"route", "add"}, strings.Fields(route)...)...)
		}
		Reaches(t, a, Far[0], "-s", "1400", "-M", "dont")
		for args, want := range map[string]string{
			"198.19.0.1": "Net Unreachable", "198.19.2.1": "Host Unreachable", "198.19.3.1": "filtered",
			"2001:db8:f0::1": "No route", "2001:db8:f3::1": "Administratively prohibited",
			"198.18.2.77 -W 9": "Host Unreachable", "2001:db8:2::77 -W 9": "Address unreachable",
			"198.18.2.2 -R": "198.18.2.1", "198.18.2.2 -T tsandaddr": "198.18.2.1",
		} {
			Eventually(t, func() error {
				out, _ := Ping(t, a, strings.Fields(args)[0], strings.Fields(args)[1:]...)
				return Expect(strings.Contains(out, want), "ping %s lacks %q:\n%s", args, want, out)
			})
		}
		if out, _ := Ping(t, a, "198.19.1.1"); strings.Contains(out, "From") || r.Counters().Drops["blackhole"] != 1 {
			t.Errorf("a blackhole answered, or did not count:\n%s", out)
		}
		// With a large MSS on both sides, only path-MTU discovery lets this end.
		IP(t, b, "route replace default via 198.18.2.1 advmss 1460")
		IP(t, b, "-6 route replace default via 2001:db8:2::1 advmss 1440")
		for _, to := range Far {
			Transfer(t, a, b, to, 2<<20)
			if route := IP(t, a, "route get "+to); !strings.Contains(route, "mtu 1300") {
				t.Errorf("the path MTU was not learned: %s", route)
			}
		}
		if r.Counters().Events["fragmented"] == 0 {
			t.Error("nothing was fragmented")
		}
	})
}

// Every flow, and every fragment of a datagram, must keep to one path.
func TestECMP(t *testing.T) {
	EachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := NewStar(t, lab.End{}, lab.End{}, lab.End{})
		var sinks []*Sink
		for _, host := range s.Hosts[2:] {
			Check(t, host.AddAddr("lo", "198.19.0.1/32", "2001:db8:ff::1/128"))
			sinks = append(sinks, NewSink(t, host))
		}
		r := s.Start(mode, `
[[route]]
prefix = "198.19.0.0/16"
via = ["198.18.2.2", "198.18.3.2"]
[[route]]
prefix = "2001:db8:ff::/48"
via = ["2001:db8:2::2", "2001:db8:3::2"]`)
		Eventually(t, func() error {
			out := r.CLI("show", "neighbors")
			return Expect(strings.Count(out, "gateway") == 4 && !strings.Contains(out, "incomplete"), "%s", out)
		})
		total := 0
		for _, size := range []int{100, 4000} {
			for _, to := range []string{"198.19.0.1", "2001:db8:ff::1"} {
				before := sinks[0].Count.Load()
				for range 64 {
					Send(t, UDPSocket(t, s.Hosts[1], 0), to, 4, size)
					total += 4
					Eventually(t, func() error {
						got := sinks[0].Count.Load() + sinks[1].Count.Load()
						return Expect(got == int64(total), "%d of %d datagrams of %d bytes to %s arrived", got, total, size, to)
					})
				}
				if first := sinks[0].Count.Load() - before; size == 100 && (first < 40 || first > 216) {
					t.Errorf("%s: %d of 256 datagrams took the first path", to, first)
				}
			}
		}
		sinks[0].Mu.Lock()
		sinks[1].Mu.Lock()
		for flow, n := range sinks[0].BySource {
			if n%4 != 0 {
				t.Errorf("flow %s was split %d to %d", flow, n, sinks[1].BySource[flow])
			}
		}
	})
}
