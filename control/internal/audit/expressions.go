package audit

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

// This turns the rules of nftables into the steps of a trial.

// compiler knows a table's objects by chainName, whatever their kind.
type compiler struct {
	conn     *netlink.Conn
	routines map[chainName]*routine
	sets     map[chainName]message
	// filled has the sets that rules add to.
	filled map[chainName]bool
	err    error
}

// entries returns the base chains that established transit traffic passes. A NAT chain sees only a connection's first packet.
func (s *ruleset) entries() (entries []entry, err error) {
	if len(s.order) == 0 {
		return nil, nil
	}
	c := compiler{routines: map[chainName]*routine{}, sets: map[chainName]message{}, filled: map[chainName]bool{}}
	c.conn, err = netlink.Dial(unix.NETLINK_NETFILTER, nil)
	if err != nil {
		return nil, err
	}
	defer c.conn.Close()
	c.err = query(c.conn, unix.NFT_MSG_GETSET, netlink.Dump, func(family uint8, m message) {
		c.sets[chainName{family, m.text(unix.NFTA_SET_TABLE), m.text(unix.NFTA_SET_NAME)}] = m
	})
	for name := range s.chains {
		c.routines[name] = &routine{}
	}
	for _, name := range s.order {
		chain, r := s.chains[name], c.routines[name]
		for _, rule := range chain.rules {
			what := fmt.Sprintf("the rule with handle %d in the chain %s %s %s", rule.handle, familyNames[name.family], name.table, name.name)
			r.rules = append(r.rules, program{what, c.steps(name, rule.expressions)})
		}
		if chain.base && chain.kind != "nat" && slices.Contains(transitHooks, chain.hook) {
			entries = append(entries, entry{r, name.family, chain.hook, chain.priority, chain.drops})
		}
	}
	return entries, c.err
}

func (c *compiler) steps(in chainName, expressions []byte) (steps []step) {
	for _, element := range kernel.Attributes(expressions) {
		e := parse(element)
		steps = append(steps, c.step(in, e.text(unix.NFTA_EXPR_NAME), parse(e[unix.NFTA_EXPR_DATA])))
	}
	return steps
}

func (c *compiler) step(in chainName, name string, m message) step {
	// A lookup with a destination register is in a map, and changes nothing either.
	if writes, known := passive[name]; known && m.has(writes) && name != "lookup" {
		return act
	}
	switch name {
	case "counter", "flow_offload", "last":
		return func(*trial) {}
	case "objref":
		if m.number(unix.NFTA_OBJREF_IMM_TYPE) == unix.NFT_OBJECT_COUNTER {
			return func(*trial) {}
		}
	case "meta":
		return load(m.number(unix.NFTA_META_DREG), metaField(m.number(unix.NFTA_META_KEY)))
	case "ct":
		return load(m.number(unix.NFTA_CT_DREG), connectionField(m.number(unix.NFTA_CT_KEY)))
	case "payload":
		return load(m.number(unix.NFTA_PAYLOAD_DREG), payloadField(m))
	case "exthdr":
		return extensionStep(m)
	case "fib":
		return load(m.number(unix.NFTA_FIB_DREG), fixed(steady(fibLength(m))))
	case "rt":
		return load(m.number(unix.NFTA_RT_DREG), fixed(steady(routeLength(m))))
	case "cmp":
		return compareStep(m)
	case "range":
		return rangeStep(m)
	case "bitwise":
		return bitwiseStep(m)
	case "byteorder":
		return blur(m.number(unix.NFTA_BYTEORDER_SREG), m.number(unix.NFTA_BYTEORDER_DREG), m.number(unix.NFTA_BYTEORDER_LEN))
	case "immediate":
		return c.immediateStep(in, m)
	case "lookup":
		return c.lookupStep(in, m)
	case "dynset":
		c.filled[chainName{in.family, in.table, m.text(unix.NFTA_DYNSET_SET_NAME)}] = true
	case "reject":
		return obey(verdict{kind: drops})
	case "match":
		return matchStep(m.text(unix.NFTA_MATCH_NAME), uint8(m.number(unix.NFTA_MATCH_REV)), m[unix.NFTA_MATCH_INFO])
	case "target":
		return targetStep(m.text(unix.NFTA_TARGET_NAME))
	}
	return act
}

func obey(v verdict) step { return func(t *trial) { t.decide(v, t.match) } }

func fixed(f field) func(*trial) field { return func(*trial) field { return f } }

