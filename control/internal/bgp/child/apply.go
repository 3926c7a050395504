package child

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/policy"
	"carom/control/internal/bgp/speaker"
)

// applied is what the present process has been told.
type applied struct {
	steps    []step
	policies *gobgp.SetPoliciesRequest
	// peers has the neighbours by address, and the ranges of dynamic ones by prefix.
	peers map[string]*peer
	// restartUntil is how long new sessions say that we are restarting.
	restartUntil time.Time
}

type peer struct {
	// One of these is set.
	neighbor *gobgp.Peer
	group    *gobgp.PeerGroup
	// filters are those that its routes were last judged by.
	filters [2]*policy.Filter
}

// Apply gives GoBGP a file. A reload also judges again the routes whose policies
// have changed, and undoes what clients have done, so that it ends where a start would.
func (c *Child) Apply(file *conf.File, required, reload bool) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.publishProblems()
	earlier := c.wanted
	next, err := newPlan(file, required, earlier)
	if err != nil {
		return err
	}
	c.wanted = next
	if reload && c.AddedOther.Swap(false) {
		c.end()
	}
	if err = c.carryOut(reload); err != nil && earlier != nil {
		c.wanted = earlier
		_ = c.carryOut(reload) // if that fails too, the process has crashed and will be started again
	}
	if s, ok := errors.AsType[interface {
		error
		GRPCStatus() *status.Status
	}](err); ok {
		return fmt.Errorf("GoBGP refuses it: %s", s.GRPCStatus().Message())
	}
	return err
}

func (c *Child) carryOut(reload bool) error {
	ctx, cancel := context.WithTimeout(context.Background(), callTimeout)
	defer cancel()
	for _, s := range slices.Clone(c.applied.steps) {
		if c.process != nil && !has(c.wanted.steps, s.key) {
			if s.undo == nil || s.undo(ctx, c.client) != nil {
				c.end()
			}
			c.applied.steps = slices.DeleteFunc(c.applied.steps, func(o step) bool { return o.key == s.key })
		}
	}
	if c.process == nil {
		if err := c.begin(ctx); err != nil {
			return err
		}
	}
	for _, s := range c.wanted.steps {
		if !has(c.applied.steps, s.key) {
			if err := s.do(ctx, c.client); err != nil {
				return err
			}
			c.applied.steps = append(c.applied.steps, s)
		}
	}
	if c.wanted.policies == nil {
		return nil
	}
	if reload && c.AddedPaths.Swap(false) {
		if err := c.withdrawAdded(ctx); err != nil {
			return err
		}
	}
	return c.setPeers(ctx, reload)
}

func (c *Child) begin(ctx context.Context) (err error) {
	if err := os.MkdirAll(filepath.Dir(c.socket), 0o700); err != nil {
		return err
	}
	if c.process, err = launch(c.socket, c.options.Log); err != nil {
		return err
	}
	c.applied = applied{peers: map[string]*peer{}}
	// After a crash the router has gone on forwarding, as in a graceful restart.
	if c.options.Restarting || c.crash != nil {
		c.applied.restartUntil, c.options.Restarting = time.Now().Add(30*time.Second), false
	}
	for range 3 { // the first call may still go to the last process
		if _, err = c.client.GetBgp(ctx, &gobgp.GetBgpRequest{}, grpc.WaitForReady(true)); err == nil {
			break
		}
	}
	return err
}

func (c *Child) setPolicies(ctx context.Context) error {
	if proto.Equal(c.applied.policies, c.wanted.policies) {
		return nil
	}
	// The global lists never change, so this one call replaces all that they do.
	if err := failure(c.client.SetPolicies(ctx, c.wanted.policies)); err != nil {
		return err
	}
	for d, name := range globalNames {
		err := failure(c.client.SetPolicyAssignment(ctx, &gobgp.SetPolicyAssignmentRequest{Assignment: &gobgp.PolicyAssignment{
			Name: "global", Direction: gobgp.PolicyDirection(d + 1), Policies: []*gobgp.Policy{{Name: name}}, DefaultAction: reject,
		}}))
		if err != nil {
			return err
		}
	}
	c.applied.policies = c.wanted.policies
	return nil
}

