package nfqueue

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// priority puts the chain before connection tracking reassembles fragments.
const priority = -450

// Rules send the transit traffic of ports to the queues. They live in tables of their own.
type Rules struct {
	Table              string
	Ports              []Port
	FirstQueue, Queues uint16
	// Tunnel, if valid, is a local address whose tunnel traffic is queued too.
	Tunnel     netip.Addr
	TunnelPort uint16
}

// Port is an interface whose traffic is queued.
type Port struct {
	Index int
	// MAC is nil without a link layer. With br_netfilter, the frames that a
	// bridge only switches look like ours in all else.
	MAC []byte
}

var families = []nftables.TableFamily{nftables.TableFamilyIPv4, nftables.TableFamilyIPv6}

// Install replaces the tables in one transaction. Without a listener the rules
// let packets pass, so a dead router fails open. It returns the name of the
// mechanism that the kernel took.
func Install(r Rules) (mechanism string, err error) {
	if err = r.install(&expr.Queue{Num: r.FirstQueue, Total: r.Queues, Flag: expr.QueueFlagBypass}); err == nil {
		return "the nft queue expression", nil
	}
	// struct xt_NFQ_info_v3: the first queue, their number, and the bypass flag.
	info := make(xt.Unknown, 8)
	for i, field := range []uint16{r.FirstQueue, r.Queues, 1} {
		binary.NativeEndian.PutUint16(info[2*i:], field)
	}
	if err = r.install(&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}); errors.Is(err, unix.EPERM) {
		return "", errors.New("installing netfilter rules needs CAP_NET_ADMIN, or root")
	} else if err != nil {
		return "", fmt.Errorf("install netfilter rules (the kernel needs nf_tables, nft_fib, and nft_queue or nft_compat with xt_NFQUEUE): %w", err)
	}
	return "the iptables NFQUEUE target", nil
}

// size returns how many rules install makes.
func (r Rules) size() int {
	const inTransit = 3
	if r.Tunnel.Is4() {
		return len(families)*(inTransit+len(r.Ports)) + len(r.tunnelMatches())
	}
	return len(families) * (inTransit + len(r.Ports))
}

// count returns how many rules the tables hold now.
func count(name string) (rules int) {
	c := &nftables.Conn{}
	for _, family := range families {
		for _, chain := range []string{"transit", "prerouting"} {
			list, _ := c.GetRules(&nftables.Table{Name: name, Family: family}, &nftables.Chain{Name: chain})
			rules += len(list)
		}
	}
	return rules
}

// Remove deletes the tables, if they exist.
func Remove(table string) error {
	c := &nftables.Conn{}
	for _, family := range families {
		c.DelTable(c.AddTable(&nftables.Table{Name: table, Family: family}))
	}
	return c.Flush()
}

// install keeps the chains if it can, because the kernel drops every queued
// packet when a hook goes.
func (r Rules) install(queue expr.Any) error {
	if r.write(queue, false) == nil {
		return nil
	}
	return r.write(queue, true)
}

func (r Rules) write(queue expr.Any, anew bool) error {
	// A transaction is one message, and the kernel answers each rule before any answer is read.
	room := 1<<20 + 8192*r.size()
	c, err := nftables.New(nftables.WithSockOptions(func(c *netlink.Conn) error { return errors.Join(c.SetWriteBuffer(room), c.SetReadBuffer(room)) }))
	if err != nil {
		return err
	}
	for _, family := range families {
		table := &nftables.Table{Name: r.Table, Family: family}
		if anew {
			c.DelTable(c.AddTable(table))
		}
		c.FlushTable(c.AddTable(table))
		transit := c.AddChain(&nftables.Chain{Name: "transit", Table: table})
		hook := c.AddChain(&nftables.Chain{
			Name: "prerouting", Table: table, Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookPrerouting, Priority: nftables.ChainPriorityRef(priority),
		})
		add := func(chain *nftables.Chain, exprs ...expr.Any) {
			c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: exprs})
		}
		accept := &expr.Verdict{Kind: expr.VerdictAccept}
		add(transit, &expr.Meta{Key: expr.MetaKeyPKTTYPE, Register: 1}, compare(expr.CmpOpNeq, unix.PACKET_HOST), accept)
		if family == nftables.TableFamilyIPv4 && r.Tunnel.Is4() {
			for _, match := range r.tunnelMatches() {
				add(transit, append(match, queue)...)
			}
		}
		add(transit, &expr.Fib{Register: 1, ResultADDRTYPE: true, FlagDADDR: true},
			compare(expr.CmpOpEq, binary.NativeEndian.AppendUint32(nil, unix.RTN_LOCAL)...), accept)
		add(transit, queue)
		for _, port := range r.Ports {
			match := []expr.Any{&expr.Meta{Key: expr.MetaKeyIIF, Register: 1}, compare(expr.CmpOpEq, binary.NativeEndian.AppendUint32(nil, uint32(port.Index))...)}
			if port.MAC != nil {
				match = append(match, &expr.Payload{DestRegister: 1, Base: expr.PayloadBaseLLHeader, Len: uint32(len(port.MAC))}, compare(expr.CmpOpEq, port.MAC...))
			}
			add(hook, append(match, &expr.Verdict{Kind: expr.VerdictGoto, Chain: transit.Name})...)
		}
	}
	return c.Flush()
}

// tunnelMatches select what may be the balancer's: the tunnel port, packets
// with options, and ICMP. The worker gives back what is not.
func (r Rules) tunnelMatches() [][]expr.Any {
	field := func(base expr.PayloadBase, offset, size uint32) expr.Any {
		return &expr.Payload{DestRegister: 1, Base: base, Offset: offset, Len: size}
	}
	const ip, transport = expr.PayloadBaseNetworkHeader, expr.PayloadBaseTransportHeader
	toTunnel := func(more ...expr.Any) []expr.Any {
		return append([]expr.Any{field(ip, 16, 4), compare(expr.CmpOpEq, r.Tunnel.AsSlice()...)}, more...)
	}
	return [][]expr.Any{
		toTunnel(field(ip, 9, 1), compare(expr.CmpOpEq, unix.IPPROTO_UDP),
			field(transport, 2, 2), compare(expr.CmpOpEq, binary.BigEndian.AppendUint16(nil, r.TunnelPort)...)),
		toTunnel(field(ip, 0, 1), compare(expr.CmpOpNeq, 0x45)),
		toTunnel(field(ip, 9, 1), compare(expr.CmpOpEq, unix.IPPROTO_ICMP)),
	}
}

func compare(op expr.CmpOp, data ...byte) expr.Any { return &expr.Cmp{Op: op, Register: 1, Data: data} }
