package audit

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

// policyRule is an entry of `ip rule`.
type policyRule struct {
	priority, table uint32
	action          uint8
	// selective means that it matches on anything, or suppresses answers.
	selective, inverted, forVRF bool
	in, out                     string
	source                      netip.Prefix
}

func parseRule(b []byte) (r policyRule) {
	const sourceLen, tos, action, flags = 2, 3, 7, 8 // in struct fib_rule_hdr
	number := func(value []byte) uint32 { return binary.NativeEndian.Uint32(append(slices.Clone(value), 0, 0, 0, 0)) }
	r.action, r.inverted, r.selective = b[action], number(b[flags:])&unix.FIB_RULE_INVERT != 0, b[tos] != 0
	for kind, value := range kernel.Attributes(b[unix.SizeofRtMsg:]) {
		switch kind {
		case unix.FRA_PRIORITY:
			r.priority = number(value)
		case unix.FRA_TABLE:
			r.table = number(value)
		case unix.FRA_PROTOCOL:
		case unix.FRA_SUPPRESS_PREFIXLEN:
			r.selective = r.selective || int32(number(value)) >= 0
		default:
			r.selective = true
		}
		switch kind {
		case unix.FRA_L3MDEV:
			r.forVRF = true
		case unix.FRA_IIFNAME:
			r.in = unix.ByteSliceToString(value)
		case unix.FRA_OIFNAME:
			r.out = unix.ByteSliceToString(value)
		case unix.FRA_SRC:
			addr, _ := netip.AddrFromSlice(value)
			r.source = netip.PrefixFrom(addr, int(b[sourceLen]))
		}
	}
	return r
}

// touches returns the ports whose transit traffic a rule could route otherwise than the main table.
func (r policyRule) touches(ports []string, host *kernel.Host) []string {
	switch standard := r.table == unix.RT_TABLE_MAIN || r.table == unix.RT_TABLE_LOCAL || r.table == unix.RT_TABLE_DEFAULT && r.priority == 32767; {
	case r.forVRF, r.action == unix.FR_ACT_NOP, r.action == unix.FR_ACT_TO_TBL && standard:
		return nil
	case r.inverted:
		return ports
	case r.out != "", r.source.IsSingleIP() && host.IsLocal(r.source.Addr()): // only the host's own packets match
		return nil
	case r.in != "":
		return slices.DeleteFunc(slices.Clone(ports), func(name string) bool { return name != r.in })
	}
	return ports
}

func policyRules(ports []kernel.Link, host *kernel.Host) (conflicts []conflict, err error) {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	messages, err := conn.Execute(mdnetlink.Message{
		Header: mdnetlink.Header{Type: unix.RTM_GETRULE, Flags: mdnetlink.Request | mdnetlink.Dump}, Data: make([]byte, unix.SizeofRtMsg),
	})
	if errors.Is(err, unix.EOPNOTSUPP) {
		return nil, nil
	}
	names := namesOf(ports)
	for _, family := range []struct {
		number  uint8
		command string
	}{{unix.AF_INET, "ip rule"}, {unix.AF_INET6, "ip -6 rule"}} {
		hasRules, reachesMain := false, false
		for _, m := range messages {
			if len(m.Data) < unix.SizeofRtMsg || m.Data[0] != family.number {
				continue
			}
			r := parseRule(m.Data)
			if touched := r.touches(names, host); len(touched) > 0 {
				conflicts = append(conflicts, conflict{what: fmt.Sprintf("the policy rule %d of `%s`", r.priority, family.command), ports: touched})
			}
			hasRules, reachesMain = true, reachesMain || r.table == unix.RT_TABLE_MAIN && !r.selective && !r.inverted
		}
		if hasRules && !reachesMain && len(names) > 0 {
			conflicts = append(conflicts,
				conflict{what: fmt.Sprintf("the lack of a policy rule for the main table in `%s`", family.command),
					ports: names})
		}
	}
	return conflicts, err
}

// trafficControl finds the qdiscs that do more than queue, and filters on the way in and out.
func trafficControl(ports []kernel.Link, host *kernel.Host, xdp bool) (conflicts []conflict, err error) {
	if !xdp { // NFQUEUE mode passes them
		return nil, nil
	}
	qdiscs, err := netlink.QdiscList(nil)
	if errors.Is(err, netlink.ErrDumpInterrupted) {
		err = nil
	}
	for _, q := range qdiscs {
		if !actsOnPackets(q) {
			continue
		}
		index := q.Attrs().LinkIndex
		touched := slices.DeleteFunc(slices.Clone(ports), func(p kernel.Link) bool {
			return !passes(host, p, func(l kernel.Link) bool { return l.Index == index })
		})
		if what := "the tc rules of the qdisc " + q.Type(); len(touched) > 0 {
			conflicts = append(conflicts, conflict{what: what, ports: namesOf(touched)})
		}
	}
	return conflicts, err
}

func actsOnPackets(q netlink.Qdisc) bool {
	switch q.Type() {
	case "noqueue", "noop", "mq", "pfifo", "bfifo", "pfifo_fast", "fq", "fq_codel", "codel", "sfq", "fq_pie":
		return false
	case "ingress", "clsact":
		link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: q.Attrs().LinkIndex}}
		in, _ := netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
		out, _ := netlink.FilterList(link, netlink.HANDLE_MIN_EGRESS)
		return len(in)+len(out) > 0
	}
	return true
}
