package connections

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/audit"
	"carom/control/internal/kernel"
	"carom/internal/traffic/conntable"
)

// Connection tracking sees a packet before the firewall drops it, and does not note interfaces. So it cannot tell what
// the host's rules accept. The witness can: it is a chain after all others, which logs some of the packets that get there.

// The witness reports the first packets at once while there are few. Beyond that it draws
// one in sampleOdds, so that busy connections are found first, and most short ones never.
const (
	eagerRate  = 200
	sampleOdds = 16
	sampleRate = 25_000
)

// sighting is a packet that Linux has let through.
type sighting struct {
	// leaving is its tuple after translation.
	leaving conntable.Tuple
	way     conntable.Way
}

type witness struct {
	*socket
	group uint16
	table *nftables.Table
}

// From linux/netfilter/nfnetlink_log.h.
const (
	logConfigure                                     = unix.NFNL_SUBSYS_ULOG<<8 | 1
	logCommand, logMode, logBufferSize, logFlushTime = 1, 2, 3, 4
	logBind, logCopyPacket                           = 1, 2
	logMark, logIn, logOut, logPayload               = 2, 4, 5, 9
)

// openWitness takes the first free one of some log groups, since other routers may run beside this one.
func openWitness() (*witness, error) {
	const firstGroup, groups, queue = 51_000, 16, 1 << 20
	s, err := dial(queue)
	if err != nil {
		return nil, err
	}
	w := &witness{socket: s}
	for i := range groups {
		w.group = uint16(firstGroup + i)
		w.table = &nftables.Table{Name: fmt.Sprint(audit.WitnessTable, i), Family: nftables.TableFamilyINet}
		err = w.bind()
		if err == nil {
			return w, nil
		}
	}
	_ = s.Close()
	return nil, fmt.Errorf("listen to netfilter's log (the kernel needs nfnetlink_log): %w", err)
}

func (w *witness) bind() error {
	const headers, bufferSize, hundredths = 44, 16 << 10, 1
	word := func(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }
	attributes, _ := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: logCommand, Data: []byte{logBind}},
		{Type: logMode, Data: append(word(headers), logCopyPacket, 0)},
		{Type: logBufferSize, Data: word(bufferSize)},
		{Type: logFlushTime, Data: word(hundredths)},
	})
	_, err := w.Execute(netlink.Message{
		Header: netlink.Header{Type: logConfigure, Flags: netlink.Request | netlink.Acknowledge},
		Data:   append(word(uint32(w.group)), attributes...),
	})
	return err
}

// install writes the witness's table, unless that is as it should be. A killed run may have left it.
func (w *witness) install() error {
	c := &nftables.Conn{}
	hook := &nftables.Chain{
		Name: "accepted", Table: w.table, Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookPostrouting, Priority: nftables.ChainPriorityRef(audit.WitnessPriority),
	}
	sample := &nftables.Chain{Name: "sample", Table: w.table}
	rules := w.rules(hook, sample)
	first, _ := c.GetRules(w.table, hook)
	second, _ := c.GetRules(w.table, sample)
	if len(first)+len(second) == len(rules) {
		return nil
	}
	c.DelTable(c.AddTable(w.table))
	c.AddTable(w.table)
	c.AddChain(hook)
	c.AddChain(sample)
	for _, rule := range rules {
		c.AddRule(rule)
	}
	if err := c.Flush(); err != nil {
		return fmt.Errorf("add the table inet %s (the kernel needs nft_log, nft_limit and nft_numgen): %w", w.table.Name, err)
	}
	return nil
}

