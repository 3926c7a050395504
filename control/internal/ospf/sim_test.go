package ospf

import (
	"container/heap"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/control/internal/ospf/wire"
	"carom/control/internal/units"
)

var epoch = time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)

// sim runs routers on a virtual clock, over links that misbehave on demand.
type sim struct {
	testing.TB
	version  Version
	rand     *rand.Rand
	now      time.Duration
	events   events
	nodes    []*node
	segments []*segment
	// faults is the chance that a packet is lost, and also that it is
	// duplicated, and also that it is overtaken.
	faults float64
	// tamper may change a packet on its way, or return nil to drop it.
	tamper func(from *node, d wire.Datagram) []byte
}

type node struct {
	*Router
	config Config
	ports  map[string]*port
	wake   time.Duration
	grace  time.Duration          // of its next boot
	rib    map[netip.Prefix]Route // built from the reported changes alone
}

type segment struct {
	prefix netip.Prefix
	ports  []*port
	cut    bool // silently, with carrier up
}

type port struct {
	node    *node
	segment *segment
	link    Link
	addr    netip.Addr
	cost    int
}

type event struct {
	at  time.Duration
	run func()
}

type events []event

func (e events) Len() int           { return len(e) }
func (e events) Less(i, j int) bool { return e[i].at < e[j].at }
func (e events) Swap(i, j int)      { e[i], e[j] = e[j], e[i] }
func (e *events) Push(x any)        { *e = append(*e, x.(event)) }
func (e *events) Pop() any          { last := (*e)[len(*e)-1]; *e = (*e)[:len(*e)-1]; return last }

// versionOf makes a test speak OSPFv3 if its name says so.
func versionOf(t testing.TB) Version {
	if strings.Contains(t.Name(), V3.String()) {
		return V3
	}
	return V2
}

// inFamily returns an IPv4 prefix, or for OSPFv3 its image in 2001:db8::/32.
func (v Version) inFamily(p netip.Prefix) netip.Prefix {
	switch {
	case v == V2:
		return p
	case p.Bits() == 0:
		return v.Default()
	}
	b := p.Addr().As4()
	return netip.PrefixFrom(netip.AddrFrom16([16]byte{0x20, 1, 0xd, 0xb8, 12: b[0], b[1], b[2], b[3]}), 96+p.Bits())
}

func (s *sim) prefix(text string) netip.Prefix {
	return s.version.inFamily(netip.MustParsePrefix(text))
}

func (s *sim) format() wire.Format { return dialects[s.version].Format }

func newSim(t testing.TB, seed uint64, routers int) *sim {
	s := &sim{TB: t, version: versionOf(t), rand: rand.New(rand.NewPCG(seed, 0))}
	for n := range routers {
		config := Config{Version: s.version, RouterID: 0xc6130001 + ID(n), Interfaces: map[string]InterfaceConfig{}}
		if s.version == V3 {
			config.Interfaces["lo"] = InterfaceConfig{}
		}
		config.Global.StubRouter.OnStartup = &units.Duration{}
		s.nodes = append(s.nodes, &node{config: config, ports: map[string]*port{}})
	}
	return s
}

func (s *sim) time() time.Time { return epoch.Add(s.now) }

// join puts routers on a new network. Its name is each one's interface name.
func (s *sim) join(c InterfaceConfig, members ...int) *segment {
	number := len(s.segments)
	base := 0xc6120000 + ID(number)<<3
	seg := &segment{prefix: s.version.inFamily(netip.PrefixFrom(base.Addr(), 29))}
	for at, m := range members {
		p := &port{node: s.nodes[m], segment: seg, addr: (base + 1 + ID(at)).Addr(),
			cost: valueOr(c.Cost, 1+s.rand.IntN(3))}
		p.link = Link{Name: fmt.Sprint("e", number), Index: len(p.node.ports) + 2, Up: true, MTU: 1500}
		p.link.Addrs = []Address{{Prefix: s.version.inFamily(netip.PrefixFrom(p.addr, 29))}}
		if s.version == V3 { // the same few link-local addresses are on every link
			p.addr = netip.AddrFrom16([16]byte{0xfe, 0x80, 15: byte(at + 1)})
			p.link.Addrs = append(p.link.Addrs, Address{Prefix: netip.PrefixFrom(p.addr, 64), Scoped: true})
		}
		own := c
		own.Cost = &p.cost
		p.node.ports[p.link.Name], p.node.config.Interfaces[p.link.Name], seg.ports = p, own, append(seg.ports, p)
	}
	s.segments = append(s.segments, seg)
	return seg
}

