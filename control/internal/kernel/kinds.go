package kernel

import (
	"slices"

	"github.com/vishvananda/netlink"
)

// HasXDP reports whether a link is of a kind that XDP serves, by itself or through the links below.
func (l Link) HasXDP() bool {
	return l.Ethernet && slices.Contains([]string{"device", "veth", "tuntap", "vlan", "bond", "macvlan"}, l.Kind)
}

// GatewayLinks returns the indices of the links on which the main table has a gateway.
func GatewayLinks() (map[int]bool, error) {
	links := map[int]bool{}
	err := netlink.RouteListFilteredIter(netlink.FAMILY_ALL, &netlink.Route{}, 0, func(r netlink.Route) bool {
		links[r.LinkIndex] = links[r.LinkIndex] || r.Gw != nil || r.Via != nil
		for _, hop := range r.MultiPath {
			links[hop.LinkIndex] = true
		}
		return true
	})
	return links, err
}
