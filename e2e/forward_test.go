package e2e

import (
	"fmt"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// far are the addresses of host 2.
var far = []string{"198.18.2.2", "2001:db8:2::2"}

func TestHostsTalk(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		a, b := s.hosts[1], s.hosts[2]
		if _, err := ping(t, a, far[0]); err == nil {
			t.Fatal("Linux forwards without Carom")
		}
		r := s.start(mode, "")
		got, conn := newSink(t, b), udpSocket(t, a, 0)
		for i, gateway := range []string{"198.18.1.1", "2001:db8:1::1"} {
			reaches(t, a, far[i])
			reaches(t, a, gateway)
			reaches(t, a, strings.Replace(gateway, "1.1", "2.1", 1))
			reaches(t, a, far[i], "-s", "5000")
			send(t, conn, far[i], 50, 1000)
			got.await(t, 50*(i+1))
			transfer(t, a, b, far[i], 16<<20)
			eventually(t, func() error {
				hops := labtest.Run(t, a, "traceroute", "-n", "-q", "1", "-N", "1", "-m", "4", far[i])
				return expect(strings.Contains(hops, " 1  "+gateway) && strings.Contains(hops, " 2  "+far[i]), "traceroute:\n%s", hops)
			})
		}
		port := show[[]api.Interface](r, "show", "interfaces")[0]
		if mode == dataplane.XDP && (port.Mode != "native" || port.ZeroCopy || !strings.Contains(r.cli("show", "interfaces"), "no zero-copy")) {
			t.Errorf("port: %+v", port)
		}
		if c := show[dataplane.Counters](r, "show", "counters"); c.Forwarded < 20000 || c.Drops["ttl_expired"] == 0 ||
			(mode == viaShortcut) != (c.Events["shortcut"] > c.Forwarded*9/10) {
			t.Errorf("counters: %+v", c)
		}
		if neighbors := r.cli("show", "neighbors"); !strings.Contains(neighbors, far[1]) {
			t.Errorf("neighbours:\n%s", neighbors)
		}
		check(t, r.Stop())
	})
}

func TestErrorsReachTheSender(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{MTU: 1300})
		a, b := s.hosts[1], s.hosts[2]
		r := s.start(mode, "")
		for _, route := range []string{"198.19.1.0/24 blackhole", "198.19.2.0/24 unreachable", "198.19.3.0/24 prohibit", "2001:db8:f3::/48 prohibit"} {
			r.cli(append([]string{"route", "add"}, strings.Fields(route)...)...)
		}
		reaches(t, a, far[0], "-s", "1400", "-M", "dont")
		for args, want := range map[string]string{
			"198.19.0.1": "Net Unreachable", "198.19.2.1": "Host Unreachable", "198.19.3.1": "filtered",
			"2001:db8:f0::1": "No route", "2001:db8:f3::1": "Administratively prohibited",
			"198.18.2.77 -W 9": "Host Unreachable", "2001:db8:2::77 -W 9": "Address unreachable",
			"198.18.2.2 -R": "198.18.2.1", "198.18.2.2 -T tsandaddr": "198.18.2.1",
		} {
			eventually(t, func() error {
				out, _ := ping(t, a, strings.Fields(args)[0], strings.Fields(args)[1:]...)
				return expect(strings.Contains(out, want), "ping %s lacks %q:\n%s", args, want, out)
			})
		}
		if out, _ := ping(t, a, "198.19.1.1"); strings.Contains(out, "From") || r.counters().Drops["blackhole"] != 1 {
			t.Errorf("a blackhole answered, or did not count:\n%s", out)
		}
		// With a large MSS on both sides, only path-MTU discovery lets this end.
		ip(t, b, "route replace default via 198.18.2.1 advmss 1460")
		ip(t, b, "-6 route replace default via 2001:db8:2::1 advmss 1440")
		for _, to := range far {
			transfer(t, a, b, to, 2<<20)
			if route := ip(t, a, "route get "+to); !strings.Contains(route, "mtu 1300") {
				t.Errorf("the path MTU was not learned: %s", route)
			}
		}
		if r.counters().Events["fragmented"] == 0 {
			t.Error("nothing was fragmented")
		}
	})
}

