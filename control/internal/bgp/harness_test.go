package bgp

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/kernel"
	"carom/control/internal/rib"
	"carom/internal/api"
	"carom/internal/lab/labtest"
)

// igp reaches every next hop at no cost, unless it is told otherwise.
type igp struct {
	sync.Mutex
	hops    map[string]rib.Reach
	version uint64
}

func (g *igp) Reach(n rib.NextHop) rib.Reach {
	g.Lock()
	defer g.Unlock()
	if reach, ok := g.hops[n.Addr.String()]; ok {
		return reach
	}
	return rib.Reach{Reachable: true}
}

func (g *igp) Version() uint64 {
	g.Lock()
	defer g.Unlock()
	return g.version
}

func (g *igp) set(hops map[string]rib.Reach) {
	g.Lock()
	defer g.Unlock()
	g.hops = hops
	g.version++
}

// subject is an Embedded in AS 64500 that listens on loopback.
type subject struct {
	*Embedded
	*Follower
	t    *testing.T
	kind string
	port int
	igp  *igp
	rib  *routes
	last *conf.File
}

func follow(t *testing.T, s Source, got *routes) *Follower {
	table := NewTable(got.apply, quiet)
	go table.Run(t.Context())
	f := Follow(s, table, nil, time.Millisecond, func() {})
	t.Cleanup(f.Stop)
	return f
}

func start(t *testing.T, text string, required bool) *subject {
	return startAs(t, "auto", text, required)
}

func startAs(t *testing.T, kind, text string, required bool) *subject {
	s, host := &subject{t: t, kind: kind, port: int(labtest.FreePort(t)), igp: &igp{}, rib: newRoutes(1 << 20)}, &kernel.Host{}
	s.last = s.read(text)
	var err error
	s.Embedded, err = Start(Settings{File: s.last, RequirePolicy: required, Speaker: kind}, "unix://"+filepath.Join(t.TempDir(), "a"), false,
		Options{Log: quiet, Host: func() *kernel.Host { return host }, RIB: s.igp, ID: 77})
	labtest.Check(t, err)
	t.Cleanup(s.Close)
	s.Follower = follow(t, s.Embedded, s.rib)
	return s
}

type starter func(t *testing.T, text string, required bool) *subject

// bothSpeakers runs a test on Carom's own speaker, and again on GoBGP.
func bothSpeakers(t *testing.T, test func(*testing.T, starter)) {
	for _, kind := range []string{conf.Carom, conf.GoBGP} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			test(t, func(t *testing.T, text string, required bool) *subject { return startAs(t, kind, text, required) })
		})
	}
}

func (s *subject) read(text string) *conf.File {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "g.conf")
	global := fmt.Sprintf("[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\nport = %d\nlocal-address-list = [\"127.0.0.1\"]\n", s.port)
	labtest.Check(s.t, os.WriteFile(path, []byte(global+text), 0o600))
	file, err := conf.Read(path)
	labtest.Check(s.t, err)
	return file
}

func (s *subject) reload(text string, required bool) {
	s.t.Helper()
	next := s.read(text)
	labtest.Check(s.t, s.CanUpdate(s.last, next), s.Update(Settings{File: next, RequirePolicy: required, Speaker: s.kind}))
	if own := s.Own(); own != nil {
		labtest.Check(s.t, own.Settle(s.t.Context()))
	}
	s.last = next
}

// client is the API as the gobgp command has it.
func (s *subject) client() gobgp.GobgpApiClient {
	r, err := Dial(s.address, nil, s.options)
	labtest.Check(s.t, err)
	s.t.Cleanup(r.Close)
	return r.(*remote).client
}

func await(t *testing.T, what, want string, got func() string) {
	t.Helper()
	labtest.Eventually(t, 20*time.Second, func() error {
		if now := got(); now != want {
			return fmt.Errorf("%s %q, want %q", what, now, want)
		}
		return nil
	})
}

