package liveness

import (
	"cmp"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"carom/control/internal/bfd"
	"carom/control/internal/bfd/speaker"
	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

func (b *Subsystem) sessions() []api.BFDSession {
	b.mu.Lock()
	defer b.mu.Unlock()
	list := []api.BFDSession{}
	for key, u := range b.uses {
		s, ok := b.seen[key]
		if !ok {
			continue
		}
		list = append(list, api.BFDSession{
			Interface: u.port, Peer: key.Addr, State: s.Local.State.String(), PeerState: s.Remote.State.String(), StateSeconds: time.Since(s.Since).Seconds(),
			Reason: s.Local.Diagnostic.String(), IntervalSeconds: s.Interval.Seconds(), DetectionSeconds: s.DetectionTime.Seconds(), Failures: s.Failures,
			Discriminator: s.Local.Mine, PeerDiscriminator: s.Local.Yours,
			Independent: s.Local.Flags&bfd.Independent != 0, PeerIndependent: s.Remote.Flags&bfd.Independent != 0,
			Clients: slices.Sorted(maps.Keys(u.clients)), Problem: s.Problem,
		})
	}
	maps.DeleteFunc(b.lost, func(_ speaker.Key, l loss) bool { return !b.missed(l) })
	for key, l := range b.lost {
		if _, runs := b.seen[key]; !runs || b.uses[key] == nil {
			list = append(list, api.BFDSession{
				Interface: l.port, Peer: key.Addr, State: bfd.Down.String(), PeerState: bfd.Down.String(), StateSeconds: time.Since(l.at).Seconds(),
				Reason: l.last.Cause.String(), Failures: l.last.Failures, Clients: slices.Sorted(maps.Keys(l.clients)),
			})
		}
	}
	slices.SortFunc(list, func(a, b api.BFDSession) int {
		return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.Peer.Compare(b.Peer))
	})
	return list
}

func (b *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /bfd", func(*http.Request) ([]api.BFDSession, error) { return b.sessions(), nil })
}

// neighborPatience is how long a neighbour of OSPF or BGP has to bring its session up.
const neighborPatience = 10 * time.Second

func (b *Subsystem) Problems() (problems []problem.Problem) {
	add := func(kind problem.Kind, subject, format string, args ...any) {
		problems = append(problems, kind.Of(subject, "BFD: "+format, args...))
	}
	for _, s := range b.sessions() {
		switch silent := s.State != bfd.Up.String() && s.StateSeconds > gatewayPatience.Seconds(); {
		case s.Problem != "":
			add(problem.BFDSession, s.Peer.String(),
				"no session with %s on %s: %s; Carom tries again, or you can remove bfd",
				s.Peer, s.Interface, s.Problem)
		case silent && slices.Contains(s.Clients, static) && s.PeerState == bfd.AdminDown.String():
			add(problem.BFDSession, s.Peer.String(),
				"the gateway %s on %s has turned BFD off, so routes with bfd = true avoid it: turn it on there, "+
					"or remove bfd", s.Peer, s.Interface)
		case silent && slices.Contains(s.Clients, static):
			add(problem.BFDSession, s.Peer.String(),
				"the gateway %s on %s does not answer, so routes with bfd = true avoid it: check the path, "+
					"and that it runs BFD", s.Peer, s.Interface)
		case silent && s.StateSeconds > neighborPatience.Seconds():
			add(problem.BFDSession, s.Peer.String(), "the session with %s on %s does not come up, so a failure would be found late: "+
				"turn BFD on there, or take bfd off the port", s.Peer, s.Interface)
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	var slow []string
	for key, s := range b.seen {
		if s.Local.State == bfd.Up && s.Remote.State == bfd.Up && s.Local.Flags&bfd.Independent != 0 && time.Since(s.Since) > time.Second && !answerable(s) {
			slow = append(slow, key.Addr.String())
		}
	}
	if slices.Sort(slow); slow != nil {
		add(problem.BFDSlowPeer, "",
			"the sessions with %s would fail without the process, "+
				"for the peer sends too seldom to be answered in time: raise our multiplier", strings.Join(slow, ", "))
	}
	for _, addr := range b.unplaced {
		add(problem.BFDSession, addr.String(),
			"the gateway %s is in no port's subnet, so routes with bfd = true avoid it: name a neighbour, "+
				"or remove bfd", addr)
	}
	if b.excess > 0 {
		add(problem.BFDLimit, "",
			"%d sessions are over the limit of %d, and do not run: take bfd off some ports or routes", b.excess,
			speaker.MaxSessions)
	}
	return problems
}

// lossMemory is how long a lost session is reported if no configuration names its peer.
const lossMemory = 24 * time.Hour

// loss is a session whose path has failed.
type loss struct {
	*use
	last speaker.Status
	at   time.Time
}

// missed reports whether a lost session should come back.
func (b *Subsystem) missed(l loss) bool {
	if !slices.ContainsFunc(b.env.Config().Interfaces, func(port config.Interface) bool { return port.Name == l.port && port.BFD != nil }) {
		return false
	}
	for name, peer := range l.clients {
		client := b.Clients[name]
		if r, ok := client.(Rememberer); ok && r.Expects(peer) || !ok && client != nil && time.Since(l.at) < lossMemory {
			return true
		}
	}
	return false
}

func (b *Subsystem) Collect(m *subsystem.Metrics) {
	for _, s := range b.sessions() {
		m.Gauge("bfd_up", "Whether a BFD session is up.", subsystem.Boolean(s.State == bfd.Up.String()), "interface", s.Interface, "peer", s.Peer.String())
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if s := b.speaker; s != nil {
		m.Counter("bfd_failures", "Paths that BFD found to have failed.", b.failures)
		m.Counter("bfd_sent_packets", "BFD packets sent.", s.Sent.Load())
		m.Counter("bfd_repeated_packets", "BFD packets repeated because the next was late.", s.StoodIn())
		m.Counter("bfd_received_packets", "BFD packets taken.", s.Received.Load())
		m.Counter("bfd_discarded_packets", "BFD packets that were malformed, or of no session.", s.Discarded.Load())
		m.Gauge("bfd_late_seconds", "The longest that a BFD timer has been overdue.", time.Duration(s.Late.Load()).Seconds())
	}
}
