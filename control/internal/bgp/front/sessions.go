package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/emptypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/convert"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

// The calls about sessions, which change no setting.

func knownFamily(name string) bool {
	_, known := codec.AddressFamilyValueMap[name]
	return known
}

// canonical returns the one way to write a neighbour's address. An interface stays as it is.
func canonical(name string) string {
	if addr, err := netip.ParseAddr(name); err == nil {
		return addr.Unmap().String()
	}
	return name
}

// neighborError uses GoBGP's words, which its clients look for.
func neighborError(name string, err error) error {
	if errors.Is(err, speaker.ErrNoNeighbor) {
		return fmt.Errorf("neighbor that has %s doesn't exist", name)
	}
	return err
}

// toEach acts on one neighbour or, without a name, on all.
func (s *Server) toEach(name string, act func(o *own, name string) error) (*emptypb.Empty, error) {
	o, _, err := s.running()
	if err != nil {
		return nil, err
	} else if name != "" && name != "all" {
		return done(neighborError(name, act(o, canonical(name))))
	}
	for _, n := range o.Neighbors() {
		_ = act(o, n.Name) // a dynamic neighbour may have left
	}
	return done(nil)
}

func (s *Server) ResetPeer(ctx context.Context, r *gobgp.ResetPeerRequest) (*emptypb.Empty, error) {
	if !r.Soft {
		return s.toEach(r.Address, func(o *own, name string) error { return o.Reset(name, r.Communication) })
	}
	in, out := r.Direction != gobgp.ResetPeerRequest_OUT, r.Direction != gobgp.ResetPeerRequest_IN
	if _, err := s.toEach(r.Address, func(o *own, name string) error { return o.SoftReset(name, in, out) }); err != nil {
		return nil, err
	}
	return done(s.settle(ctx))
}

// settle lets a client read the effect of its change as soon as the call returns.
func (s *Server) settle(ctx context.Context) error {
	if o := s.now.Load().own; o != nil {
		return o.Settle(ctx)
	}
	return nil
}

func (s *Server) ShutdownPeer(_ context.Context, r *gobgp.ShutdownPeerRequest) (*emptypb.Empty, error) {
	return s.toEach(r.Address, func(o *own, name string) error { return o.Shutdown(name, r.Communication) })
}

func (s *Server) EnablePeer(_ context.Context, r *gobgp.EnablePeerRequest) (*emptypb.Empty, error) {
	return s.toEach(r.Address, (*own).Enable)
}

func (s *Server) DisablePeer(_ context.Context, r *gobgp.DisablePeerRequest) (*emptypb.Empty, error) {
	return s.toEach(r.Address, func(o *own, name string) error { return o.Disable(name, r.Communication) })
}

func (s *Server) ListPeer(r *gobgp.ListPeerRequest, stream gobgp.GobgpApi_ListPeerServer) error {
	o, now, err := s.running()
	if err != nil {
		return err
	}
	configured := map[string]*oc.Neighbor{}
	for i := range now.File.Neighbors {
		configured[conf.Name(&now.File.Neighbors[i])] = &now.File.Neighbors[i]
	}
	for _, n := range o.Neighbors() {
		if name := canonical(r.Address); name != "" && name != n.Name && name != n.Address.String() {
			continue
		}
		settings := configured[n.Name]
		if i := groupIndex(now.File, n.Config.Group); settings == nil && i >= 0 {
			member, _ := conf.Member(&now.File.Global, &now.File.PeerGroups[i], n.Address.WithZone("").String())
			settings = &member
		}
		if settings == nil { // it has just been removed
			continue
		} else if err := stream.Send(&gobgp.ListPeerResponse{Peer: peerMessage(settings, &n)}); err != nil {
			return err
		}
	}
	return nil
}

func timestamp(t time.Time) *timestamppb.Timestamp {
	if t.IsZero() {
		return nil
	}
	return oc.ProtoTimestamp(t.Unix())
}

func counters(m speaker.Messages) *gobgp.Message {
	return &gobgp.Message{
		Open: m.Open, Update: m.Update, Notification: m.Notification, Keepalive: m.Keepalive, Refresh: m.Refresh,
		Total:          m.Open + m.Update + m.Notification + m.Keepalive + m.Refresh,
		WithdrawUpdate: m.WithdrawUpdates, WithdrawPrefix: m.WithdrawnPrefixes,
	}
}