// peersOf leaves out the unnumbered neighbours that have not been found, and notes them in waiting.
func (c *Child) peersOf(p *plan, waiting map[string]string) map[string]*peer {
	peers := map[string]*peer{}
	for _, n := range p.neighbors {
		name, link := n.State.NeighborAddress, n.Config.NeighborInterface
		if link != "" {
			name = c.found[link]
		}
		switch {
		case name == "":
			waiting[link] = fmt.Sprintf("no neighbour is found on %s: it needs a link with IPv6 and exactly one other host", link)
		case n.dynamic():
			groups := p.file.PeerGroups
			g := groups[slices.IndexFunc(groups, func(g oc.PeerGroup) bool { return g.Config.PeerGroupName == n.Config.PeerGroup })]
			g.Config.PeerGroupName, g.ApplyPolicy = g.Config.PeerGroupName+" "+name, n.ApplyPolicy
			peers[name] = &peer{group: oc.NewPeerGroupFromConfigStruct(&g), filters: n.filters}
		default:
			// It has its group's settings, which GoBGP would put over its own.
			n.Config.PeerGroup, n.Config.NeighborInterface, n.Config.NeighborAddress, n.State.NeighborAddress = "", "", name, name
			if addr, _ := netip.ParseAddr(n.Transport.Config.LocalAddress); addr.IsUnspecified() {
				n.Transport.Config.LocalAddress = ""
			}
			peers[name] = &peer{neighbor: oc.NewPeerFromConfigStruct(&n.Neighbor), filters: n.filters}
		}
	}
	return peers
}

// setPeers removes neighbours before the policies change and adds them after, so that no route meets the wrong ones.
func (c *Child) setPeers(ctx context.Context, reload bool) error {
	c.waiting = map[string]string{}
	wanted := c.peersOf(c.wanted, c.waiting)
	states, err := c.states(ctx)
	if err != nil {
		return err
	}
	for name, old := range c.applied.peers {
		next := wanted[name]
		stays := next != nil && old.same(next)
		if admin := states[name].GetAdminState(); stays && reload {
			stays = old.canRefilter(next) && admin != gobgp.PeerState_PFX_CT &&
				(admin == gobgp.PeerState_DOWN) == next.neighbor.GetConf().GetAdminDown()
		}
		if !stays {
			if err := c.remove(ctx, name, states); err != nil {
				return err
			}
		}
	}
	if err := c.setPolicies(ctx); err != nil {
		return err
	}
	for name, next := range wanted {
		if old := c.applied.peers[name]; old == nil {
			err = c.add(ctx, name, next)
		} else if reload && old.filters != next.filters {
			old.filters = next.filters
			for _, address := range c.members(name, states) {
				err = cmp.Or(err, failure(c.client.ResetPeer(ctx, &gobgp.ResetPeerRequest{Address: address, Soft: true})))
			}
		}
		if err != nil && strings.Contains(name, "%") { // its link may come later
			c.waiting[name], err = fmt.Sprintf("neighbour %s waits for its link: %s", name, status.Convert(err).Message()), nil
		} else if err != nil {
			return fmt.Errorf("neighbour %s: %s", name, status.Convert(err).Message())
		}
	}
	return nil
}

func (c *Child) add(ctx context.Context, name string, p *peer) (err error) {
	if p.neighbor != nil {
		m := proto.Clone(p.neighbor).(*gobgp.Peer)
		m.GracefulRestart.LocalRestarting = m.GracefulRestart.Enabled && time.Now().Before(c.applied.restartUntil)
		_, err = c.client.AddPeer(ctx, &gobgp.AddPeerRequest{Peer: m})
	} else if _, err = c.client.AddPeerGroup(ctx, &gobgp.AddPeerGroupRequest{PeerGroup: p.group}); err == nil {
		members := &gobgp.DynamicNeighbor{Prefix: name, PeerGroup: p.group.Conf.PeerGroupName}
		_, err = c.client.AddDynamicNeighbor(ctx, &gobgp.AddDynamicNeighborRequest{DynamicNeighbor: members})
	}
	if err == nil {
		c.applied.peers[name] = p
	}
	return err
}

// members returns the addresses of the sessions that a neighbour or a range has.
func (c *Child) members(name string, states map[string]*gobgp.PeerState) (addresses []string) {
	group := c.applied.peers[name].group
	if group == nil {
		return []string{name}
	}
	for address, state := range states {
		if state.PeerGroup == group.Conf.PeerGroupName {
			addresses = append(addresses, address)
		}
	}
	return addresses
}