func sorted(items []string) string { return strings.Join(slices.Sorted(slices.Values(items)), " ") }

// forwards waits for the routes, written as "N>HOST" for 10.0.N.0/24 by 198.18.0.HOST, with backups after "|".
func (s *subject) forwards(want string) {
	s.t.Helper()
	await(s.t, "the RIB has", want, func() string {
		s.rib.Lock()
		defer s.rib.Unlock()
		var items []string
		for prefix, p := range s.rib.paths {
			text := fmt.Sprint(prefix.Addr().As4()[2])
			for i, hops := range [][]rib.NextHop{p.NextHops, p.Backups} {
				for _, n := range hops {
					text += fmt.Sprint(">|"[i:i+1], n.Addr.As16()[15])
				}
			}
			items = append(items, text)
		}
		return sorted(items)
	})
}

// peerConfig is neighbour n, at 127.0.0.n.
func peerConfig(n int, as uint32, more ...string) string {
	return fmt.Sprintf("[[neighbors]]\nconfig = { neighbor-address = \"127.0.0.%d\", peer-as = %d }\ntransport.config.passive-mode = true\n%s\n", n, as, strings.Join(more, "\n"))
}

// peer says exactly what a test tells it to, and keeps every route that it hears.
// It offers a hold time of 0.
type peer struct {
	s       *subject
	n       int
	as      uint32
	conn    net.Conn
	options *wire.MarshallingOption

	mu     sync.Mutex
	routes map[string]string // "N" or "N/ID", to the AS path
	// announcements counts the prefixes that it was ever sent.
	announcements int
	closed        bool
}

func (s *subject) connect(n int, as uint32, more ...wire.ParameterCapabilityInterface) *peer {
	s.t.Helper()
	p := &peer{s: s, n: n, as: as, routes: map[string]string{}, options: &wire.MarshallingOption{}}
	for _, c := range more {
		if c.Code() == wire.BGP_CAP_ADD_PATH {
			p.options.AddPath = map[wire.RouteFamily]wire.BGPAddPathMode{wire.RF_IPv4_UC: wire.BGP_ADD_PATH_RECEIVE}
		}
	}
	able := append(more, wire.NewCapMultiProtocol(wire.RF_IPv4_UC), wire.NewCapFourOctetASNumber(as), wire.NewCapRouteRefresh())
	hold := uint16(0)
	if s.Own() == nil {
		hold = 90 // GoBGP sends nothing on a session without one
	}
	dialer := net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, byte(n))}}
	labtest.Eventually(s.t, 20*time.Second, func() (err error) {
		if p.conn, err = dialer.Dial("tcp", fmt.Sprint("127.0.0.1:", s.port)); err != nil {
			return err
		}
		p.send(wire.NewBGPOpenMessage(uint16(as), hold, fmt.Sprint("198.18.255.", n), []wire.OptionParameterInterface{wire.NewOptionParameterCapability(able)}), wire.NewBGPKeepAliveMessage())
		_, err = p.receive()
		return err
	})
	s.t.Cleanup(func() { _ = p.conn.Close() })
	go p.listen()
	await(s.t, "the session is", "established", func() string { return p.status().State })
	return p
}

func (p *peer) address() string { return fmt.Sprint("127.0.0.", p.n) }

func (p *peer) status() api.BGPPeer {
	peers := p.s.Status(context.Background()).Peers
	if i := slices.IndexFunc(peers, func(o api.BGPPeer) bool { return o.Address == p.address() }); i >= 0 {
		return peers[i]
	}
	return api.BGPPeer{}
}

func (p *peer) send(messages ...*wire.BGPMessage) {
	for _, m := range messages {
		b, _ := m.Serialize()
		_, _ = p.conn.Write(b)
	}
}

