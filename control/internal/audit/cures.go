package audit

import (
	"fmt"
	"slices"

	"carom/control/internal/config"
	"carom/dataplane"
)

// The sysctls that turn Linux's forwarding on.
const (
	Forward4    = "net.ipv4.ip_forward=1"
	Forward6    = "net.ipv6.conf.all.forwarding=1"
	ForwardBoth = Forward4 + " " + Forward6
)

// Yielding is the cure that has Linux forward in Carom's place. That is a problem of its own, so the cure covers it.
const Yielding = `set kernel.conflicts = "yield" and acknowledge left-to-linux`

// canAccelerate reports whether Carom could take connections over from Linux.
// In NFQUEUE mode Linux is faster by itself, and a fabric's tunnels hide their connections from it.
func canAccelerate(c *config.Config) bool {
	return c.Dataplane.Mode == dataplane.XDP && c.Balance == nil
}

// obeying is the cure that has the rules of the host's firewall obeyed.
func obeying(c *config.Config) string {
	if canAccelerate(c) {
		return `set kernel.conflicts = "accelerate"`
	}
	return Yielding
}

// MovingFilters is the cure for a router whose filters must hold although Linux forwards.
// The host's firewall judges all that Linux forwards, whether Carom runs or not.
func MovingFilters(c *config.Config) string {
	return "move the filters and urpf to nftables, and " + obeying(c)
}

// Forwarding is the cure that turns Linux's forwarding on without opening a filter.
func Forwarding(c *config.Config, sysctl string) string {
	isFiltered := func(port config.Interface) bool { return port.JudgesIncoming() || port.FilterOut != "" }
	if slices.ContainsFunc(c.Interfaces, isFiltered) {
		// Linux then forwards for those ports in both families.
		return fmt.Sprintf("%s, and only then run `sysctl %s`", MovingFilters(c), ForwardBoth)
	}
	return fmt.Sprintf("run `sysctl %s`", sysctl)
}

// forward4 returns the sysctl that has Linux forward IPv4 from a link.
// Setting ip_forward to the value that it has changes no link.
func forward4(link string) string {
	if (setting{"ipv4", "all", "forwarding"}).value() != 0 {
		return setting{"ipv4", link, "forwarding"}.String() + "=1"
	}
	return Forward4
}

// ruleCure says how to end the bypassing of a rule.
func (r *Report) ruleCure(c *config.Config, found conflict) string {
	cure := Yielding
	if found.witnessed && canAccelerate(c) {
		cure = obeying(c) + ` (or "yield", and acknowledge left-to-linux)`
	}
	for _, port := range r.Ports {
		if !port.InVRF && (!port.IPv4.LinuxForwards || !port.IPv6.LinuxForwards) {
			return Forwarding(c, ForwardBoth) + ", and " + cure
		}
	}
	return cure
}
