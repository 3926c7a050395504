package balancing

import (
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

var fabricSeeds = flag.Uint64("fabric-seeds", 2, "random fabrics on which to compare balancing with plain routing")

// mixedFabric is a random ring with chords. Its routers balance in various ways,
// but for one that has balancing off and perhaps one that is FRR. The dead
// interval is so long that OSPF notices no kill.
type mixedFabric struct {
	*Fabric
	cables   [][2]int
	roles    []int // the sites, shuffled: see the constants
	targets  []netip.Addr
	mu       sync.Mutex
	received map[probeKey]int
	round    uint8
	failed   bool // a router has
}

const (
	roleOff = iota
	roleForeign
	roleStopped
	roleFailed
	roleOld
	mixedRouters

	probePort, probeFlows = 7777, 16
)

type probeKey struct{ round, from, target uint8 }

func newMixedFabric(t *testing.T, seed uint64, balancing bool) *mixedFabric {
	rng := rand.New(rand.NewPCG(seed, 21))
	m := &mixedFabric{roles: rng.Perm(mixedRouters), received: map[probeKey]int{}}
	for site := range mixedRouters {
		m.cables = append(m.cables, [2]int{site, (site + 1) % mixedRouters})
	}
	for _, site := range rng.Perm(mixedRouters)[:1+rng.IntN(2)] {
		m.cables = append(m.cables, [2]int{site, (site + 2) % mixedRouters})
	}
	m.Fabric = BuildFabric(t, mixedRouters, m.cables...)
	pick := func(words ...string) string { return words[rng.IntN(len(words))] }
	for site, s := range m.Sites {
		behind, subnet := labtest.Node(t, m.Lab, fmt.Sprint("b", site)), fmt.Sprintf("198.18.%d.", 50+site)
		Check(t, s.Node.Sysctl("net/ipv4/ip_forward", "1"), s.Node.AddAddr("lo", fmt.Sprintf("198.18.88.%d/32", site+1)),
			lab.Connect(lab.End{Node: s.Node, Name: "other", Addrs: []string{subnet + "1/24"}}, lab.End{Node: behind, Name: "eth0", Addrs: []string{subnet + "2/24"}}))
		for _, n := range []*lab.Node{s.Node, s.Host, behind} {
			m.listen(n)
		}
		link := netip.MustParsePrefix(strings.Fields(IP(t, s.Node, "-4 -brief addr show "+port(m.Fabric, site, (site+1)%mixedRouters)))[2]).Addr()
		own := []netip.Addr{s.ID, s.HostAddr.Prev(), link, netip.MustParseAddr(subnet + "2"), netip.AddrFrom4([4]byte{198, 18, 88, byte(site + 1)})}
		scheme, encap, mode := pick("valiant", "lb-ecr", "lb-spr", "lb-pair"), pick("gre-udp", "lsrr", "lsrr"), pick("xdp", "nfqueue")
		if !balancing || site == m.roles[roleOff] {
			scheme = "off"
		}
		// The shortcut would go on forwarding in a frozen router.
		config := m.Config(site, fmt.Sprintf("dataplane.mode = %q\ndataplane.shortcut = false\nbalance = { scheme = %q, encap = %q }\nospf.redistribute.connected = {}", mode, scheme, encap))
		config = strings.ReplaceAll(config, `dead = "6s"`, `dead = "600s"`)
		switch {
		case site == m.roles[roleForeign] && seed%2 == 0:
			m.startFRR(site)
		case site == m.roles[roleOld] && *OldCarom != "":
			// It drops what it unwraps for its own host, and its source routes cross FRR unasked.
			started, err := s.Node.StartRouter(t.Context(), *OldCarom, strings.NewReplacer("lsrr", "gre-udp", "lb-pair", "lb-ecr").Replace(config))
			Check(t, err)
			m.Routers[site], own = &Router{Router: started, T: t, Node: s.Node}, nil
		default:
			m.Routers[site] = StartRouter(t, s.Node, config+"[[interface]]\nname = \"lo\"\nospf = {}\n")
		}
		m.targets = append(append(m.targets, s.HostAddr), own...)
	}
	return m
}

func (m *mixedFabric) startFRR(site int) {
	config := ""
	for i, l := range m.Topology.Links {
		if l.From == site {
			config += strings.Replace(FRRPort(m.Ports[i], 10), "dead-interval 4", "dead-interval 600", 1) + " ip ospf retransmit-interval 2\n"
		}
	}
	peers.StartFRR(m.T, m.Sites[site].Node, peers.FRRConfig{OSPF: config + fmt.Sprintf(
		"router ospf\n ospf router-id %s\n capability opaque\n redistribute connected\n timers throttle lsa all 1100\n", m.Sites[site].ID)})
}

func (m *mixedFabric) listen(n *lab.Node) {
	conn := UDPSocket(m.T, n, probePort)
	go func() {
		for b := make([]byte, 3); ; {
			if _, err := conn.Read(b); err != nil {
				return
			}
			m.mu.Lock()
			m.received[probeKey{b[0], b[1], b[2]}]++
			m.mu.Unlock()
		}
	}()
}

// reached sends fresh flows from every host to every target, and returns the pairs of which none was lost.
func (m *mixedFabric) reached() (pairs []string) {
	m.round++
	for from, s := range m.Sites {
		if m.failed && *OldCarom != "" && from == m.roles[roleOld] {
			continue // it does not pause its balancing
		}
		for range probeFlows {
			conn := UDPSocket(m.T, s.Host, 0)
			for target, addr := range m.targets {
				_, _ = conn.WriteToUDP([]byte{m.round, uint8(from), uint8(target)}, net.UDPAddrFromAddrPort(netip.AddrPortFrom(addr, probePort)))
			}
			_ = conn.Close()
			time.Sleep(2 * time.Millisecond)
		}
	}
	var got map[probeKey]int
	for last := got; got == nil || !maps.Equal(got, last); { // until no more arrive
		time.Sleep(150 * time.Millisecond)
		m.mu.Lock()
		last, got = got, maps.Clone(m.received)
		m.mu.Unlock()
	}
	for key, n := range got {
		if key.round == m.round && n == probeFlows {
			pairs = append(pairs, fmt.Sprintf("h%d>%s", key.from+1, m.targets[key.target]))
		}
	}
	slices.Sort(pairs)
	return pairs
}

// The same fabric with balancing off is the oracle: whatever it delivers must arrive.
func TestBalancingDeliversWhatPlainRoutingDoes(t *testing.T) {
	t.Parallel()
	for seed := range *fabricSeeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			t.Parallel()
			plain, balanced := newMixedFabric(t, seed, false), newMixedFabric(t, seed, true)
			// compare wants two rounds in a row in which the oracle reaches the same pairs, and at least so many.
			compare := func(when string, least int) {
				t.Helper()
				var before []string
				Eventually(t, func() error {
					want, got, last := plain.reached(), balanced.reached(), before
					if lost := slices.DeleteFunc(slices.Clone(want), func(pair string) bool { return slices.Contains(got, pair) }); len(lost) > 0 {
						before = nil
						return fmt.Errorf("%s, in %v with roles %v: only plain routing delivers %v", when, plain.cables, plain.roles, lost)
					}
					before = want
					return Expect(len(want) >= least && slices.Equal(want, last), "%s: plain routing has not settled, with %d pairs", when, len(want))
				})
			}
			both := func(event func(*mixedFabric)) { event(plain); event(balanced) }
			Eventually(t, func() error {
				a := Get[api.Balance](balanced.Routers[balanced.roles[roleStopped]], "/balance").Areas
				return Expect(len(a) == 1 && a[0].State == "balancing" && a[0].Routers == mixedRouters, "%+v", a)
			})
			compare("at the start", mixedRouters*len(plain.targets))
			tunnelled := uint64(0)
			for _, r := range balanced.Routers {
				if r != nil {
					tunnelled += r.Counters().Events["encapsulated"]
				}
			}
			if tunnelled == 0 {
				t.Fatal("no packet took a detour")
			}
			cut := int(seed) % len(plain.cables)
			both(func(m *mixedFabric) {
				Check(t, m.Sites[m.cables[cut][0]].Node.SetUp(port(m.Fabric, m.cables[cut][0], m.cables[cut][1]), false))
			})
			compare("after a cut", mixedRouters*(len(plain.targets)-2))
			both(func(m *mixedFabric) {
				Check(t, m.Sites[m.cables[cut][0]].Node.SetUp(port(m.Fabric, m.cables[cut][0], m.cables[cut][1]), true))
				m.Routers[m.roles[roleStopped]].Signal(syscall.SIGTERM)
			})
			both(func(m *mixedFabric) { Check(t, m.Routers[m.roles[roleStopped]].Wait()) })
			compare("after a stop", (mixedRouters-1)*(len(plain.targets)-8))
			both(func(m *mixedFabric) {
				m.failed = true
				failed := m.roles[roleFailed]
				if seed%3 == 2 {
					Check(t, m.Sites[failed].Node.Sysctl("net/ipv4/ip_forward", "0"))
				}
				if seed%3 == 1 {
					m.Routers[failed].Signal(syscall.SIGSTOP)
					t.Cleanup(m.Routers[failed].Kill)
				} else {
					m.Routers[failed].Kill()
				}
			})
			compare([]string{"after a kill", "after a freeze", "after a kill that ends forwarding"}[seed%3], mixedRouters)
		})
	}
}

