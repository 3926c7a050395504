package audit

import (
	"cmp"
	"errors"
	"net/netip"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/dataplane"
)

// From linux/xfrm.h.
const (
	xfrmGetDefault               = 0x28
	xfrmOut, xfrmForward         = 1, 2
	xfrmBlock, xfrmBlockDefaults = 1, 1
)

// readClaims keeps the last ones if it fails.
func (a *Auditor) readClaims(host *kernel.Host) error {
	conn, err := mdnetlink.Dial(unix.NETLINK_XFRM, nil)
	if errors.Is(err, unix.EPROTONOSUPPORT) {
		return nil
	} else if err != nil {
		return err
	}
	defer conn.Close()
	policies, err := conn.Execute(mdnetlink.Message{Header: mdnetlink.Header{Type: nl.XFRM_MSG_GETPOLICY, Flags: mdnetlink.Request | mdnetlink.Dump}})
	if err != nil {
		return err
	}
	var claims []dataplane.Claim
	for _, m := range policies {
		// A policy for one of the host's own addresses selects no transit traffic.
		own := func(p netip.Prefix) bool { return p.IsSingleIP() && host.IsLocal(p.Addr()) }
		if claim, ok := parsePolicy(m.Data); ok && !own(claim.Source) && !own(claim.Destination) {
			claims = append(claims, claim)
		}
	}
	// The answer is the default for each of in, forward and out. Kernels before 5.16 have none.
	defaults, _ := conn.Execute(mdnetlink.Message{Header: mdnetlink.Header{Type: xfrmGetDefault, Flags: mdnetlink.Request}, Data: make([]byte, 4)})
	if len(defaults) > 0 && len(defaults[0].Data) >= 3 && slices.Contains(defaults[0].Data[1:3], xfrmBlockDefaults) {
		for _, all := range []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")} {
			claims = append(claims, dataplane.Claim{Source: all, Destination: all})
		}
	}
	slices.SortStableFunc(claims, func(a, b dataplane.Claim) int {
		return cmp.Or(a.Destination.Compare(b.Destination), a.Source.Compare(b.Source))
	})
	a.claims = slices.Compact(claims)
	return nil
}

// parsePolicy returns what a policy could encrypt or block on its way through.
// It leaves marks, interfaces and ranges of ports to Linux, and so selects more.
func parsePolicy(b []byte) (claim dataplane.Claim, ok bool) {
	if len(b) < nl.SizeofXfrmUserpolicyInfo {
		return claim, false
	}
	policy := nl.DeserializeXfrmUserpolicyInfo(b)
	acts := policy.Action == xfrmBlock
	for kind, value := range kernel.Attributes(b[nl.SizeofXfrmUserpolicyInfo:]) {
		if kind == nl.XFRMA_IF_ID && slices.Max(append([]byte{0}, value...)) != 0 {
			return claim, false // it applies on an xfrm interface, which is no port
		}
		acts = acts || kind == nl.XFRMA_TMPL && len(value) > 0
	}
	s := policy.Sel
	prefix := func(addr nl.XfrmAddress, bits uint8) netip.Prefix {
		if s.Family == unix.AF_INET {
			return netip.PrefixFrom(netip.AddrFrom4([4]byte(addr[:])), int(bits)).Masked()
		}
		return netip.PrefixFrom(netip.AddrFrom16(addr), int(bits)).Masked()
	}
	port := func(value, mask uint16) uint16 {
		if mask != 0xffff {
			return 0
		}
		return nl.Swap16(value)
	}
	claim = dataplane.Claim{
		Source: prefix(s.Saddr, s.PrefixlenS), Destination: prefix(s.Daddr, s.PrefixlenD),
		Protocol: s.Proto, SourcePort: port(s.Sport, s.SportMask), DestinationPort: port(s.Dport, s.DportMask),
	}
	return claim, acts && (policy.Dir == xfrmOut || policy.Dir == xfrmForward) && claim.Source.IsValid() && claim.Destination.IsValid()
}

func (r *Report) checkClaims(c *config.Config) {
	for _, claim := range r.Claims {
		is4, sysctl := claim.Source.Addr().Is4(), Forward6
		if is4 {
			sysctl = Forward4
		}
		for _, port := range r.Ports {
			if port.Left == "" && (is4 && !port.IPv4.LinuxForwards && !port.IPv4.Ignored || !is4 && !port.IPv6.LinuxForwards) {
				r.problem(problem.LinuxMustForward, "ipsec",
					"transit traffic that an IPsec policy selects is dropped, because Linux does not forward; %s",
					Forwarding(c, sysctl))
			}
		}
	}
	problem.Sort(r.Problems)
	if len(r.Claims) > 0 && c.Balance != nil {
		r.problem(problem.IPsecBypassed, "",
			"the tunnels of balancing do not pass the IPsec policies between routers; "+
				"remove [balance] if they must, or else acknowledge this")
	}
}
