package conf

import (
	"fmt"
	"slices"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
)

// The values of bgp.speaker, apart from "auto".
const (
	Carom = "carom"
	GoBGP = "gobgp"
)

// Families are those of Carom's own speaker, in the order of wire.Family.
var Families = [...]oc.AfiSafiType{
	oc.AFI_SAFI_TYPE_IPV4_UNICAST, oc.AFI_SAFI_TYPE_IPV6_UNICAST,
	oc.AFI_SAFI_TYPE_IPV4_FLOWSPEC, oc.AFI_SAFI_TYPE_IPV6_FLOWSPEC,
}

// Speaker returns the speaker that runs the file under a value of bgp.speaker, and why.
func (f *File) Speaker(setting string) (speaker, reason string, err error) {
	need := f.NeedsGoBGP()
	switch {
	case setting == Carom && need != "":
		return "", "", fmt.Errorf("%s: %s, which only GoBGP can do: set bgp.speaker to \"auto\"", f.Path, need)
	case setting == Carom || setting == GoBGP:
		return setting, "bgp.speaker asks for it", nil
	case need != "":
		return GoBGP, need, nil
	}
	return Carom, "nothing in the file needs GoBGP", nil
}

// NeedsGoBGP names the first thing in the file that Carom's own speaker cannot do, if there is one.
func (f *File) NeedsGoBGP() string {
	switch {
	case len(f.Vrfs) > 0:
		return fmt.Sprintf("there is a VRF, %q", f.Vrfs[0].Config.Name)
	case f.Zebra.Config.Enabled:
		return "zebra is enabled"
	}
	all, _ := f.Sessions() // Read has checked them
	for _, n := range all {
		if n.RouteServer.Config.RouteServerClient {
			return fmt.Sprintf("neighbour %s is a route server's client", Name(&n))
		}
		for _, a := range n.AfiSafis {
			if !slices.Contains(Families[:], a.Config.AfiSafiName) {
				return fmt.Sprintf("neighbour %s has the family %s", Name(&n), a.Config.AfiSafiName)
			}
		}
	}
	return ""
}

// IgnoredByGoBGP names a setting in the file that only Carom's own speaker follows, if there is one.
func (f *File) IgnoredByGoBGP() string {
	all, _ := f.Sessions() // Read has checked them
	for _, n := range all {
		for _, a := range n.AfiSafis {
			if a.Ipv4Unicast.Config.SendDefaultRoute || a.Ipv6Unicast.Config.SendDefaultRoute {
				return "send-default-route of neighbour " + Name(&n)
			} else if a.PrefixLimit.Config.RestartTimer > 0 {
				return "restart-timer of neighbour " + Name(&n)
			}
		}
	}
	return ""
}
