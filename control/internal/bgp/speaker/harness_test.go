package speaker

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/internal/lab/labtest"
)

const (
	ourAS    = 64500
	patience = 10 * time.Second
)

var (
	addr     = netip.MustParseAddr
	prefix   = netip.MustParsePrefix
	loopback = addr("127.0.0.1")
	ourID    = addr("198.18.255.100")
)

// igp reaches every next hop at no cost, unless it is told otherwise.
type igp struct {
	sync.Mutex
	hops    map[netip.Addr]rib.Reach
	version uint64
}

func (g *igp) Reach(n rib.NextHop) rib.Reach {
	g.Lock()
	defer g.Unlock()
	if reach, ok := g.hops[n.Addr]; ok {
		return reach
	}
	return rib.Reach{Reachable: true}
}

func (g *igp) Version() uint64 {
	g.Lock()
	defer g.Unlock()
	return g.version
}

func (g *igp) set(hop netip.Addr, reach rib.Reach) {
	g.Lock()
	defer g.Unlock()
	g.hops[hop] = reach
	g.version++
}

// subject is a speaker that listens on loopback, with the routes that it has had forwarded.
type subject struct {
	*Speaker
	t      testing.TB
	igp    *igp
	config Config

	forwardedMu sync.Mutex
	forwarded   map[netip.Prefix]*rib.Path
}

func start(t testing.TB, options Options, neighbors ...Neighbor) *subject {
	s, host := &subject{t: t, igp: &igp{hops: map[netip.Addr]rib.Reach{}}, forwarded: map[netip.Prefix]*rib.Path{}}, &kernel.Host{}
	options.Log, options.Routes, options.Host = slog.New(slog.DiscardHandler), s.igp, func() *kernel.Host { return host }
	s.Speaker = New(options)
	s.change(func(c *Config) {
		c.Global = Global{AS: ourAS, RouterID: ourID, Port: labtest.FreePort(t), Listen: []netip.Addr{loopback}}
		c.CompareRouterID, c.Neighbors = true, neighbors
	})
	ctx, cancel := context.WithCancel(context.Background())
	go s.Forward(ctx, func(changes []rib.Change) {
		s.forwardedMu.Lock()
		defer s.forwardedMu.Unlock()
		for _, c := range changes {
			if s.forwarded[c.Prefix] = c.Path; c.Path == nil {
				delete(s.forwarded, c.Prefix)
			}
		}
	}, func() {})
	t.Cleanup(func() {
		cancel()
		s.Close()
	})
	return s
}

func (s *subject) change(edit func(*Config)) Changes {
	s.t.Helper()
	s.config.Neighbors = append([]Neighbor(nil), s.config.Neighbors...)
	edit(&s.config)
	changes, err := s.Configure(s.config)
	labtest.Check(s.t, err)
	return changes
}

// via says how a prefix is forwarded, such as "[198.18.0.2] [198.18.0.3]" for a next hop and a backup.
func (s *subject) via(p netip.Prefix) string {
	s.forwardedMu.Lock()
	defer s.forwardedMu.Unlock()
	route := s.forwarded[p]
	if route == nil {
		return ""
	}
	var lists [2][]netip.Addr
	for i, hops := range [...][]rib.NextHop{route.NextHops, route.Backups} {
		for _, n := range hops {
			lists[i] = append(lists[i], n.Addr)
		}
	}
	return fmt.Sprint(lists[0], lists[1])
}

// soon waits until a function gives a value.
func soon[T comparable](t testing.TB, what string, want T, get func() T) {
	t.Helper()
	for deadline := time.Now().Add(patience); get() != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%s is\n%v, want\n%v", what, get(), want)
		}
	}
}

func (s *subject) forwards(p, want string) {
	s.t.Helper()
	soon(s.t, "the route to "+p, want, func() string { return s.via(prefix(p)) })
}

func (s *subject) statusOf(n int) NeighborStatus {
	status, _ := s.Neighbor(host(n).String())
	return status
}

func host(n int) netip.Addr  { return netip.AddrFrom4([4]byte{127, 0, byte(n >> 8), byte(n)}) }
func hopOf(n int) netip.Addr { return netip.AddrFrom4([4]byte{198, 18, byte(n >> 8), byte(n)}) }

// passive is a neighbour at host(n) with all families.
func passive(n int, as uint32, edits ...func(*Neighbor)) Neighbor {
	config := Neighbor{Address: host(n), Session: Session{PeerAS: as, Passive: true, Hold: 90 * time.Second}}
	for f := range config.Families {
		config.Families[f].Enabled = true
	}
	for _, edit := range edits {
		edit(&config)
	}
	return config
}

// mock is a neighbour that sends what it is told to, and keeps what it is sent.
type mock struct {
	t    testing.TB
	n    int
	open wire.Open
	conn net.Conn
	out  wire.Format
	// earlier counts the UPDATEs of its earlier sessions.
	earlier uint64
	// reading is held to keep it from reading.
	reading sync.Mutex

	mu sync.Mutex
	heard
	routes map[wire.NLRI]wire.Attrs
}

