package front

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"google.golang.org/protobuf/types/known/emptypb"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/convert"
)

// The calls that change neighbours, groups and ranges of dynamic neighbours.

func neighborIndex(file *conf.File, name string) int {
	name = canonical(name)
	return slices.IndexFunc(file.Neighbors, func(n oc.Neighbor) bool { return conf.Name(&n) == name })
}

func groupIndex(file *conf.File, name string) int {
	return slices.IndexFunc(file.PeerGroups, func(g oc.PeerGroup) bool { return g.Config.PeerGroupName == name })
}

// complete gives a neighbour its defaults, and its group's settings in place of its own, as GoBGP's API does.
func complete(file *conf.File, m *gobgp.Peer) (oc.Neighbor, error) {
	n, err := convert.NeighborOf(m)
	if err != nil {
		return n, err
	} else if file.Global.Config.As == 0 {
		return n, errStopped
	}
	var group *oc.PeerGroup
	if i := groupIndex(file, n.Config.PeerGroup); i >= 0 {
		group = &file.PeerGroups[i]
	} else if n.Config.PeerGroup != "" {
		return n, fmt.Errorf("no such peer-group: %s", n.Config.PeerGroup)
	}
	// Given an interface or a zone, GoBGP would look for them now.
	name, link := canonical(n.Config.NeighborAddress), n.Config.NeighborInterface
	addr, err := netip.ParseAddr(name)
	switch {
	case link != "":
		addr, name = netip.MustParseAddr("fe80::1"), ""
	case err != nil || addr.IsUnspecified():
		return n, fmt.Errorf("%.60q is not a neighbour's address: give one, or an interface", name)
	case addr.Is6() && addr.IsLinkLocalUnicast() && addr.Zone() == "":
		return n, fmt.Errorf("%s is on every link: name one, as in \"%[1]s%%eth0\"", addr)
	}
	unlisted := len(n.AfiSafis) == 0 && (group == nil || len(group.AfiSafis) == 0)
	n.Config.NeighborAddress, n.Config.NeighborInterface = addr.WithZone("").String(), ""
	if err := oc.SetDefaultNeighborConfigValues(&n, group, &file.Global); err != nil {
		return n, err
	}
	if link != "" && unlisted {
		ipv4 := n.AfiSafis[0]
		ipv4.Config.AfiSafiName, ipv4.State.AfiSafiName = oc.AFI_SAFI_TYPE_IPV4_UNICAST, oc.AFI_SAFI_TYPE_IPV4_UNICAST
		ipv4.State.Family = 1<<16 | 1
		n.AfiSafis = slices.Insert(n.AfiSafis, 0, ipv4)
	}
	n.Config.NeighborAddress, n.State.NeighborAddress, n.Config.NeighborInterface = name, name, link
	return n, checkApplied(file, &n.ApplyPolicy)
}

func checkApplied(file *conf.File, a *oc.ApplyPolicy) error {
	return cmp.Or(checkList(file, a.Config.ImportPolicyList), checkList(file, a.Config.ExportPolicyList))
}

func (s *Server) AddPeer(_ context.Context, r *gobgp.AddPeerRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		n, err := complete(next.File, r.Peer)
		if err == nil && neighborIndex(next.File, conf.Name(&n)) >= 0 {
			return fmt.Errorf("can't overwrite the existing peer: %s", conf.Name(&n))
		}
		next.File.Neighbors = append(next.File.Neighbors, n)
		return err
	}))
}

// UpdatePeer judges the routes again by itself, so a client need not ask for that.
func (s *Server) UpdatePeer(ctx context.Context, r *gobgp.UpdatePeerRequest) (*gobgp.UpdatePeerResponse, error) {
	err := s.edit(func(next *state) error {
		n, err := complete(next.File, r.Peer)
		if err != nil {
			return err
		}
		i := neighborIndex(next.File, conf.Name(&n))
		if i < 0 {
			return fmt.Errorf("neighbor that has %s doesn't exist", conf.Name(&n))
		}
		// A client sends back what ListPeer gave it, which has the session's own address, and lacks some settings.
		old := &next.File.Neighbors[i]
		if next.own != nil {
			status, _ := next.own.Neighbor(conf.Name(&n))
			if status.Peer != nil && status.Peer.LocalAddress.WithZone("") == specific(n.Transport.Config.LocalAddress) {
				n.Transport.Config.LocalAddress = old.Transport.Config.LocalAddress
			}
		}
		n.Transport.Config.Ttl, n.ErrorHandling = old.Transport.Config.Ttl, old.ErrorHandling
		*old = n
		return nil
	})
	return &gobgp.UpdatePeerResponse{}, cmp.Or(err, s.settle(ctx))
}

func (s *Server) DeletePeer(ctx context.Context, r *gobgp.DeletePeerRequest) (*emptypb.Empty, error) {
	name := cmp.Or(r.Interface, r.Address)
	if now := s.now.Load(); now.own != nil {
		if n, err := now.own.Neighbor(canonical(name)); err == nil && n.Dynamic {
			return done(now.own.Shutdown(n.Name, ""))
		} else if err == nil {
			name = n.Name
		}
	}
	err := s.edit(func(next *state) error {
		i := neighborIndex(next.File, name)
		if i < 0 {
			return fmt.Errorf("can't delete a peer configuration for %s", name)
		}
		next.File.Neighbors = slices.Delete(next.File.Neighbors, i, i+1)
		return nil
	})
	return done(cmp.Or(err, s.settle(ctx)))
}