// load pads a field with zeros to whole words, as the kernel does.
func load(register uint32, read func(*trial) field) step {
	return func(t *trial) {
		f := read(t)
		to := t.registers.at(register, uint32(len(f)+3)&^3)
		for i := copy(to, f); i < len(to); i++ {
			to[i] = octet{known: 0xff}
		}
	}
}

// blur is for a calculation whose result is not followed.
func blur(from, to, length uint32) step {
	return load(to, func(t *trial) field {
		if t.registers.at(from, length).uncertain() == varies {
			return varying(int(length))
		}
		return steady(int(length))
	})
}

func metaField(key uint32) func(*trial) field {
	const securityPath, inKind, outKind = 25, 26, 27
	choose := func(ipv4, ipv6 field) func(*trial) field {
		return func(t *trial) field {
			if t.Is6 {
				return ipv6
			}
			return ipv4
		}
	}
	switch key {
	case unix.NFT_META_PROTOCOL:
		return choose(known(0x08, 0x00), known(0x86, 0xdd))
	case unix.NFT_META_NFPROTO:
		return choose(known(unix.NFPROTO_IPV4), known(unix.NFPROTO_IPV6))
	case unix.NFT_META_L4PROTO:
		return func(t *trial) field { return known(t.Protocol) }
	case unix.NFT_META_IIF:
		return func(t *trial) field { return t.In.index() }
	case unix.NFT_META_OIF:
		return func(t *trial) field { return t.out().index() }
	case unix.NFT_META_IIFNAME:
		return func(t *trial) field { return t.In.name() }
	case unix.NFT_META_OIFNAME:
		return func(t *trial) field { return t.out().name() }
	case unix.NFT_META_PKTTYPE:
		return fixed(known(unix.PACKET_HOST))
	case unix.NFT_META_MARK: // a rule that sets it is reported itself
		return fixed(known(0, 0, 0, 0))
	case unix.NFT_META_IIFTYPE, unix.NFT_META_OIFTYPE, unix.NFT_META_IIFGROUP, unix.NFT_META_OIFGROUP, securityPath:
		return fixed(steady(4))
	case inKind, outKind:
		return fixed(steady(unix.IFNAMSIZ))
	}
	return fixed(varying(8))
}

// stateEstablished is the bit for that state, in nftables and in iptables.
const stateEstablished = 2

func connectionField(key uint32) func(*trial) field {
	switch key {
	case unix.NFT_CT_STATE:
		return func(t *trial) field {
			if !t.isTracked() {
				return steady(4)
			}
			return known(binary.NativeEndian.AppendUint32(nil, stateEstablished)...)
		}
	case unix.NFT_CT_DIRECTION, unix.NFT_CT_STATUS, unix.NFT_CT_L3PROTOCOL, unix.NFT_CT_PROTOCOL, unix.NFT_CT_ZONE,
		unix.NFT_CT_PROTO_SRC, unix.NFT_CT_PROTO_DST, unix.NFT_CT_SRC_IP, unix.NFT_CT_DST_IP:
		return fixed(steady(4))
	case unix.NFT_CT_SRC, unix.NFT_CT_DST, unix.NFT_CT_SRC_IP6, unix.NFT_CT_DST_IP6, unix.NFT_CT_HELPER:
		return fixed(steady(16))
	}
	// That includes marks and labels, which a program can change at any time.
	return fixed(varying(16))
}

func payloadField(m message) func(*trial) field {
	base, offset, length := m.number(unix.NFTA_PAYLOAD_BASE), m.number(unix.NFTA_PAYLOAD_OFFSET), m.number(unix.NFTA_PAYLOAD_LEN)
	return func(t *trial) field {
		switch base {
		case unix.NFT_PAYLOAD_NETWORK_HEADER:
			return t.network().part(offset, length)
		case unix.NFT_PAYLOAD_TRANSPORT_HEADER:
			return t.transport().part(offset, length)
		}
		return varying(int(length))
	}
}

// extensionStep reads an option of TCP, or else something that the stream's packets do not have.
func extensionStep(m message) step {
	register := m.number(unix.NFTA_EXTHDR_DREG)
	switch {
	case !m.has(unix.NFTA_EXTHDR_DREG): // it strips an option
		return act
	case m.number(unix.NFTA_EXTHDR_OP) == unix.NFT_EXTHDR_OP_TCPOPT:
		read := load(register, fixed(varying(int(m.number(unix.NFTA_EXTHDR_LEN)))))
		return func(t *trial) {
			t.test(varies)
			read(t)
		}
	case m.number(unix.NFTA_EXTHDR_FLAGS)&unix.NFT_EXTHDR_F_PRESENT != 0:
		return load(register, fixed(known(0)))
	}
	return func(t *trial) { t.test(never) }
}

