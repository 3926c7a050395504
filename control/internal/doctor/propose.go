package doctor

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"

	"carom/control/internal/kernel"
)

// Propose returns a configuration that accelerates this host as it is.
func Propose() (text string, warnings []string, err error) {
	host, err := kernel.ReadHost()
	if err != nil {
		return "", nil, err
	}
	gateways, _ := kernel.GatewayLinks() // a dump that a change has interrupted is good enough
	var ports, others strings.Builder
	for _, link := range host.Links {
		if !link.Up || link.Loopback || link.Master != 0 && host.LinkAt(link.Master).Kind != "vrf" {
			continue
		}
		if !gateways[link.Index] && !slices.ContainsFunc(link.Addrs, func(a kernel.Addr) bool { return a.Addr().IsGlobalUnicast() }) {
			continue
		}
		if why := whyNoPort(host, link); why != "" {
			fmt.Fprintf(&others, "# Linux keeps %s: %s.\n", strconv.QuoteToASCII(link.Name), why)
		} else {
			fmt.Fprintf(&ports, "\n[[interface]]\nname = %s\n", quote(link.Name))
		}
	}
	if ports.Len() == 0 {
		return "", nil, errors.New("this host has no Ethernet interface that is up and has an address, so there is nothing to accelerate\n" +
			strings.ReplaceAll(others.String(), "# ", ""))
	}
	if !isOn("ipv4") && !isOn("ipv6") {
		warnings = append(warnings, "Linux's forwarding is off, so this host is no router yet; Carom will forward between these ports all the same")
	} else if !isOn("ipv4") || !isOn("ipv6") {
		warnings = append(warnings, "Linux forwards only one of IPv4 and IPv6; Carom forwards both between ports that the host has no rules for")
	}
	if others.Len() > 0 {
		ports.WriteString("\n" + others.String())
	}
	const start = "# Carom follows this host's routes. Its firewall and NAT decide, and Carom forwards what they accept.\n" +
		"[kernel]\nconflicts = \"accelerate\"\n"
	return start + ports.String(), warnings, nil
}

func isOn(family string) bool {
	text, _ := os.ReadFile("/proc/sys/net/" + family + "/conf/all/forwarding")
	return strings.TrimSpace(string(text)) == "1"
}

// whyNoPort says why Linux forwards a link's traffic faster than Carom would, or is "".
func whyNoPort(host *kernel.Host, link kernel.Link) string {
	_, err := os.Stat("/sys/class/net/" + link.Name + "/wireless")
	switch {
	case host.LinkAt(link.Master).Kind == "vrf":
		return "it is in a VRF"
	case err == nil:
		return "XDP does not serve wireless links"
	case link.Kind == "macvlan":
		return "a macvlan's traffic is served by the link below it"
	case !link.HasXDP():
		return "XDP does not serve this kind of link"
	}
	return ""
}

// quote returns a string of TOML.
func quote(name string) string {
	var b strings.Builder
	for _, r := range name {
		if r < ' ' || r == '"' || r == '\\' || r == 0x7f {
			fmt.Fprintf(&b, `\u%04X`, r)
		} else {
			b.WriteRune(r)
		}
	}
	return `"` + b.String() + `"`
}
