package ospf

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
)

// restartable is a LAN of four routers, of which 3 is the DR and 2 its backup, and router 4 behind 0 and 3.
func restartable(t *testing.T, helps bool) *sim {
	s := newSim(t, 1, 5)
	s.join(InterfaceConfig{}, 0, 1, 2, 3)
	s.join(InterfaceConfig{Network: "point-to-point"}, 0, 4)
	s.join(InterfaceConfig{Network: "point-to-point"}, 3, 4)
	for _, n := range s.nodes {
		n.config.Global.Helper = &helps
	}
	s.run(2 * time.Minute)
	s.verify()
	return s
}

// away lets time pass without a router, and starts it again gracefully.
func (s *sim) away(n *node, d time.Duration, watch func()) {
	s.tamper = func(from *node, d wire.Datagram) []byte {
		if from == n {
			return nil
		}
		return d.Data
	}
	s.watch(d, watch)
	s.tamper, n.grace = nil, 2*time.Minute
	s.boot(n)
}

func (s *sim) watch(d time.Duration, f func()) {
	for end := s.now + d; s.now < end; f() {
		s.run(10 * time.Millisecond)
	}
}

// undisturbed returns a check that no router but one has changed a route or its DR.
func (s *sim) undisturbed(but *node) func() {
	ribs, dr := map[*node]map[netip.Prefix]Route{}, s.nodes[1].ifaces[0].dr
	for _, n := range s.nodes {
		ribs[n] = maps.Clone(n.rib)
	}
	return func() {
		for _, n := range s.nodes {
			if n != but && (!reflect.DeepEqual(n.rib, ribs[n]) || n.byName["e0"] != nil && n.byName["e0"].dr != dr) {
				s.Fatalf("at %v router %v has\n%v, and had\n%v", s.now, n.id, n.rib, ribs[n])
			}
		}
	}
}

func TestGracefulRestartDisturbsNobody(t *testing.T) {
	for at := range 5 {
		for _, planned := range []bool{true, false} {
			t.Run(fmt.Sprint(at, planned), func(t *testing.T) {
				s := restartable(t, true)
				n := s.nodes[at]
				watch := s.undisturbed(n)
				for range 2 {
					pause := 5 * time.Second
					if planned {
						n.Suspend(s.time(), 2*time.Minute)
						if s.watch(time.Second, watch); !n.Stopped() {
							t.Fatal("it has not stopped")
						}
						pause = 90 * time.Second // beyond the dead interval
					}
					s.away(n, pause, watch)
					if s.watch(25*time.Second, watch); n.Restarting() {
						t.Fatal("it is still restarting")
					}
					s.verify()
				}
			})
		}
	}
}

func TestGracefulRestartGivesWay(t *testing.T) {
	reaches := func(s *sim) bool { return len(s.nodes[1].rib[s.nodes[4].loopback()].NextHops) > 0 }
	for name, c := range map[string]struct {
		helps   bool
		trouble func(*sim)
	}{
		"nobody helps":   {false, func(s *sim) { s.run(45 * time.Second) }},
		"the time is up": {true, func(s *sim) { s.run(125 * time.Second) }},
		"a cost changes": {true, func(s *sim) {
			s.reconfigure(s.nodes[1], "e0", func(c *InterfaceConfig) { c.Cost = new(99) })
			s.run(45 * time.Second)
		}},
		"the paths fail": {true, func(s *sim) {
			s.nodes[0].PathFailed(s.time(), "e1", s.nodes[4].ports["e1"].addr, true)
			s.nodes[3].PathFailed(s.time(), "e2", s.nodes[4].ports["e2"].addr, true)
			s.run(time.Second)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			s := restartable(t, c.helps)
			s.nodes[4].Suspend(s.time(), 2*time.Minute)
			if s.run(5 * time.Second); !reaches(s) {
				t.Fatal("it was dropped at once")
			}
			if c.trouble(s); reaches(s) {
				t.Fatal("it is still in use")
			}
			s.nodes[1].ports["e0"].cost = *s.nodes[1].config.Interfaces["e0"].Cost
			s.away(s.nodes[4], 0, nil)
			s.run(15 * time.Second)
			s.verify()
		})
	}
}

func TestRestartEndsWithoutANeighborThatHasGone(t *testing.T) {
	s := restartable(t, true)
	s.segments[1].cut = true
	s.away(s.nodes[4], 0, nil)
	s.run(time.Minute)
	s.verify()
}

func TestRestartWaitsForWhatIsRedistributed(t *testing.T) {
	s := restartable(t, true)
	n := s.nodes[4]
	s.away(n, 0, nil)
	n.HoldRestart(true)
	if s.run(time.Minute); !n.Restarting() {
		t.Fatal("it did not wait")
	}
	if s.run(65 * time.Second); n.Restarting() {
		t.Fatal("it waits beyond the grace period")
	}
}

func FuzzGrace(f *testing.F) {
	f.Add(wire.Grace{Seconds: 120, Reason: 1, Addr: ID(5).Addr()}.Encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		if g := wire.DecodeGrace(b); !bytes.Equal(wire.DecodeGrace(g.Encode()).Encode(), g.Encode()) {
			t.Error(g)
		}
	})
}
