package bgp

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/native"
	"carom/control/internal/kernel"
)

// session is what is kept beside one of GoBGP's neighbours.
type session struct {
	peer *native.Peer
	// name is GoBGP's key for it: the address, with the zone of a link-local one.
	name string
	origin
	// fresh is its configuration before any session.
	fresh oc.Neighbor
	// managed means that it shares the global table: it is neither a route
	// server's client nor in a VRF.
	managed bool
	limited bool // by a prefix limit
	chains  [2]conf.Chain
	named   [2]bool // as conf.File.Names
	// accepted counts its unicast paths that have passed the import policy.
	accepted int
	out      adjOut
}

func (s *session) external() bool { return !s.internal && !s.member }

func (s *session) dynamic() bool {
	return s.fresh.Config.NeighborAddress == "" && s.fresh.Config.NeighborInterface == ""
}

func (s *session) adminState() native.AdminState {
	s.peer.FSM.Lock.RLock()
	defer s.peer.FSM.Lock.RUnlock()
	return s.peer.FSM.AdminState
}

func cloneNeighbor(n oc.Neighbor) oc.Neighbor {
	n.AfiSafis = slices.Clone(n.AfiSafis)
	return n
}

// live returns the configuration as it is now.
func (s *session) live() oc.Neighbor {
	s.peer.FSM.Lock.RLock()
	defer s.peer.FSM.Lock.RUnlock()
	return cloneNeighbor(*s.peer.FSM.PConf)
}

// received counts a family's paths without walking them.
func (s *session) received(family wire.RouteFamily) int {
	return max(len(s.peer.AdjRibIn.Table[family].Destinations), s.peer.AdjRibIn.Accepted[family])
}

// otherPaths counts the paths of the families that are not forwarded.
func (s *session) otherPaths() (n int) {
	for family, count := range s.peer.AdjRibIn.Accepted {
		if !slices.Contains(unicast[:], family) {
			n += count
		}
	}
	return n
}

// session finds a neighbour by its address or its interface.
func (e *Embedded) session(name string) *session {
	if p := e.in.NeighborMap[cmp.Or(e.found[name], name)]; p != nil {
		return e.sessions[p.FSM.PeerInfo]
	}
	return nil
}

// listSessions follows GoBGP's list of neighbours.
func (e *Embedded) listSessions() {
	changed := false
	for info, s := range e.sessions {
		if e.in.NeighborMap[s.name] != s.peer {
			s.out.detach()
			delete(e.sessions, info)
			changed = true
		}
	}
	for name, p := range e.in.NeighborMap {
		if e.sessions[p.FSM.PeerInfo] == nil {
			s := &session{peer: p, name: name}
			s.fresh, changed = s.live(), true
			e.sessions[p.FSM.PeerInfo] = s
			e.learn(s)
		}
	}
	if !changed {
		return
	}
	e.managed = nil
	for _, s := range e.sessions {
		if s.managed {
			e.managed = append(e.managed, s)
		}
	}
	e.setPasswords()
}

// learn reads a session's settings.
func (e *Embedded) learn(s *session) {
	n := s.live()
	n.State.NeighborAddress = s.name
	addr, _ := netip.ParseAddr(s.name)
	as := cmp.Or(n.Config.PeerAs, n.State.PeerAs)
	s.origin = origin{
		address: addr.WithZone(""), internal: as == n.Config.LocalAs || as == e.file.Global.Config.As, member: n.IsConfederationMember(&e.file.Global),
		link: func() (string, error) { return OnlyLink(LinksTo(e.Host(), addr, false)) },
	}
	s.adjacent = !s.internal && !n.EbgpMultihop.Config.Enabled && (!n.TtlSecurity.Config.Enabled || n.TtlSecurity.Config.TtlMin >= 254) && n.Transport.Config.Ttl <= 1
	s.managed = !n.RouteServer.Config.RouteServerClient && n.Config.Vrf == ""
	s.limited = slices.ContainsFunc(n.AfiSafis, func(a oc.AfiSafi) bool { return a.PrefixLimit.Config.MaxPrefixes > 0 })
	for d := range conf.Directions {
		s.chains[d], s.named[d] = conf.Applied(&n.ApplyPolicy, d), e.file.Names(&n, d)
	}
}

