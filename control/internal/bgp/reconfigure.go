package bgp

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/grpc"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/bgp/native"
)

// meddling is what has been changed through GoBGP's API since the last reload.
type meddling struct {
	anything atomic.Bool
	// lasting names a call that a reload cannot undo.
	lasting atomic.Pointer[string]
}

func (e *Embedded) noteCall(ctx context.Context, request any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (any, error) {
	response, err := handler(ctx, request)
	method := info.FullMethod[strings.LastIndex(info.FullMethod, "/")+1:]
	if !strings.HasPrefix(method, "Get") {
		e.meddled.anything.Store(true)
	}
	switch {
	case err != nil:
	case method == "StopBgp" || method == "EnableZebra" || strings.HasSuffix(method, "Mrt"):
		e.meddled.lasting.Store(&method)
	case method == "ResetPeer" || strings.HasPrefix(method, "UpdatePeer"):
		e.do(func() {
			for _, s := range e.sessions {
				e.learn(s)
				e.readvertise(s) // a soft reset in GoBGP withdraws nothing
			}
		})
	}
	return response, err
}

func (e *Embedded) noteStream(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) error {
	if info.IsClientStream { // of paths to add
		e.meddled.anything.Store(true)
		defer e.meddled.anything.Store(true)
	}
	return handler(server, stream)
}

// CanUpdate refuses a file that differs, from the last or from what the API has
// done since, in what GoBGP takes only at its start.
func (e *Embedded) CanUpdate(last, next *conf.File) error {
	global := next.Global
	global.ApplyPolicy = last.Global.ApplyPolicy
	for _, section := range []struct {
		name string
		same bool
	}{
		{"global", last.Global.Equal(&global)},
		{"rpki-servers", reflect.DeepEqual(last.RpkiServers, next.RpkiServers)},
		{"bmp-servers", reflect.DeepEqual(last.BmpServers, next.BmpServers)},
		{"vrfs", reflect.DeepEqual(last.Vrfs, next.Vrfs)},
		{"mrt-dump", reflect.DeepEqual(last.MrtDump, next.MrtDump)},
		{"zebra", reflect.DeepEqual(last.Zebra, next.Zebra)},
	} {
		if !section.same {
			return fmt.Errorf("%s: a change to [%s] needs a restart", next.Path, section.name)
		}
	}
	if method := e.meddled.lasting.Load(); method != nil {
		return fmt.Errorf("%s was called through GoBGP's API, and undoing that needs a restart", *method)
	}
	if !e.meddled.anything.Load() {
		return nil
	}
	ctx, surplus := context.Background(), map[string]int{}
	err := errors.Join(
		e.server.ListVrf(ctx, &gobgp.ListVrfRequest{}, func(v *gobgp.Vrf) { surplus["VRF "+v.Name]++ }),
		e.server.ListRpki(ctx, &gobgp.ListRpkiRequest{}, func(r *gobgp.Rpki) { surplus["RPKI server "+r.Conf.Address]++ }),
		e.server.ListBmp(ctx, &gobgp.ListBmpRequest{}, func(b *gobgp.ListBmpResponse_BmpStation) { surplus["BMP server "+b.Conf.Address]++ }))
	for _, v := range next.Vrfs {
		surplus["VRF "+v.Config.Name]--
	}
	for _, r := range next.RpkiServers {
		surplus["RPKI server "+r.Config.Address]--
	}
	for _, b := range next.BmpServers {
		surplus["BMP server "+b.Config.Address]--
	}
	for what, n := range surplus {
		if n != 0 {
			return fmt.Errorf("%s was added or removed through gobgp: undo that there, or else this needs a restart", what)
		}
	}
	return err
}

// Update leaves the speaker as a start with these settings would. It is one
// step for GoBGP, so no route meets half of it. Sessions stay up unless a
// setting of theirs that is fixed at the handshake has changed.
func (e *Embedded) Update(settings Settings) (err error) {
	e.do(func() {
		old, next, meddled := e.file, settings.File, e.meddled.anything.Swap(false)
		everyone := meddled || e.required != settings.RequirePolicy || !reflect.DeepEqual(old.Global.ApplyPolicy, next.Global.ApplyPolicy) ||
			!reflect.DeepEqual(old.DefinedSets, next.DefinedSets) || !reflect.DeepEqual(old.PolicyDefinitions, next.PolicyDefinitions)
		if e.file, e.required = next, settings.RequirePolicy; old.Path != "" {
			e.restartUntil = time.Time{}
		}
		p := e.plan(everyone)
		change := func() { err = e.carryOut(p, meddled) }
		if everyone || len(p.refiltered) > 0 {
			e.quietly(change)
		} else {
			change()
		}
	})
	return err
}

// plan is what a reload does to the sessions.
type plan struct {
	// wanted has the file's neighbours, and the dynamic ones that stay.
	wanted     map[string]oc.Neighbor
	ended      []*session
	refiltered []*session
}

// complete makes a neighbour of the file ready for GoBGP.
func (e *Embedded) complete(n oc.Neighbor) oc.Neighbor {
	n = cloneNeighbor(n)
	if link := n.Config.NeighborInterface; link != "" {
		n.Config.NeighborAddress, n.State.NeighborAddress = e.found[link], e.found[link]
	}
	// GoBGP would dial a link-local address without the password.
	if n.Config.AuthPassword != "" && strings.Contains(n.State.NeighborAddress, "%") {
		n.Transport.Config.PassiveMode = true
	}
	n.GracefulRestart.State.LocalRestarting = n.GracefulRestart.Config.Enabled && time.Now().Before(e.restartUntil)
	e.requirePolicy(&n.ApplyPolicy, n.RouteServer.Config.RouteServerClient)
	return n
}

// requirePolicy covers a route server's clients, whose policies GoBGP applies itself.
func (e *Embedded) requirePolicy(a *oc.ApplyPolicy, client bool) {
	for d, verdict := range [2]*oc.DefaultPolicyType{&a.Config.DefaultImportPolicy, &a.Config.DefaultExportPolicy} {
		if e.required && client && *verdict == "" && len(conf.Applied(a, d).Policies) == 0 {
			*verdict = oc.DEFAULT_POLICY_TYPE_REJECT_ROUTE
		}
	}
}

func (e *Embedded) group(name string) *oc.PeerGroup {
	g := e.file.PeerGroups[slices.IndexFunc(e.file.PeerGroups, func(g oc.PeerGroup) bool { return g.Config.PeerGroupName == name })]
	e.requirePolicy(&g.ApplyPolicy, g.RouteServer.Config.RouteServerClient)
	return &g
}

// member returns the settings that a dynamic neighbour would get if it connected now.
func (e *Embedded) member(s *session) (n oc.Neighbor, ok bool) {
	longest := -1
	for _, d := range e.file.DynamicNeighbors {
		if prefix, _ := netip.ParsePrefix(d.Config.Prefix); prefix.Contains(s.address) && prefix.Bits() > longest {
			n, _ = conf.Member(&e.file.Global, e.group(d.Config.PeerGroup), s.name) // the file has been checked
			longest = prefix.Bits()
		}
	}
	return n, longest >= 0
}

func (e *Embedded) plan(everyone bool) plan {
	p := plan{wanted: map[string]oc.Neighbor{}}
	for _, n := range e.file.Neighbors {
		if n = e.complete(n); n.State.NeighborAddress != "" {
			p.wanted[n.State.NeighborAddress] = n
		}
	}
	for _, s := range e.sessions {
		n, ok := p.wanted[s.name]
		if !ok && s.dynamic() {
			n, ok = e.member(s)
		}
		live := s.live()
		if !ok || !s.canBecome(live, n) {
			p.ended = append(p.ended, s)
			continue
		}
		if p.wanted[s.name] = n; everyone || !reflect.DeepEqual(live.ApplyPolicy.Config, n.ApplyPolicy.Config) {
			p.refiltered = append(p.refiltered, s)
		}
	}
	return p
}

// canBecome reports whether a session can take new settings without ending.
func (s *session) canBecome(live, next oc.Neighbor) bool {
	state := native.AdminUp
	if next.Config.AdminDown {
		state = native.AdminDown
	}
	adjust(&live, next)
	return live.Equal(&next) && s.adminState() == state && !slices.ContainsFunc(next.AfiSafis, func(a oc.AfiSafi) bool {
		limit := int(a.PrefixLimit.Config.MaxPrefixes)
		return limit > 0 && s.received(a.State.Family) > limit
	})
}

// adjust copies the settings that may change within a session.
func adjust(n *oc.Neighbor, from oc.Neighbor) {
	n.ApplyPolicy, n.Config.PeerGroup = from.ApplyPolicy, from.Config.PeerGroup
	n.Config.Description, n.State.Description = from.Config.Description, from.Config.Description
	for i := range n.AfiSafis {
		if a := from.GetAfiSafi(n.AfiSafis[i].State.Family); a != nil {
			n.AfiSafis[i].PrefixLimit.Config = a.PrefixLimit.Config
		}
	}
}

func (e *Embedded) carryOut(p plan, meddled bool) error {
	for _, s := range p.ended {
		subcode := uint8(wire.BGP_ERROR_SUB_OTHER_CONFIGURATION_CHANGE)
		if n, stays := p.wanted[s.name]; n.Config.AdminDown {
			subcode = wire.BGP_ERROR_SUB_ADMINISTRATIVE_SHUTDOWN
		} else if !stays {
			subcode = wire.BGP_ERROR_SUB_PEER_DECONFIGURED
		}
		e.remove(s, subcode)
	}
	groups, applied := map[string]*native.PeerGroup{}, map[string]oc.ApplyPolicy{globalTable: e.file.Global.ApplyPolicy}
	for _, g := range e.file.PeerGroups {
		name := g.Config.PeerGroupName
		groups[name] = &native.PeerGroup{Conf: e.group(name), Members: map[string]oc.Neighbor{}, DynamicNeighbors: map[string]*oc.DynamicNeighbor{}}
	}
	for _, d := range e.file.DynamicNeighbors {
		groups[d.Config.PeerGroup].DynamicNeighbors[d.Config.Prefix] = &d
	}
	// The API may have set or removed keys behind our back.
	for _, g := range e.in.PeerGroupMap {
		for prefix := range g.DynamicNeighbors {
			e.keys[prefix] = "?"
		}
	}
	for to := range e.keys {
		e.keys[to] = "?"
	}
	e.in.PeerGroupMap = groups
	for _, s := range e.sessions {
		n, f := p.wanted[s.name], s.peer.FSM
		f.Lock.Lock()
		adjust(f.PConf, n)
		f.Lock.Unlock()
		clear(s.peer.PrefixLimitWarned)
		s.fresh, applied[s.name] = n, n.ApplyPolicy
		if e.learn(s); n.Config.PeerGroup != "" && !s.dynamic() {
			groups[n.Config.PeerGroup].Members[s.name] = n
		}
	}
	errs := []error{native.ResetPolicy(e.in.Policy, oc.ConfigSetToRoutingPolicy(&e.file.BgpConfigSet), applied)}
	e.filters.assignment, e.filters.selects = nil, [2]bool{e.file.Selects(conf.Import), e.file.Selects(conf.Export)}
	e.hook()
	if e.muted {
		e.reimportLocal(meddled)
	}
	for _, s := range p.refiltered {
		errs = append(errs, native.Reimport(e.in, s.name, 0))
	}
	for name, n := range p.wanted {
		if e.in.NeighborMap[name] == nil {
			errs = append(errs, e.add(n))
		}
	}
	e.setPasswords()
	return errors.Join(errs...)
}

// reimportLocal puts our own prefixes through the import policy again, and
// withdraws the paths that were added through the API.
func (e *Embedded) reimportLocal(meddled bool) {
	var paths []*native.Path
	for family, t := range e.in.GlobalRib.Tables {
		for _, d := range t.Destinations {
			for _, p := range d.KnownPathList {
				switch {
				case native.Source(p).Address != nil:
				case e.isOurs(p):
					for p.Parent != nil {
						p = p.Parent
					}
					paths = append(paths, p)
				case meddled && !native.IsFromZebra(p) && family != wire.RF_RTC_UC: // VRFs make those
					paths = append(paths, native.Clone(p, true))
				}
			}
		}
	}
	native.Propagate(e.in, nil, paths)
}