func (s *sim) check(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// boot starts a router, or restarts it with no memory.
func (s *sim) boot(n *node) {
	r, err := New(s.time(), n.config, Options{Grace: n.grace})
	s.check(err)
	n.Router, n.rib = r, map[netip.Prefix]Route{}
	r.SetRouterIDLocal(s.time(), true)
	r.SetLink(s.time(), Link{Name: "lo", Index: 1, Up: true, Loopback: true, Addrs: []Address{{Prefix: n.loopback()}}})
	for _, name := range slices.Sorted(maps.Keys(n.ports)) {
		r.SetLink(s.time(), n.ports[name].link)
	}
}

func (s *sim) wakeAt(n *node, at time.Duration) {
	if at >= n.wake {
		return
	}
	n.wake = at
	heap.Push(&s.events, event{at, func() {
		if n.wake == at {
			s.advance(n)
		}
	}})
}

func (s *sim) advance(n *node) {
	n.wake = never
	s.wakeAt(n, s.now+max(min(n.Advance(s.time()), time.Hour), time.Microsecond))
	for _, route := range n.TakeRouteChanges() {
		if n.rib[route.Prefix] = route; route.Withdrawn() {
			delete(n.rib, route.Prefix)
		}
	}
	for _, p := range n.TakePackets() {
		from := n.ports[p.Interface]
		if s.tamper != nil {
			p.Data = s.tamper(n, p.Datagram)
		}
		for _, to := range from.segment.ports {
			if p.Data == nil || to == from || from.segment.cut || !p.Dst.IsMulticast() && p.Dst != to.addr {
				continue
			}
			s.deliver(to, p)
			if s.rand.Float64() < s.faults {
				s.deliver(to, p)
			}
		}
	}
}

func (s *sim) deliver(to *port, p Packet) {
	if s.rand.Float64() < s.faults {
		return
	}
	delay := time.Millisecond
	if s.rand.Float64() < s.faults {
		delay *= time.Duration(s.rand.IntN(300))
	}
	heap.Push(&s.events, event{s.now + delay, func() {
		to.node.Receive(s.time(), to.link.Name, p.Datagram)
		s.wakeAt(to.node, s.now+time.Millisecond)
	}})
}

// run lets time pass, first booting the routers that are new.
func (s *sim) run(d time.Duration) {
	for _, n := range s.nodes {
		if n.Router == nil {
			s.boot(n)
		}
		n.wake = never
		s.wakeAt(n, s.now)
	}
	end := s.now + d
	for len(s.events) > 0 && s.events[0].at <= end {
		e := heap.Pop(&s.events).(event)
		s.now = e.at
		e.run()
	}
	s.now = end
}

func (s *sim) reconfigure(n *node, name string, change func(*InterfaceConfig)) {
	c := n.config.Interfaces[name]
	change(&c)
	if n.config.Interfaces[name] = c; n.Router != nil {
		s.check(n.Configure(s.time(), n.config))
	}
}

func (n *node) loopback() netip.Prefix {
	return n.config.Version.inFamily(host(n.config.RouterID.Addr()))
}

// routerKey is that of the router's first router-LSA.
func (n *node) routerKey() wire.Key {
	if n.version == V3 {
		return n.key(wire.TypeRouter, 0)
	}
	return n.key(wire.TypeRouter, n.id)
}

// instances lists the LSAs of a database without their ages.
func instances(db *database) (headers []wire.Header) {
	for _, e := range db.sorted() {
		h := e.Header
		h.Age /= wire.MaxAge
		headers = append(headers, h)
	}
	return headers
}

// verify checks a connected single area: equal databases, nothing in flight,
// and the routes that a plain Dijkstra over the wiring gives.
func (s *sim) verify() {
	s.Helper()
	index := map[*node]int{}
	distance := make([][]int, len(s.nodes))
	for at, n := range s.nodes {
		index[n] = at
	}
	for at := range s.nodes {
		distance[at] = s.dijkstra(at, index)
	}
	first := instances(s.nodes[0].areas[0].db)
	for at, n := range s.nodes {
		if got := instances(n.areas[0].db); !slices.Equal(got, first) || !slices.Equal(instances(n.as), instances(s.nodes[0].as)) {
			extra := slices.DeleteFunc(slices.Clone(got), func(h wire.Header) bool { return slices.Contains(first, h) })
			missing := slices.DeleteFunc(first, func(h wire.Header) bool { return slices.Contains(got, h) })
			s.Fatalf("router %v's databases differ from the first's: it has %+v and lacks %+v; neighbours %+v", n.id, extra, missing, n.Neighbors(s.time()))
		}
		for _, v := range n.Neighbors(s.time()) {
			if v.State != "Full" && v.State != "2-Way" || v.Retransmissions > 0 {
				s.Fatalf("router %d has not settled: %+v", at, v)
			}
		}
		for to, dest := range s.nodes {
			var want, got []string
			for _, p := range n.ports {
				for _, q := range p.segment.ports {
					if q != p && !p.segment.cut && p.cost+distance[index[q.node]][to] == distance[at][to] {
						want = append(want, fmt.Sprint(q.addr, "%", q.link.Name))
					}
				}
			}
			route := n.rib[dest.loopback()]
			for _, h := range route.NextHops {
				got = append(got, fmt.Sprint(h.Addr, "%", h.Interface))
			}
			slices.Sort(got)
			slices.Sort(want)
			if int(route.Cost) != distance[at][to] || !slices.Equal(got, want) {
				s.Fatalf("%d to %d: cost %d via %v, want %d via %v", at, to, route.Cost, got, distance[at][to], want)
			}
		}
	}
}

func (s *sim) dijkstra(from int, index map[*node]int) []int {
	distance, done := slices.Repeat([]int{1 << 30}, len(s.nodes)), make([]bool, len(s.nodes))
	distance[from] = 0
	for range s.nodes {
		near := -1
		for at := range s.nodes {
			if !done[at] && (near < 0 || distance[at] < distance[near]) {
				near = at
			}
		}
		done[near] = true
		for _, p := range s.nodes[near].ports {
			for _, q := range p.segment.ports {
				if to := index[q.node]; !p.segment.cut {
					distance[to] = min(distance[to], distance[near]+p.cost)
				}
			}
		}
	}
	return distance
}