// LinksTo names the links that an address is on.
func LinksTo(host *kernel.Host, addr netip.Addr, onlyRunning bool) (names []string) {
	for _, l := range host.Links {
		on := l.Name == addr.Zone() || addr.Zone() == "" && slices.ContainsFunc(l.Addrs, func(a kernel.Addr) bool { return a.Contains(addr) || a.Subnet.Contains(addr) })
		if on && (l.Running || !onlyRunning) {
			names = append(names, l.Name)
		}
	}
	return names
}

func OnlyLink(names []string) (string, error) {
	switch len(names) {
	case 0:
		return "", errors.New("the peer is on none of this host's links")
	case 1:
		return names[0], nil
	}
	return "", fmt.Errorf("the peer may be on any of %q: give it a different address on each", names)
}

func IsAttached(host *kernel.Host, name string) bool {
	addr, _ := netip.ParseAddr(name)
	return len(LinksTo(host, addr, true)) > 0
}

// followLinks ends the adjacent sessions whose link has gone, with no graceful
// restart. When it returns they start afresh, and so wait for no retry timer.
func (e *Embedded) followLinks(host *kernel.Host) {
	old := e.host
	if e.host = host; old == host {
		return
	}
	var due []*session
	for _, s := range e.sessions {
		up, waiting := IsAttached(host, s.name), s.peer.FSM.State <= wire.BGP_FSM_ACTIVE && !s.dynamic()
		if s.adjacent && up != IsAttached(old, s.name) && s.adminState() == native.AdminUp && (!up || waiting) {
			if due = append(due, s); !up {
				e.Log.Warn("BGP peer has lost its link", "peer", s.name)
			}
		}
	}
	for _, s := range due {
		e.restart(s)
	}
}

// restart ends a session with no graceful restart, and starts it afresh.
func (e *Embedded) restart(s *session) {
	if e.remove(s, wire.BGP_ERROR_SUB_ADMINISTRATIVE_RESET); !s.dynamic() {
		s.fresh.GracefulRestart.State.LocalRestarting = false
		if err := e.add(s.fresh); err != nil {
			e.Log.Error("cannot restart a BGP session", "peer", s.name, "error", err)
		}
	}
}

func (e *Embedded) add(n oc.Neighbor) error {
	defer e.listSessions()
	return native.AddNeighbor(e.in, new(cloneNeighbor(n)))
}

// remove ends a session with a Cease.
func (e *Embedded) remove(s *session, subcode uint8) {
	s.out.detach()
	// On a dead link the Cease may never fit in the socket, and GoBGP waits for it.
	s.peer.FSM.Lock.RLock()
	if conn := s.peer.FSM.Conn; conn != nil {
		time.AfterFunc(time.Second, func() { _ = conn.Close() })
	}
	s.peer.FSM.Lock.RUnlock()
	named := &oc.Neighbor{Config: oc.NeighborConfig{PeerGroup: s.fresh.Config.PeerGroup}, State: oc.NeighborState{NeighborAddress: s.name}}
	_ = native.DeleteNeighbor(e.in, named, wire.BGP_ERROR_CEASE, subcode) // it exists
	e.settle()
	e.listSessions()
}

// setPasswords gives the listeners exactly the MD5 keys in use. GoBGP leaves
// those of deleted neighbours behind, and cannot set a link-local one.
func (e *Embedded) setPasswords() {
	keys := map[string]string{}
	for _, s := range e.sessions {
		if key := s.fresh.Config.AuthPassword; key != "" && !s.dynamic() {
			keys[s.address.String()] = key
		}
	}
	for _, g := range e.in.PeerGroupMap {
		for prefix := range g.DynamicNeighbors {
			if key := g.Conf.Config.AuthPassword; key != "" {
				keys[prefix] = key
			}
		}
	}
	set := func(to, key string) {
		address, _, _ := strings.Cut(to, "/")
		for _, l := range native.Listeners(e.in, address) {
			if err := native.SetPassword(l, to, key); err != nil && key != "" && !errors.Is(err, net.ErrClosed) {
				e.Log.Error("cannot set a BGP password", "peer", to, "error", err)
			}
		}
	}
	for to := range e.keys {
		if keys[to] == "" {
			set(to, "")
		}
	}
	for to, key := range keys {
		if key != e.keys[to] {
			set(to, key)
		}
	}
	e.keys = keys
}