// Every flow, and every fragment of a datagram, must keep to one path.
func TestECMP(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{}, lab.End{}, lab.End{})
		var sinks []*sink
		for _, host := range s.hosts[2:] {
			check(t, host.AddAddr("lo", "198.19.0.1/32", "2001:db8:ff::1/128"))
			sinks = append(sinks, newSink(t, host))
		}
		r := s.start(mode, `
[[route]]
prefix = "198.19.0.0/16"
via = ["198.18.2.2", "198.18.3.2"]
[[route]]
prefix = "2001:db8:ff::/48"
via = ["2001:db8:2::2", "2001:db8:3::2"]`)
		eventually(t, func() error {
			out := r.cli("show", "neighbors")
			return expect(strings.Count(out, "gateway") == 4 && !strings.Contains(out, "incomplete"), "%s", out)
		})
		total := 0
		for _, size := range []int{100, 4000} {
			for _, to := range []string{"198.19.0.1", "2001:db8:ff::1"} {
				before := sinks[0].count.Load()
				for range 64 {
					send(t, udpSocket(t, s.hosts[1], 0), to, 4, size)
					total += 4
					eventually(t, func() error {
						got := sinks[0].count.Load() + sinks[1].count.Load()
						return expect(got == int64(total), "%d of %d datagrams of %d bytes to %s arrived", got, total, size, to)
					})
				}
				if first := sinks[0].count.Load() - before; size == 100 && (first < 40 || first > 216) {
					t.Errorf("%s: %d of 256 datagrams took the first path", to, first)
				}
			}
		}
		sinks[0].mu.Lock()
		sinks[1].mu.Lock()
		for flow, n := range sinks[0].bySource {
			if n%4 != 0 {
				t.Errorf("flow %s was split %d to %d", flow, n, sinks[1].bySource[flow])
			}
		}
	})
}

func TestEveryQueueAndWorker(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newStar(t, lab.End{Queues: 4}, lab.End{Queues: 1}, lab.End{Queues: 3})
		r := s.start(mode, "dataplane.cpus = [0, 1]")
		sinks, want := []*sink{nil, newSink(t, s.hosts[1]), newSink(t, s.hosts[2]), newSink(t, s.hosts[3])}, make([]int, 4)
		for from := 1; from <= 3; from++ {
			for to := 1; to <= 3; to++ {
				if addr := fmt.Sprintf("198.18.%d.2", to); from != to {
					reaches(t, s.hosts[from], addr)
					for range 256 {
						send(t, udpSocket(t, s.hosts[from], 0), addr, 1, 8)
						if want[to]++; want[to]%64 == 0 {
							sinks[to].await(t, want[to])
						}
					}
				}
			}
		}
		if mode != dataplane.XDP {
			return
		}
		queues := show[[]api.Interface](r, "show", "interfaces")[0].Queues
		for _, q := range queues {
			if q.RxPackets == 0 || len(queues) != 4 {
				t.Errorf("queues: %+v", queues)
			}
		}
		// More transfers than there are frames move frames between the workers.
		transfer(t, s.hosts[1], s.hosts[2], far[0], 64<<20)
	})
}

func TestBurstThenSilence(t *testing.T) {
	eachPath(t, func(t *testing.T, mode dataplane.Mode) {
		s := newLine(t)
		s.start(mode, "")
		got := newSink(t, s.hosts[2])
		reaches(t, s.hosts[1], far[0])
		send(t, udpSocket(t, s.hosts[1], 0), far[0], 1000, 18)
		if got.await(t, 1000); got.reordered > 0 {
			t.Errorf("%d datagrams were reordered", got.reordered)
		}
	})
}