// Routers 1 and 2 alone have a route, which is enough for plain routing between them.
func TestDetoursAvoidRoutersWithoutTheRoute(t *testing.T) {
	t.Parallel()
	f := BuildFabric(t, 5, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 3}, [2]int{3, 4}, [2]int{4, 0})
	Check(t, f.Sites[1].Host.AddAddr("lo", "203.0.113.2/32"), f.Sites[0].Node.Sysctl("net/ipv4/conf/"+port(f, 0, 4)+"/rp_filter", "1"))
	for site := range f.Sites {
		f.StartSite(site, `balance.scheme = "valiant"`)
	}
	f.Routers[0].CLI("route", "add", "203.0.113.2", "via", f.Sites[1].ID.String())
	f.Routers[1].CLI("route", "add", "203.0.113.2", "via", f.Addr(1))
	agrees(f, 5, "")
	got := NewSink(t, f.Sites[1].Host)
	Eventually(t, func() error {
		before := got.Count.Load()
		for range 100 {
			Send(t, UDPSocket(t, f.Sites[0].Host, 0), "203.0.113.2", 1, 8)
		}
		time.Sleep(300 * time.Millisecond)
		return Expect(got.Count.Load()-before == 100, "%d of 100 flows arrived", got.Count.Load()-before)
	})
	if status := f.Routers[0].CLI("status"); !strings.Contains(status, "strict rp_filter on "+port(f, 0, 4)) {
		t.Error(status)
	}
}
