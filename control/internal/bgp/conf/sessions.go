package conf

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"golang.org/x/sys/unix"
)

// Name is what the file calls a neighbour.
func Name(n *oc.Neighbor) string {
	return cmp.Or(n.Config.NeighborInterface, n.Config.NeighborAddress, n.State.NeighborAddress)
}

// twice returns an error about the first name that a list repeats.
func twice[T any](what string, list []T, name func(T) string) error {
	seen := map[string]bool{}
	for _, item := range list {
		if seen[name(item)] {
			return fmt.Errorf("%s %q is given twice: keep one, or rename the other", what, name(item))
		}
		seen[name(item)] = true
	}
	return nil
}

// Member returns the settings of a dynamic neighbour, as GoBGP would make them.
func Member(global *oc.Global, group *oc.PeerGroup, address string) (oc.Neighbor, error) {
	n := oc.Neighbor{Config: oc.NeighborConfig{PeerGroup: group.Config.PeerGroupName}, State: oc.NeighborState{NeighborAddress: address}}
	err := oc.SetDefaultNeighborConfigValues(&n, group, global)
	return n, err
}

// Sessions returns the neighbours, and one member for each range of dynamic
// ones, which has the range for its address.
func (f *File) Sessions() (all []oc.Neighbor, err error) {
	all = slices.Clone(f.Neighbors)
	for _, d := range f.DynamicNeighbors {
		i := slices.IndexFunc(f.PeerGroups, func(g oc.PeerGroup) bool { return g.Config.PeerGroupName == d.Config.PeerGroup })
		prefix, err := netip.ParsePrefix(d.Config.Prefix)
		if err != nil {
			return nil, err
		} else if i < 0 {
			return nil, fmt.Errorf("the dynamic neighbours of %s need the peer group %q", prefix, d.Config.PeerGroup)
		}
		n, err := Member(&f.Global, &f.PeerGroups[i], prefix.Addr().String())
		if err != nil {
			return nil, fmt.Errorf("peer group %q: %w", d.Config.PeerGroup, err)
		}
		n.State.NeighborAddress = prefix.Masked().String()
		all = append(all, n)
	}
	return all, nil
}

// CheckSessions checks all but the policies.
func (f *File) CheckSessions() error {
	if id, err := netip.ParseAddr(f.Global.Config.RouterId); err != nil || !id.Is4() || f.Global.Config.As == 0 {
		return fmt.Errorf("[global.config] needs an as above 0, and an IPv4 address for router-id, which is %q", f.Global.Config.RouterId)
	}
	for i := range f.Neighbors {
		// GoBGP offers a family even if it is not enabled.
		n := &f.Neighbors[i]
		if n.AfiSafis = slices.DeleteFunc(n.AfiSafis, func(a oc.AfiSafi) bool { return !a.Config.Enabled }); len(n.AfiSafis) == 0 {
			return fmt.Errorf("neighbour %s has no family enabled: to turn it off, write admin-down = true", Name(n))
		}
	}
	all, err := f.Sessions()
	if err != nil {
		return err
	}
	for _, n := range all {
		if err := f.checkNeighbor(&n); err != nil {
			return fmt.Errorf("neighbour %s: %w", Name(&n), err)
		}
	}
	return cmp.Or(f.checkServers(),
		twice("neighbour", all, func(n oc.Neighbor) string { return Name(&n) }),
		twice("peer group", f.PeerGroups, func(g oc.PeerGroup) string { return g.Config.PeerGroupName }))
}

// The most that there may be of each.
const maxNeighbors, maxServers = 16384, 16