func (p *peer) receive() (*wire.BGPMessage, error) {
	b := make([]byte, wire.BGP_HEADER_LENGTH)
	if _, err := io.ReadFull(p.conn, b); err != nil {
		return nil, err
	}
	b = append(b, make([]byte, int(b[16])<<8+int(b[17])-len(b))...)
	if _, err := io.ReadFull(p.conn, b[wire.BGP_HEADER_LENGTH:]); err != nil {
		return nil, err
	}
	return wire.ParseBGPMessage(b, p.options)
}

func routeName(prefix netip.Prefix, id uint32) string {
	return strings.TrimSuffix(fmt.Sprint(prefix.Addr().As4()[2], "/", id), "/0")
}

func (p *peer) listen() {
	for {
		m, err := p.receive()
		p.mu.Lock()
		if p.closed = err != nil; p.closed {
			p.mu.Unlock()
			return
		}
		if update, ok := m.Body.(*wire.BGPUpdate); ok {
			for _, nlri := range update.WithdrawnRoutes {
				delete(p.routes, routeName(prefixOf(nlri), nlri.PathIdentifier()))
			}
			for _, nlri := range update.NLRI {
				i := slices.IndexFunc(update.PathAttributes, func(a wire.PathAttributeInterface) bool { return a.GetType() == wire.BGP_ATTR_TYPE_AS_PATH })
				p.routes[routeName(prefixOf(nlri), nlri.PathIdentifier())] = wire.AsPathString(update.PathAttributes[i].(*wire.PathAttributeAsPath))
				p.announcements++
			}
		}
		p.mu.Unlock()
	}
}

func nlriOf(numbers ...int) (list []*wire.IPAddrPrefix) {
	for _, i := range numbers {
		list = append(list, wire.NewIPAddrPrefix(24, nth(i).Addr().String()))
	}
	return list
}

// update announces a prefix by 198.18.0.n, with a path that goes on after the peer's own AS.
func (p *peer) update(i int, beyond []uint32, more ...wire.PathAttributeInterface) *wire.BGPMessage {
	if p.as == 64500 {
		more = append(more, wire.NewPathAttributeLocalPref(100))
	} else {
		beyond = append([]uint32{p.as}, beyond...)
	}
	var segments []wire.AsPathParamInterface
	if len(beyond) > 0 {
		segments = append(segments, wire.NewAs4PathParam(wire.BGP_ASPATH_ATTR_TYPE_SEQ, beyond))
	}
	attrs := []wire.PathAttributeInterface{wire.NewPathAttributeOrigin(0), wire.NewPathAttributeAsPath(segments), wire.NewPathAttributeNextHop(fmt.Sprint("198.18.0.", p.n))}
	return wire.NewBGPUpdateMessage(nil, append(attrs, more...), nlriOf(i))
}

func (p *peer) announce(numbers ...int) {
	for _, i := range numbers {
		p.send(p.update(i, nil))
	}
}

func (p *peer) withdraw(numbers ...int) {
	p.send(wire.NewBGPUpdateMessage(nlriOf(numbers...), nil, nil))
}

// has waits until the peer holds exactly these routes, each as "N:ORIGIN", and
// the speaker says the same.
func (p *peer) has(want string) {
	p.s.t.Helper()
	describe := func(routes map[string]string) string {
		var items []string
		for name, path := range routes {
			name, _, _ = strings.Cut(name, "/")
			items = append(items, name+":"+path[strings.LastIndex(path, " ")+1:])
		}
		return sorted(items)
	}
	await(p.s.t, p.address()+" has, and is said to have,", want+" = "+want, func() string {
		said := map[string]string{}
		labtest.Check(p.s.t, p.s.Follower.Routes(context.Background(), p.address(), true, func(r api.BGPRoute) bool { said[routeName(r.Prefix, r.PathID)] = r.ASPath; return true }))
		p.mu.Lock()
		defer p.mu.Unlock()
		if !maps.Equal(said, p.routes) {
			return fmt.Sprint(p.routes, " = ", said)
		}
		return describe(p.routes) + " = " + describe(said)
	})
}

func (p *peer) counts() (announcements int, closed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.announcements, p.closed
}
