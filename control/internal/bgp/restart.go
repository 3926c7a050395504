package bgp

import (
	"time"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/native"
)

// After a restart the neighbours keep our old routes until our End-of-RIB, so that
// must wait until each of them has sent its own (RFC 4724, 4.1). GoBGP waits neither
// for a neighbour that has yet to connect nor for one that only helps.

// handleDeferring gives GoBGP an event that might end its wait. While ours lasts,
// GoBGP sees one more neighbour, whose table never ends.
func (e *Embedded) handleDeferring(p *native.Peer, event *native.Event) {
	if e.deferring.Load() {
		var family oc.AfiSafi
		family.MpGracefulRestart.State = oc.MpGracefulRestartState{Enabled: true, Received: true}
		e.in.NeighborMap[""] = &native.Peer{FSM: &native.FSM{PConf: &oc.Neighbor{AfiSafis: []oc.AfiSafi{family}}}}
		defer delete(e.in.NeighborMap, "")
	}
	native.Handle(e.in, p, event)
}

// heard reports whether a neighbour has no more to send, as far as it will tell.
func (s *session) heard() bool {
	f := s.peer.FSM
	f.Lock.RLock()
	defer f.Lock.RUnlock()
	if s.out.real == nil {
		return f.AdminState != native.AdminUp
	}
	for _, a := range f.PConf.AfiSafis {
		if _, agreed := f.RFMap[a.State.Family]; agreed && f.PConf.GracefulRestart.State.Enabled && !a.MpGracefulRestart.State.EndOfRibReceived {
			return false
		}
	}
	return true
}

// endDeferral sends the neighbours their tables, if all have been heard or the time is up.
func (e *Embedded) endDeferral(deadline time.Time) {
	for _, s := range e.sessions {
		if !s.heard() && time.Now().Before(deadline) {
			return
		}
	}
	e.deferring.Store(false)
	for _, s := range e.sessions {
		f := s.peer.FSM
		f.Lock.Lock()
		waited := f.PConf.GracefulRestart.State.LocalRestarting
		f.PConf.GracefulRestart.State.LocalRestarting = false
		f.Lock.Unlock()
		if waited && s.out.real != nil {
			paths, _ := native.ExportAll(e.in, s.peer, s.out.families)
			native.Send(s.peer, paths, nil, false)
		}
	}
}