func (c *Child) remove(ctx context.Context, name string, states map[string]*gobgp.PeerState) (err error) {
	group := c.applied.peers[name].group.GetConf().GetPeerGroupName()
	if group != "" {
		_, err = c.client.DeleteDynamicNeighbor(ctx, &gobgp.DeleteDynamicNeighborRequest{Prefix: name, PeerGroup: group})
	}
	for _, address := range c.members(name, states) {
		_, _ = c.client.DeletePeer(ctx, &gobgp.DeletePeerRequest{Address: address}) // a dynamic one may have left
	}
	if group != "" && err == nil {
		_, err = c.client.DeletePeerGroup(ctx, &gobgp.DeletePeerGroupRequest{Name: group})
	}
	delete(c.applied.peers, name)
	return err
}

func (c *Child) states(ctx context.Context) (map[string]*gobgp.PeerState, error) {
	states := map[string]*gobgp.PeerState{}
	stream, err := c.client.ListPeer(ctx, &gobgp.ListPeerRequest{})
	for err == nil {
		var response *gobgp.ListPeerResponse
		if response, err = stream.Recv(); err == nil && response.Peer.GetState() != nil {
			response.Peer.State.PeerGroup = response.Peer.Conf.GetPeerGroup()
			states[response.Peer.State.NeighborAddress] = response.Peer.State
		}
	}
	return states, unlessEnd(err)
}

func unlessEnd(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// withdrawAdded withdraws the paths that clients have added, and leaves those of the router, zebra and VRFs.
func (c *Child) withdrawAdded(ctx context.Context) error {
	out, err := c.client.AddPathStream(ctx)
	if err != nil {
		return err
	}
	for family := range codec.AddressFamilyNameMap {
		afi, safi := codec.RouteFamilyToAfiSafi(family)
		request := &gobgp.ListPathRequest{Family: &gobgp.Family{Afi: gobgp.Family_Afi(afi), Safi: gobgp.Family_Safi(safi)}}
		stream, err := c.client.ListPath(ctx, request)
		for err == nil && family != codec.RF_RTC_UC {
			var response *gobgp.ListPathResponse
			response, err = stream.Recv()
			added := slices.DeleteFunc(response.GetDestination().GetPaths(), func(p *gobgp.Path) bool {
				p.IsWithdraw = true
				neighbor, _ := netip.ParseAddr(p.NeighborIp)
				return neighbor.IsValid() || p.IsFromExternal || p.Identifier == c.options.ID
			})
			if len(added) > 0 {
				err = out.Send(&gobgp.AddPathStreamRequest{Paths: added})
			}
		}
	}
	return failure(out.CloseAndRecv())
}

// Preview returns what a reload would do to the sessions. all means that it would need a new process.
func (c *Child) Preview(file *conf.File, required bool) (changes speaker.Changes, all bool, _ error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	next, err := newPlan(file, required, c.wanted)
	if err != nil {
		return changes, false, err
	}
	wanted := c.peersOf(next, map[string]string{})
	for name, old := range c.applied.peers {
		if wanted[name] == nil {
			changes.Removed = append(changes.Removed, name)
		} else if !old.same(wanted[name]) || !old.canRefilter(wanted[name]) {
			changes.Restarted = append(changes.Restarted, name)
		}
		delete(wanted, name)
	}
	changes.Added = slices.Sorted(maps.Keys(wanted))
	slices.Sort(changes.Removed)
	slices.Sort(changes.Restarted)
	lost := slices.ContainsFunc(c.applied.steps, func(s step) bool { return s.undo == nil && !has(next.steps, s.key) })
	return changes, lost || c.AddedOther.Load(), nil
}

func has(steps []step, key string) bool {
	return slices.ContainsFunc(steps, func(s step) bool { return s.key == key })
}

func (p *peer) same(o *peer) bool {
	return proto.Equal(p.neighbor, o.neighbor) && proto.Equal(p.group, o.group)
}

// canRefilter reports whether a session can take other policies without ending. GoBGP withdraws
// nothing when an export policy changes, and a route server's client is sent what its import policy lets pass.
func (p *peer) canRefilter(o *peer) bool {
	client := cmp.Or(p.neighbor.GetRouteServer(), p.group.GetRouteServer()).GetRouteServerClient()
	return p.filters == o.filters || p.filters[conf.Export] == o.filters[conf.Export] && !client
}