func fibLength(m message) int {
	if m.number(unix.NFTA_FIB_RESULT) == unix.NFT_FIB_RESULT_OIFNAME {
		return unix.IFNAMSIZ
	}
	return 4
}

func routeLength(m message) int {
	if m.number(unix.NFTA_RT_KEY) == unix.NFT_RT_NEXTHOP6 {
		return 16
	}
	return 4
}

func valueOf(data []byte) []byte { return parse(data)[unix.NFTA_DATA_VALUE] }

func compareStep(m message) step {
	register, op, value := m.number(unix.NFTA_CMP_SREG), m.number(unix.NFTA_CMP_OP), valueOf(m[unix.NFTA_CMP_DATA])
	return func(t *trial) {
		switch f := t.registers.at(register, uint32(len(value))); op {
		case unix.NFT_CMP_EQ, unix.NFT_CMP_NEQ:
			t.test(f.equals(value).inverted(op == unix.NFT_CMP_NEQ))
		case unix.NFT_CMP_LTE, unix.NFT_CMP_GT:
			t.test(f.within(nil, value).inverted(op == unix.NFT_CMP_GT))
		default:
			t.test(f.within(value, nil).inverted(op == unix.NFT_CMP_LT))
		}
	}
}

func rangeStep(m message) step {
	register, outside := m.number(unix.NFTA_RANGE_SREG), m.number(unix.NFTA_RANGE_OP) == unix.NFT_RANGE_NEQ
	low, high := valueOf(m[unix.NFTA_RANGE_FROM_DATA]), valueOf(m[unix.NFTA_RANGE_TO_DATA])
	return func(t *trial) { t.test(t.registers.at(register, uint32(len(low))).within(low, high).inverted(outside)) }
}

func bitwiseStep(m message) step {
	const secondRegister = 8
	from, to, length := m.number(unix.NFTA_BITWISE_SREG), m.number(unix.NFTA_BITWISE_DREG), m.number(unix.NFTA_BITWISE_LEN)
	switch {
	case m.has(secondRegister):
		return load(to, fixed(varying(int(length))))
	case !m.has(unix.NFTA_BITWISE_MASK):
		return blur(from, to, length)
	}
	mask, flip := valueOf(m[unix.NFTA_BITWISE_MASK]), valueOf(m[unix.NFTA_BITWISE_XOR])
	return load(to, func(t *trial) field { return t.registers.at(from, length).masked(mask, flip) })
}

func (c *compiler) immediateStep(in chainName, m message) step {
	data := parse(m[unix.NFTA_IMMEDIATE_DATA])
	if !data.has(unix.NFTA_DATA_VERDICT) {
		return load(m.number(unix.NFTA_IMMEDIATE_DREG), fixed(known(data[unix.NFTA_DATA_VALUE]...)))
	}
	v, ok := c.verdict(in, data)
	if !ok {
		return act
	}
	return obey(v)
}

// verdict fails for one that queues.
func (c *compiler) verdict(in chainName, data message) (verdict, bool) {
	m := parse(data[unix.NFTA_DATA_VERDICT])
	kind, ok := map[int32]verdictKind{
		verdictAccept: accepts, verdictDrop: drops, unix.NFT_CONTINUE: goesOn, unix.NFT_BREAK: goesOn,
		unix.NFT_RETURN: returns, unix.NFT_JUMP: jumps, unix.NFT_GOTO: goesTo,
	}[int32(m.number(unix.NFTA_VERDICT_CODE))]
	return verdict{kind, c.routines[chainName{in.family, in.table, m.text(unix.NFTA_VERDICT_CHAIN)}]}, ok
}

// element is one of a set's. Without a key it catches all others.
type element struct {
	key []byte
	// closes means that it is the first key after an interval.
	closes bool
	verdict
}