// capabilities reads an OPEN, and leaves out what GoBGP's codec cannot.
func capabilities(open []byte) (native []codec.ParameterCapabilityInterface, packed []*anypb.Any) {
	_, _ = convert.Safely(func() (*codec.BGPMessage, error) {
		m, err := codec.ParseBGPMessage(open)
		if err != nil {
			return nil, err
		}
		for _, parameter := range m.Body.(*codec.BGPOpen).OptParams {
			if p, ok := parameter.(*codec.OptionParameterCapability); ok {
				native = append(native, p.Capability...)
			}
		}
		return m, nil
	})
	for _, c := range native {
		if one, err := convert.Safely(func() (*anypb.Any, error) { return apiutil.MarshalCapability(c) }); err == nil {
			packed = append(packed, one)
		}
	}
	return native, packed
}

func peerMessage(settings *oc.Neighbor, n *speaker.NeighborStatus) *gobgp.Peer {
	m := oc.NewPeerFromConfigStruct(settings)
	state := m.State
	state.SessionState, state.AdminState = gobgp.PeerState_SessionState(n.State+1), gobgp.PeerState_AdminState(n.Admin)
	state.Messages, state.Flops = &gobgp.Messages{Sent: counters(n.Sent), Received: counters(n.Received)}, uint32(n.Flaps)
	state.NeighborAddress, state.Description, state.PeerGroup = n.Name, n.Config.Description, n.Config.Group
	if n.Address.IsValid() {
		state.NeighborAddress = n.Address.String()
	}
	m.Timers.State.Downtime, m.GracefulRestart.LocalRestarting = timestamp(n.Down), n.Restarting
	for _, a := range m.AfiSafis {
		f, _ := convert.FamilyOf(a.Config.Family)
		counts, restart := n.Families[f], a.MpGracefulRestart
		a.State = &gobgp.AfiSafiState{
			Family: a.Config.Family, Enabled: true,
			Received: uint64(counts.Received), Accepted: uint64(counts.Accepted), Advertised: uint64(counts.Advertised),
		}
		restart.State = cmp.Or(restart.State, &gobgp.MpGracefulRestartState{})
		restart.State.EndOfRibReceived, restart.State.EndOfRibSent = counts.EndOfRIBReceived, counts.EndOfRIBSent
		m.GracefulRestart.PeerRestarting = m.GracefulRestart.PeerRestarting || counts.Stale
	}
	if n.Peer != nil {
		describeSession(m, n.Peer)
	}
	return m
}

func describeSession(m *gobgp.Peer, p *speaker.Peer) {
	state, timers := m.State, m.Timers.State
	state.PeerAsn, state.LocalAsn, state.RouterId, state.Type = p.AS, p.LocalAS, p.RouterID.String(), gobgp.PeerType_EXTERNAL
	if p.Kind == speaker.Internal {
		state.Type = gobgp.PeerType_INTERNAL
	}
	timers.Uptime = timestamp(p.Since)
	timers.NegotiatedHoldTime, timers.KeepaliveInterval = uint64(p.Hold/time.Second), uint64(p.Keepalive/time.Second)
	m.Transport.LocalAddress = p.LocalAddress.WithZone("").String()
	var theirs []codec.ParameterCapabilityInterface
	_, state.LocalCap = capabilities(p.SentOpen)
	theirs, state.RemoteCap = capabilities(p.ReceivedOpen)
	var graceful [wire.Families]bool
	for _, c := range theirs {
		if restart, ok := c.(*codec.CapGracefulRestart); ok {
			m.GracefulRestart.PeerRestartTime = uint32(restart.Time)
			for _, t := range restart.Tuples {
				if f, ours := wire.FamilyOf(t.AFI, t.SAFI); ours {
					graceful[f] = true
				}
			}
		}
	}
	for _, a := range m.AfiSafis {
		f, _ := convert.FamilyOf(a.Config.Family)
		restart := a.MpGracefulRestart
		restart.State.Advertised, restart.State.Received = m.GracefulRestart.Enabled && restart.Config.Enabled, graceful[f]
	}
}