type heard struct {
	theirs                                    *wire.Open
	keepalives, updates, announced, endsOfRIB int
	cause                                     wire.Cause
	closed                                    bool
}

func (m *mock) has() heard {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.heard
}

func (m *mock) table() map[wire.NLRI]wire.Attrs {
	m.mu.Lock()
	defer m.mu.Unlock()
	return maps.Clone(m.routes)
}

func newMock(t testing.TB, n int, as uint32, edits ...func(*wire.Open)) *mock {
	m := &mock{t: t, n: n, routes: map[wire.NLRI]wire.Attrs{}}
	m.open = wire.Open{AS: as, HoldTime: 90, RouterID: hopOf(n), Multiprotocol: true, FourByteAS: true, Refresh: true}
	for f := range m.open.Families {
		m.open.Families[f].Enabled = true
	}
	for _, edit := range edits {
		edit(&m.open)
	}
	m.out = wire.Format{TwoByteAS: !m.open.FourByteAS, Extended: m.open.Extended, IPv6NextHops: true}
	for f, family := range m.open.Families {
		m.out.AddPath[f] = family.SendPaths
	}
	return m
}

func (m *mock) dial(s *subject) *mock {
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: host(m.n).AsSlice()}}
	conn, err := dialer.Dial("tcp", netip.AddrPortFrom(loopback, s.config.Port).String())
	labtest.Check(m.t, err)
	return m.use(conn)
}

func (m *mock) use(conn net.Conn) *mock {
	m.conn = conn
	m.t.Cleanup(func() { _ = conn.Close() })
	go m.read()
	return m
}

func (m *mock) greet() *mock { return m.send(wire.AppendKeepalive(m.open.Append(nil))) }

// peer returns a mock whose session is established.
func (s *subject) peer(n int, as uint32, edits ...func(*wire.Open)) *mock {
	s.t.Helper()
	m := newMock(s.t, n, as, edits...)
	m.earlier = s.statusOf(n).Sent.Update
	m.dial(s).greet()
	soon(s.t, "the session's port", endpoint(m.conn.LocalAddr()).Port(), func() uint16 {
		if peer := s.statusOf(n).Peer; peer != nil {
			return peer.Port
		}
		return 0
	})
	return m
}

func (m *mock) send(b []byte) *mock {
	_, _ = m.conn.Write(b) // a test may have had the session ended
	return m
}

func (m *mock) read() {
	decoder := wire.Decoder{Format: wire.Format{TwoByteAS: !m.open.FourByteAS, Extended: m.open.Extended}}
	for f, family := range m.open.Families {
		decoder.Families[f], decoder.AddPath[f] = family.Enabled, family.ReceivePaths
	}
	defer func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.closed = true
	}()
	for in, b := bufio.NewReader(m.conn), make([]byte, wire.ExtendedSize); ; {
		if _, err := io.ReadFull(in, b[:wire.HeaderSize]); err != nil {
			return
		}
		kind, size, fault := wire.ParseHeader(b, decoder.Limit())
		if fault != nil {
			m.t.Errorf("neighbour %d was sent a bad header: %v", m.n, fault)
			return
		}
		if _, err := io.ReadFull(in, b[wire.HeaderSize:size]); err != nil {
			return
		}
		m.reading.Lock()
		m.take(&decoder, kind, b[wire.HeaderSize:size])
		m.reading.Unlock()
	}
}

func (m *mock) take(decoder *wire.Decoder, kind wire.Type, body []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch kind {
	case wire.TypeOpen:
		m.theirs, _ = wire.ParseOpen(body)
	case wire.TypeKeepalive:
		m.keepalives++
	case wire.TypeNotification:
		m.cause = wire.ParseNotification(body).Cause
	case wire.TypeUpdate:
		if m.theirs == nil || m.keepalives == 0 || m.cause != 0 {
			m.t.Errorf("neighbour %d was sent an UPDATE outside the session", m.n)
		}
		var u wire.Update
		if fatal := decoder.Decode(body, &u); fatal != nil || u.Fault != nil {
			m.t.Errorf("neighbour %d was sent a bad UPDATE: %v, %v", m.n, fatal, u.Fault)
		}
		if u.EndOfRIB {
			m.endsOfRIB++
			return
		}
		m.updates++
		for i := range u.Reached {
			for n := range u.Withdrawn[i].All() {
				if _, had := m.routes[n]; !had {
					m.t.Errorf("neighbour %d was sent a withdrawal of %v, which it never had", m.n, n)
				}
				delete(m.routes, n)
			}
			for n := range u.Reached[i].All() {
				m.routes[n] = u.Attrs[i]
				m.announced++
			}
		}
	}
}

func nlris(prefixes ...string) (list []wire.NLRI) {
	for _, p := range prefixes {
		list = append(list, wire.NLRI{Prefix: prefix(p)})
	}
	return list
}