// elements returns a set's, with the highest key first. It fails if one does more than match, count or give a verdict.
func (c *compiler) elements(set chainName) (elements []element, ok bool) {
	const expressions = 11
	request, _ := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_SET_ELEM_LIST_TABLE, Data: []byte(set.table + "\x00")},
		{Type: unix.NFTA_SET_ELEM_LIST_SET, Data: []byte(set.name + "\x00")},
	})
	ok = true
	err := ask(c.conn, unix.NFT_MSG_GETSETELEM, netlink.Dump, set.family, request, func(_ uint8, m message) {
		for _, b := range kernel.Attributes(m[unix.NFTA_SET_ELEM_LIST_ELEMENTS]) {
			m := parse(b)
			e := element{key: valueOf(m[unix.NFTA_SET_ELEM_KEY])}
			e.closes = m.number(unix.NFTA_SET_ELEM_FLAGS)&unix.NFT_SET_ELEM_INTERVAL_END != 0
			if data := parse(m[unix.NFTA_SET_ELEM_DATA]); data.has(unix.NFTA_DATA_VERDICT) {
				var understood bool
				e.verdict, understood = c.verdict(set, data)
				ok = ok && understood
			}
			ok = ok && !m.has(expressions) && onlyCounts(m[unix.NFTA_SET_ELEM_EXPR])
			elements = append(elements, e)
		}
	})
	if err != nil {
		c.err = fmt.Errorf("list the set %s: %w", set.name, err)
	}
	// Where one interval ends and the next starts, the start counts.
	slices.SortStableFunc(elements, func(a, b element) int {
		if order := bytes.Compare(b.key, a.key); order != 0 || a.closes == b.closes {
			return order
		} else if a.closes {
			return 1
		}
		return -1
	})
	return elements, ok
}

func onlyCounts(expression []byte) bool {
	return expression == nil || parse(expression).text(unix.NFTA_EXPR_NAME) == "counter"
}

// lookupStep reads the elements only of a set that is written in its rule, or that holds verdicts. Any other may be huge.
func (c *compiler) lookupStep(in chainName, m message) step {
	const concatenated, setExpression, setExpressions = 0x80, 17, 18
	name := chainName{in.family, in.table, m.text(unix.NFTA_LOOKUP_SET)}
	set, register := c.sets[name], m.number(unix.NFTA_LOOKUP_SREG)
	flags, length := set.number(unix.NFTA_SET_FLAGS), set.number(unix.NFTA_SET_KEY_LEN)
	l := lookup{
		inverted: m.number(unix.NFTA_LOOKUP_FLAGS)&unix.NFT_LOOKUP_F_INV != 0, intervals: flags&unix.NFT_SET_INTERVAL != 0,
		decides: m.has(unix.NFTA_LOOKUP_DREG) && m.number(unix.NFTA_LOOKUP_DREG) == unix.NFT_REG_VERDICT,
	}
	understood := set != nil && !set.has(setExpressions) && onlyCounts(set[setExpression])
	if understood && (l.decides || flags&unix.NFT_SET_ANONYMOUS != 0) {
		l.elements, understood = c.elements(name)
		l.exact = !l.intervals || flags&concatenated == 0
	}
	if !understood {
		return act
	}
	result := blur(register, m.number(unix.NFTA_LOOKUP_DREG), set.number(unix.NFTA_SET_DATA_LEN))
	return func(t *trial) {
		key := t.registers.at(register, length)
		switch {
		case c.filled[name], flags&unix.NFT_SET_TIMEOUT != 0 && (l.inverted || l.decides):
			key = varying(int(length))
		case flags&unix.NFT_SET_TIMEOUT != 0:
			t.expires = true
		}
		l.run(t, key)
		if m.has(unix.NFTA_LOOKUP_DREG) && !l.decides {
			result(t)
		}
	}
}

// lookup is a test of a set, or a choice of a verdict from a map.
type lookup struct {
	elements []element
	// exact means that a known key can be looked up in the elements.
	exact, intervals, inverted, decides bool
}

func (l *lookup) run(t *trial, key field) {
	b, known := key.exact()
	if !known || !l.exact {
		t.test(key.uncertain())
		for i := 0; l.decides && i < len(l.elements); i++ {
			if e := l.elements[i]; l.intervals || e.key == nil || key.equals(e.key) != never {
				t.decide(e.verdict, t.match)
			}
		}
		return
	}
	at := slices.IndexFunc(l.elements, func(e element) bool {
		return bytes.Equal(e.key, b) || l.intervals && e.key != nil && bytes.Compare(e.key, b) < 0
	})
	if at < 0 || l.elements[at].closes {
		at = slices.IndexFunc(l.elements, func(e element) bool { return e.key == nil })
	}
	t.test(answerOf(at >= 0).inverted(l.inverted))
	if l.decides && at >= 0 {
		t.decide(l.elements[at].verdict, t.match)
	}
}
