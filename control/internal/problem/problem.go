// Package problem names what can stand wrong. Operators acknowledge problems
// and write alerts by these names, so a name never changes.
package problem

import (
	"fmt"
	"slices"
	"strings"
)

// Kind is the first part of a problem's name.
type Kind string

// Kinds lists them all.
var Kinds []Kind

func kind(name Kind) Kind {
	Kinds = append(Kinds, name)
	return name
}

// The kinds, which docs/problems.md explains.
var (
	PortDown         = kind("port-down")
	PortFailed       = kind("port-failed")
	PortTrouble      = kind("port-trouble")
	PortIgnoresIPv4  = kind("port-ignores-ipv4")
	HostRule         = kind("host-rule")
	HostUnreadable   = kind("host-unreadable")
	LeftToLinux      = kind("left-to-linux")
	LinuxMustForward = kind("linux-must-forward")
	RouteShadowed    = kind("route-shadowed")
	IPsecBypassed    = kind("ipsec-bypassed")

	RuleKeepsTraffic = kind("rule-keeps-traffic")
	ConnectionLimit  = kind("connection-limit")
	NotAccelerated   = kind("not-accelerated")

	FilterNotEnforced   = kind("filter-not-enforced")
	FilterOpenInLinux   = kind("filter-open-in-linux")
	FlowSpecNotEnforced = kind("flowspec-not-enforced")

	KernelRouteIgnored = kind("kernel-route-ignored")
	KernelRouteRefused = kind("kernel-route-refused")
	KernelRoutesBehind = kind("kernel-routes-behind")
	TableFull          = kind("table-full")
	OSPFNeighbor       = kind("ospf-neighbor")
	OSPFInterface      = kind("ospf-interface")
	OSPFStranded       = kind("ospf-stranded")
	Balancing          = kind("balancing")
	Nonstop            = kind("nonstop")
	ServiceDown        = kind("service-down")
	Collector          = kind("collector")
	ReloadUndone       = kind("reload-undone")

	BalanceBypassed = kind("balance-bypassed")
	GuaranteeBroken = kind("guarantee-broken")
	EdgeOverload    = kind("edge-overload")
	LinkOverload    = kind("link-overload")

	BFDSession  = kind("bfd-session")
	BFDSlowPeer = kind("bfd-slow-peer")
	BFDLimit    = kind("bfd-limit")

	BGPNextHops        = kind("bgp-next-hops")
	BGPUnreachable     = kind("bgp-unreachable")
	BGPLeak            = kind("bgp-leak")
	BGPNoPolicy        = kind("bgp-no-policy")
	BGPNoFlowSpec      = kind("bgp-no-flowspec")
	BGPOpenAPI         = kind("bgp-open-api")
	BGPRestartDrops    = kind("bgp-restart-drops")
	BGPRestartWaits    = kind("bgp-restart-waits")
	BGPPrefixLimit     = kind("bgp-prefix-limit")
	BGPWithheld        = kind("bgp-withheld")
	BGPNeighborMissing = kind("bgp-neighbor-missing")
	BGPSpeakerLost     = kind("bgp-speaker-lost")
	BGPNeedsOwnSpeaker = kind("bgp-needs-own-speaker")
	GoBGPCrashed       = kind("gobgp-crashed")
	RPKICache          = kind("rpki-cache")
	RPKINoCache        = kind("rpki-no-cache")
	BMPStation         = kind("bmp-station")
	MRTDump            = kind("mrt-dump")
)

// Problem is something that stands wrong.
type Problem struct {
	Kind Kind
	// Subject, unless it is "", tells it from others of its kind: an interface or a neighbour, say.
	Subject string
	// Text has the cause and the cure.
	Text string
}

// Of returns a problem of this kind.
func (k Kind) Of(subject, format string, args ...any) Problem {
	return Problem{k, subject, fmt.Sprintf(format, args...)}
}

// Each returns a problem of this kind for each text.
func (k Kind) Each(subject string, texts []string) (all []Problem) {
	for _, text := range texts {
		all = append(all, Problem{k, subject, text})
	}
	return all
}

// Name is the kind, and a colon and the subject if there is one.
func (p Problem) Name() string { return strings.TrimSuffix(string(p.Kind)+":"+p.Subject, ":") }

// Among reports whether some names include it, by its own name or by its kind.
func (p Problem) Among(names []string) bool {
	return slices.Contains(names, p.Name()) || slices.Contains(names, string(p.Kind))
}

// Texts returns what each problem says.
func Texts(problems []Problem) (texts []string) {
	for _, p := range problems {
		texts = append(texts, p.Text)
	}
	return texts
}

// Sort orders problems by their texts.
func Sort(problems []Problem) {
	slices.SortFunc(problems, func(a, b Problem) int { return strings.Compare(a.Text, b.Text) })
}
