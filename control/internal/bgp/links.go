package bgp

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"carom/control/internal/kernel"
)

// linksTo names the links that an address is on.
func linksTo(host *kernel.Host, addr netip.Addr, onlyRunning bool) (names []string) {
	for _, l := range host.Links {
		on := l.Name == addr.Zone() || addr.Zone() == "" && slices.ContainsFunc(l.Addrs,
			func(a kernel.Addr) bool { return a.Contains(addr) || a.Subnet.Contains(addr) })
		if on && (l.Running || !onlyRunning) {
			names = append(names, l.Name)
		}
	}
	return names
}

func onlyLink(names []string) (string, error) {
	switch len(names) {
	case 0:
		return "", errors.New("the peer is on none of this host's links")
	case 1:
		return names[0], nil
	}
	return "", fmt.Errorf("the peer may be on any of %q: give it a different address on each", names)
}

func isAttached(host *kernel.Host, name string) bool {
	addr, _ := netip.ParseAddr(name)
	return len(linksTo(host, addr, true)) > 0
}