func (f *File) checkServers() error {
	if len(f.Neighbors)+len(f.PeerGroups)+len(f.DynamicNeighbors) > maxNeighbors {
		return fmt.Errorf("there are more than the limit of %d neighbours, groups and ranges", maxNeighbors)
	} else if max(len(f.RpkiServers), len(f.BmpServers), len(f.MrtDump)) > maxServers {
		return fmt.Errorf("there may be at most %d each of RPKI caches, BMP stations and MRT dumps", maxServers)
	}
	for _, d := range f.MrtDump {
		if c := d.Config; c.DumpType == oc.MRT_TYPE_TABLE && c.DumpInterval != 0 && c.RotationInterval != 0 {
			return fmt.Errorf("the table dump %s has both a dump-interval and a rotation-interval: keep one", c.FileName)
		}
	}
	return cmp.Or(
		twice("RPKI cache", f.RpkiServers, func(s oc.RpkiServer) string { return HostPort(s.Config.Address, s.Config.Port) }),
		twice("BMP station", f.BmpServers, func(s oc.BmpServer) string { return HostPort(s.Config.Address, s.Config.Port) }),
		twice("MRT dump", f.MrtDump, func(d oc.Mrt) string { return d.Config.FileName }))
}

// HostPort is the address of a cache or a station.
func HostPort(host string, port uint32) string { return net.JoinHostPort(host, fmt.Sprint(port)) }

func (f *File) checkNeighbor(n *oc.Neighbor) error {
	_, badLocal := netip.ParseAddr(n.Transport.Config.LocalAddress)
	hold, routeServer := n.Timers.Config.HoldTime, n.RouteServer.Config.RouteServerClient
	inVRF := func(a oc.AfiSafi) bool {
		return slices.Contains([]wire.RouteFamily{wire.RF_IPv4_UC, wire.RF_IPv6_UC, wire.RF_FS_IPv4_UC, wire.RF_FS_IPv6_UC}, a.State.Family)
	}
	switch {
	case badLocal != nil:
		return fmt.Errorf("local-address %q is not an address", n.Transport.Config.LocalAddress)
	case hold > 0 && hold < 3:
		return fmt.Errorf("hold-time %v is too short: write 3 or more, or 0 for none", hold)
	case len(n.Config.AuthPassword) > unix.TCP_MD5SIG_MAXKEYLEN:
		return fmt.Errorf("auth-password is longer than the limit of %d bytes", unix.TCP_MD5SIG_MAXKEYLEN)
	case routeServer && (n.RouteReflector.Config.RouteReflectorClient || n.Config.Vrf != "" || n.Config.NeighborInterface != ""):
		return errors.New("a route-server client cannot be a reflector client, in a VRF or unnumbered")
	case n.Config.Vrf != "" && !slices.ContainsFunc(f.Vrfs, func(v oc.Vrf) bool { return v.Config.Name == n.Config.Vrf }):
		return fmt.Errorf("there is no VRF %q", n.Config.Vrf)
	case n.Config.Vrf != "" && slices.ContainsFunc(n.AfiSafis, func(a oc.AfiSafi) bool { return !inVRF(a) }):
		return errors.New("in a VRF, only unicast and flowspec can be used")
	}
	if hold > 0 && n.Timers.Config.KeepaliveInterval >= hold {
		f.warn("the keepalive-interval of neighbour %s is not below its hold-time, so the session will time out", Name(n))
	}
	if n.RouteReflector.Config.RouteReflectorClient && n.Config.PeerAs != 0 && n.Config.PeerAs != n.Config.LocalAs {
		f.warn("route-reflector-client has no effect on %s, which is in another AS", Name(n))
	}
	return twice("family", n.AfiSafis, func(a oc.AfiSafi) string { return string(a.Config.AfiSafiName) })
}

// Graceful reports whether some neighbour is asked to keep our routes while we restart.
func (f *File) Graceful() bool {
	all, _ := f.Sessions() // Read has checked them
	return slices.ContainsFunc(all, func(n oc.Neighbor) bool {
		return n.GracefulRestart.Config.Enabled && !n.GracefulRestart.Config.HelperOnly
	})
}

// HasFlowSpec reports whether any neighbour may send such routes.
func (f *File) HasFlowSpec() bool {
	all, _ := f.Sessions() // Read has checked them
	return slices.ContainsFunc(all, func(n oc.Neighbor) bool {
		return slices.ContainsFunc(n.AfiSafis, func(a oc.AfiSafi) bool {
			return a.Config.AfiSafiName == oc.AFI_SAFI_TYPE_IPV4_FLOWSPEC || a.Config.AfiSafiName == oc.AFI_SAFI_TYPE_IPV6_FLOWSPEC
		})
	})
}