// attrs has the mock's own next hop, and a path that begins with its AS unless that is ours.
func (m *mock) attrs(path ...uint32) wire.Attrs {
	if m.open.AS != ourAS {
		path = append([]uint32{m.open.AS}, path...)
	}
	return wire.Attrs("").WithOrigin(0).WithASPath(wire.ASPath("").Prepend(wire.Sequence, path...)).WithNextHop(hopOf(m.n))
}

func (m *mock) announceAll(f wire.Family, attrs wire.Attrs, list []wire.NLRI) {
	b, unsendable := m.out.AppendUpdates(nil, f, attrs, list)
	if m.send(b); unsendable > 0 {
		m.t.Errorf("neighbour %d cannot send %d routes", m.n, unsendable)
	}
}

func (m *mock) announce(attrs wire.Attrs, prefixes ...string) {
	m.announceAll(wire.Unicast(prefix(prefixes[0])), attrs, nlris(prefixes...))
}

func (m *mock) withdraw(prefixes ...string) {
	m.send(m.out.AppendWithdrawals(nil, wire.Unicast(prefix(prefixes[0])), nlris(prefixes...)))
}

func (m *mock) endOfRIB() {
	for f := range wire.Families {
		m.send(wire.AppendEndOfRIB(nil, f))
	}
}

// show writes what a test compares of a set, such as "[64500 64502] via 127.0.0.1 pref 100".
func show(a wire.Attrs) string {
	if a == "" {
		return ""
	}
	text := fmt.Sprintf("[%s] via %s", a.ASPath(), a.NextHop())
	names := map[wire.Code]string{wire.MED: "med", wire.LocalPref: "pref", wire.OnlyToCustomer: "otc"}
	for it := range a.All() {
		if n, _ := a.Number(it.Code); names[it.Code] != "" {
			text += fmt.Sprintf(" %s %d", names[it.Code], n)
		} else if it.Code > wire.Path {
			text += fmt.Sprintf(" %d:%x", it.Code, it.Value)
		}
	}
	return text
}

func (m *mock) gets(p, want string) {
	m.t.Helper()
	soon(m.t, fmt.Sprintf("neighbour %d's route to %s", m.n, p), want, func() string { return show(m.table()[wire.NLRI{Prefix: prefix(p)}]) })
}

func (m *mock) endsWith(want wire.Cause) {
	m.t.Helper()
	soon(m.t, "the connection's end", true, func() bool { return m.has().closed })
	if got := m.has().cause; got != want {
		m.t.Fatalf("neighbour %d was told %v, want %v", m.n, got, want)
	}
}

// quiet waits until the speaker has taken all that some mocks have sent, and they all that it has to send.
func (s *subject) quiet(mocks ...*mock) {
	s.t.Helper()
	for _, m := range mocks {
		before := s.statusOf(m.n).Received.Refresh
		// It names no family of ours, and so is only counted.
		m.send(append(wire.AppendRefresh(nil, wire.IPv4)[:wire.HeaderSize], 0, 9, 0, 9))
		soon(s.t, "the count of refreshes", before+1, func() uint64 { return s.statusOf(m.n).Received.Refresh })
	}
	labtest.Check(s.t, s.Settle(context.Background()))
	for _, m := range mocks {
		soon(s.t, "the output's calm", true, func() bool {
			status, routes := s.statusOf(m.n), 0
			for _, f := range status.Families {
				if routes += f.Advertised; f.Due > 0 {
					return false
				}
			}
			got := m.has()
			return int(status.Sent.Update-m.earlier) == got.updates+got.endsOfRIB && routes == len(m.table())
		})
	}
}

// rule is a Policy.
type rule struct {
	judge func(*Route) Verdict
	rpki  bool
	calls int
}

func (r *rule) Judge(route *Route) Verdict {
	if r.calls++; r.judge == nil {
		return Verdict{}
	}
	return r.judge(route)
}

func (r *rule) Validates() bool  { return r.rpki }
func (r *rule) RejectsAll() bool { return r.judge == nil }

func editing(edit func(wire.Attrs) wire.Attrs) *rule {
	return &rule{judge: func(r *Route) Verdict { return Verdict{Accept: true, Attrs: edit(r.Attrs)} }}
}

func rejecting(rejects func(netip.Prefix) bool) *rule {
	return &rule{judge: func(r *Route) Verdict {
		return Verdict{Accept: !rejects(r.NLRI.Prefix), Attrs: r.Attrs, ByPrefix: true, By: "the test's rule"}
	}}
}

func nth(i int) wire.NLRI {
	return wire.NLRI{Prefix: netip.PrefixFrom(netip.AddrFrom4([4]byte{10 + byte(i>>16), byte(i >> 8), byte(i)}), 24)}
}

func many(n int) (list []wire.NLRI) {
	for i := range n {
		list = append(list, nth(i))
	}
	return list
}