// readGroup also returns what a member would be like.
func readGroup(file *conf.File, m *gobgp.PeerGroup) (g oc.PeerGroup, member oc.Neighbor, err error) {
	if g, err = convert.GroupOf(m); err != nil {
		return g, member, err
	} else if g.Config.PeerGroupName == "" {
		return g, member, errors.New("the peer group has no name")
	}
	member, err = conf.Member(&file.Global, &g, "0.0.0.1")
	return g, member, cmp.Or(err, checkApplied(file, &g.ApplyPolicy))
}

func (s *Server) AddPeerGroup(_ context.Context, r *gobgp.AddPeerGroupRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		g, _, err := readGroup(next.File, r.PeerGroup)
		if groupIndex(next.File, g.Config.PeerGroupName) >= 0 {
			return fmt.Errorf("can't overwrite the existing peer-group: %s", g.Config.PeerGroupName)
		}
		next.File.PeerGroups = append(next.File.PeerGroups, g)
		return err
	}))
}

func (s *Server) UpdatePeerGroup(ctx context.Context, r *gobgp.UpdatePeerGroupRequest) (*gobgp.UpdatePeerGroupResponse, error) {
	err := s.edit(func(next *state) error {
		file := next.File
		g, after, err := readGroup(file, r.PeerGroup)
		i := groupIndex(file, g.Config.PeerGroupName)
		if err != nil || i < 0 {
			return cmp.Or(err, fmt.Errorf("peer-group %s doesn't exist", g.Config.PeerGroupName))
		}
		before, err := conf.Member(&file.Global, &file.PeerGroups[i], "0.0.0.1")
		file.PeerGroups[i] = g
		for j := range file.Neighbors {
			if n := &file.Neighbors[j]; n.Config.PeerGroup == g.Config.PeerGroupName {
				follow(reflect.ValueOf(n).Elem(), reflect.ValueOf(before), reflect.ValueOf(after))
			}
		}
		return err
	})
	return &gobgp.UpdatePeerGroupResponse{}, cmp.Or(err, s.settle(ctx))
}

// follow changes those of a member's settings that were its group's.
func follow(member, before, after reflect.Value) {
	if member.Kind() == reflect.Struct {
		for i := range member.NumField() {
			follow(member.Field(i), before.Field(i), after.Field(i))
		}
	} else if reflect.DeepEqual(member.Interface(), before.Interface()) {
		member.Set(after)
	}
}

func (s *Server) DeletePeerGroup(_ context.Context, r *gobgp.DeletePeerGroupRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		file := next.File
		i := groupIndex(file, r.Name)
		if i < 0 {
			return fmt.Errorf("can't delete a peer-group %s which does not exist", r.Name)
		} else if slices.ContainsFunc(file.Neighbors, func(n oc.Neighbor) bool { return n.Config.PeerGroup == r.Name }) {
			return fmt.Errorf("failed to delete peer-group %s: it has members", r.Name)
		}
		file.PeerGroups = slices.Delete(file.PeerGroups, i, i+1)
		file.DynamicNeighbors = slices.DeleteFunc(file.DynamicNeighbors, func(d oc.DynamicNeighbor) bool { return d.Config.PeerGroup == r.Name })
		return nil
	}))
}

func (s *Server) ListPeerGroup(r *gobgp.ListPeerGroupRequest, stream gobgp.GobgpApi_ListPeerGroupServer) error {
	for _, g := range s.now.Load().File.PeerGroups {
		if r.PeerGroupName != "" && r.PeerGroupName != g.Config.PeerGroupName {
			continue
		} else if err := stream.Send(&gobgp.ListPeerGroupResponse{PeerGroup: oc.NewPeerGroupFromConfigStruct(&g)}); err != nil {
			return err
		}
	}
	return nil
}

func (s *Server) AddDynamicNeighbor(_ context.Context, r *gobgp.AddDynamicNeighborRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		d := oc.DynamicNeighborConfig{Prefix: r.DynamicNeighbor.GetPrefix(), PeerGroup: r.DynamicNeighbor.GetPeerGroup()}
		if !slices.Contains(next.File.DynamicNeighbors, oc.DynamicNeighbor{Config: d}) {
			next.File.DynamicNeighbors = append(next.File.DynamicNeighbors, oc.DynamicNeighbor{Config: d})
		}
		if next.File.Global.Config.As == 0 {
			return errStopped
		}
		return nil
	}))
}

func (s *Server) DeleteDynamicNeighbor(_ context.Context, r *gobgp.DeleteDynamicNeighborRequest) (*emptypb.Empty, error) {
	return done(s.edit(func(next *state) error {
		if groupIndex(next.File, r.PeerGroup) < 0 {
			return fmt.Errorf("no such peer-group: %s", r.PeerGroup)
		}
		next.File.DynamicNeighbors = slices.DeleteFunc(next.File.DynamicNeighbors, func(d oc.DynamicNeighbor) bool {
			return d.Config.Prefix == r.Prefix && d.Config.PeerGroup == r.PeerGroup
		})
		return nil
	}))
}

func (s *Server) ListDynamicNeighbor(r *gobgp.ListDynamicNeighborRequest, stream gobgp.GobgpApi_ListDynamicNeighborServer) error {
	for _, d := range s.now.Load().File.DynamicNeighbors {
		m := &gobgp.DynamicNeighbor{Prefix: d.Config.Prefix, PeerGroup: d.Config.PeerGroup}
		if r.PeerGroup != "" && r.PeerGroup != m.PeerGroup {
			continue
		} else if err := stream.Send(&gobgp.ListDynamicNeighborResponse{DynamicNeighbor: m}); err != nil {
			return err
		}
	}
	return nil
}