// rules do not mention connection tracking, because that would turn it on.
func (w *witness) rules(hook, sample *nftables.Chain) []*nftables.Rule {
	const flagsAt, finSynRstAck, ack = 13, 0x17, 0x10
	rule := func(chain *nftables.Chain, all ...expr.Any) *nftables.Rule {
		return &nftables.Rule{Table: w.table, Chain: chain, Exprs: all}
	}
	meta := func(key expr.MetaKey) expr.Any { return &expr.Meta{Key: key, Register: 1} }
	is := func(value ...byte) expr.Any { return &expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: value} }
	limit := func(rate uint64) expr.Any {
		return &expr.Limit{Type: expr.LimitTypePkts, Rate: rate, Unit: expr.LimitTimeSecond, Burst: uint32(rate)}
	}
	log := &expr.Log{Key: 1 << unix.NFTA_LOG_GROUP, Group: w.group}
	accept, onward := &expr.Verdict{Kind: expr.VerdictAccept}, &expr.Verdict{Kind: expr.VerdictGoto, Chain: sample.Name}
	return []*nftables.Rule{
		rule(hook, meta(expr.MetaKeyIIF), is(0, 0, 0, 0), accept), // the host's own
		rule(hook, meta(expr.MetaKeyL4PROTO), is(unix.IPPROTO_UDP), onward),
		rule(hook, meta(expr.MetaKeyL4PROTO), is(unix.IPPROTO_TCP),
			&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Offset: flagsAt, Len: 1},
			&expr.Bitwise{SourceRegister: 1, DestRegister: 1, Len: 1, Mask: []byte{finSynRstAck}, Xor: []byte{0}}, is(ack), onward),
		rule(sample, limit(eagerRate), log, accept),
		rule(sample, &expr.Numgen{Register: 1, Modulus: sampleOdds, Type: unix.NFT_NG_RANDOM}, is(0, 0, 0, 0), limit(sampleRate), log),
	}
}

// forget discards all that the witness has seen until now. The kernel keeps a sighting to itself for up to 10 ms.
func (w *witness) forget() {
	time.Sleep(50 * time.Millisecond)
	w.drain()
}

// next waits for some sightings. It returns none if they were lost.
func (w *witness) next() (seen []sighting, err error) {
	messages, err := w.read(true)
	if errors.Is(err, unix.ENOBUFS) {
		return nil, nil
	}
	for _, m := range messages {
		if s, ok := parseSighting(m.Data); ok {
			seen = append(seen, s)
		}
	}
	return seen, err
}

// parseSighting fails for a packet that Carom would not take, and for one with a mark, which could steer it.
func parseSighting(data []byte) (s sighting, ok bool) {
	const headerLen = 4
	if len(data) < headerLen {
		return s, false
	}
	for kind, value := range kernel.Attributes(data[headerLen:]) {
		switch {
		case kind == logMark:
			return s, false
		case kind == logIn && len(value) == 4:
			s.way.In = binary.BigEndian.Uint32(value)
		case kind == logOut && len(value) == 4:
			s.way.Out = binary.BigEndian.Uint32(value)
		case kind == logPayload:
			s.leaving, ok = parsePacket(value)
		}
	}
	return s, ok
}

func parsePacket(ip []byte) (t conntable.Tuple, ok bool) {
	var protocol uint8
	var addrs, ports []byte
	switch {
	case len(ip) >= 24 && ip[0] == 0x45 && binary.BigEndian.Uint16(ip[6:])&0x3fff == 0:
		protocol, addrs, ports = ip[9], ip[12:20], ip[20:]
	case len(ip) >= 44 && ip[0]>>4 == 6:
		protocol, addrs, ports = ip[6], ip[8:40], ip[40:]
	}
	if protocol != unix.IPPROTO_TCP && protocol != unix.IPPROTO_UDP {
		return t, false
	}
	end := func(addr, port []byte) netip.AddrPort {
		a, _ := netip.AddrFromSlice(addr)
		return netip.AddrPortFrom(a, binary.BigEndian.Uint16(port))
	}
	return conntable.TupleOf(protocol, end(addrs[:len(addrs)/2], ports), end(addrs[len(addrs)/2:], ports[2:])), true
}

// uninstall removes the table.
func (w *witness) uninstall() {
	c := &nftables.Conn{}
	c.DelTable(c.AddTable(w.table))
	_ = c.Flush() // what stays logs to nobody
}
