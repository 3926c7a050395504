package audit

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

// This reads the ruleset of nftables, which iptables also uses today. It does so
// itself, because an expression that a library leaves out could be one that drops.

// ruleset is the firewall as of a generation.
type ruleset struct {
	generation uint32
	chains     map[chainName]*chain
	order      []chainName
	// The conflicts that it has with some ports.
	judged string
	found  []conflict
}

type chainName struct {
	family      uint8
	table, name string
}

type chain struct {
	// A base chain has a hook. One of the netdev family, or for ingress, has devices.
	base     bool
	hook     uint32
	priority int32
	devices  []string
	kind     string
	drops    bool // by policy
	rules    []rule
}

type rule struct {
	tests []interfaceTest
	// acts means that it does more than look, count, accept or go to target.
	acts   bool
	target string
	// The rest is as the kernel gives it.
	handle      uint64
	expressions []byte
}

// interfaceTest compares the way in or out with a name or an index.
type interfaceTest struct {
	key     uint32
	value   []byte
	negated bool
}

// message is a netlink message's attributes, by type.
type message map[uint16][]byte

func parse(b []byte) message {
	m := message{}
	for kind, value := range kernel.Attributes(b) {
		m[kind] = value
	}
	return m
}

func (m message) text(kind uint16) string { return unix.ByteSliceToString(m[kind]) }

func (m message) number(kind uint16) uint32 {
	if len(m[kind]) != 4 {
		return 0
	}
	return binary.BigEndian.Uint32(m[kind])
}

func (m message) has(kind uint16) bool { _, ok := m[kind]; return ok }

// query calls each with the family and the attributes of every answer.
func query(conn *netlink.Conn, command uint16, flags netlink.HeaderFlags, each func(family uint8, m message)) error {
	return ask(conn, command, flags, unix.NFPROTO_UNSPEC, nil, each)
}

// ask is query, for one family and with attributes.
func ask(conn *netlink.Conn, command uint16, flags netlink.HeaderFlags, family uint8, attributes []byte, each func(uint8, message)) error {
	const headerLen = 4
	answers, err := conn.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(unix.NFNL_SUBSYS_NFTABLES<<8 | command), Flags: netlink.Request | flags},
		Data:   append([]byte{family, 0, 0, 0}, attributes...),
	})
	for _, a := range answers {
		if len(a.Data) >= headerLen {
			each(a.Data[0], parse(a.Data[headerLen:]))
		}
	}
	return err
}

// refresh reads the ruleset if it has changed.
func (s *ruleset) refresh() error {
	conn, err := netlink.Dial(unix.NETLINK_NETFILTER, nil)
	var generation uint32
	if err == nil {
		defer conn.Close()
		err = query(conn, unix.NFT_MSG_GETGEN, 0, func(_ uint8, m message) { generation = m.number(unix.NFTA_GEN_ID) })
	}
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EOPNOTSUPP) { // there is no nftables
		return nil
	} else if err != nil || generation == s.generation {
		return err
	}
	// A change during these dumps moves the generation on, and they are made again.
	next, idle := ruleset{generation: generation, chains: map[chainName]*chain{}}, map[chainName]bool{}
	err = errors.Join(
		query(conn, unix.NFT_MSG_GETTABLE, netlink.Dump, func(family uint8, m message) {
			name := m.text(unix.NFTA_TABLE_NAME)
			isOurs := slices.Contains([]string{"carom", WitnessTable}, strings.TrimRight(name, "0123456789"))
			idle[chainName{family: family, table: name}] = m.number(unix.NFTA_TABLE_FLAGS)&unix.NFT_TABLE_F_DORMANT != 0 || isOurs
		}),
		query(conn, unix.NFT_MSG_GETCHAIN, netlink.Dump, func(family uint8, m message) {
			if name := (chainName{family, m.text(unix.NFTA_CHAIN_TABLE), m.text(unix.NFTA_CHAIN_NAME)}); !idle[chainName{family: family, table: name.table}] {
				next.chains[name], next.order = parseChain(m), append(next.order, name)
			}
		}),
		query(conn, unix.NFT_MSG_GETRULE, netlink.Dump, func(family uint8, m message) {
			if c := next.chains[chainName{family, m.text(unix.NFTA_RULE_TABLE), m.text(unix.NFTA_RULE_CHAIN)}]; c != nil {
				r := parseExpressions(m[unix.NFTA_RULE_EXPRESSIONS])
				r.expressions = m[unix.NFTA_RULE_EXPRESSIONS]
				r.handle = binary.BigEndian.Uint64(m[unix.NFTA_RULE_HANDLE])
				c.rules = append(c.rules, r)
			}
		}))
	if err != nil {
		return fmt.Errorf("list the rules: %w", err)
	}
	*s = next
	return nil
}

// Verdicts, and attributes that package unix lacks.
const (
	verdictDrop, verdictAccept = 0, 1

	hookDevices, exthdrSource = 4, 7
)

func parseChain(m message) *chain {
	hook := parse(m[unix.NFTA_CHAIN_HOOK])
	c := &chain{
		base: m.has(unix.NFTA_CHAIN_HOOK), hook: hook.number(unix.NFTA_HOOK_HOOKNUM), priority: int32(hook.number(unix.NFTA_HOOK_PRIORITY)),
		kind: m.text(unix.NFTA_CHAIN_TYPE), drops: m.has(unix.NFTA_CHAIN_POLICY) && m.number(unix.NFTA_CHAIN_POLICY) == verdictDrop,
	}
	if hook.has(unix.NFTA_HOOK_DEV) {
		c.devices = []string{hook.text(unix.NFTA_HOOK_DEV)}
	}
	for _, name := range kernel.Attributes(hook[hookDevices]) {
		c.devices = append(c.devices, unix.ByteSliceToString(name))
	}
	return c
}

// passive has the expressions that change nothing, unless they have this attribute.
var passive = map[string]uint16{
	"meta": unix.NFTA_META_SREG, "payload": unix.NFTA_PAYLOAD_SREG, "ct": unix.NFTA_CT_SREG, "exthdr": exthdrSource, "lookup": unix.NFTA_LOOKUP_DREG,
	"cmp": 0, "range": 0, "bitwise": 0, "byteorder": 0, "fib": 0, "rt": 0, "match": 0, "limit": 0, "counter": 0, "immediate": 0, "flow_offload": 0,
}

func parseExpressions(b []byte) (r rule) {
	var loaded message // the meta expression just before
	for _, element := range kernel.Attributes(b) {
		e := parse(element)
		name, data := e.text(unix.NFTA_EXPR_NAME), parse(e[unix.NFTA_EXPR_DATA])
		if writes, known := passive[name]; !known || data.has(writes) {
			r.acts = true
		}
		verdict := parse(parse(data[unix.NFTA_IMMEDIATE_DATA])[unix.NFTA_DATA_VERDICT])
		switch op := data.number(unix.NFTA_CMP_OP); {
		case name == "cmp" && loaded != nil && loaded.number(unix.NFTA_META_DREG) == data.number(unix.NFTA_CMP_SREG) && op <= unix.NFT_CMP_NEQ:
			r.tests = append(r.tests, interfaceTest{loaded.number(unix.NFTA_META_KEY), parse(data[unix.NFTA_CMP_DATA])[unix.NFTA_DATA_VALUE], op == unix.NFT_CMP_NEQ})
		case name == "immediate" && verdict.has(unix.NFTA_VERDICT_CODE):
			code := int32(verdict.number(unix.NFTA_VERDICT_CODE))
			r.acts, r.target = r.acts || code >= 0 && code != verdictAccept, verdict.text(unix.NFTA_VERDICT_CHAIN)
		}
		if loaded = nil; name == "meta" && !r.acts { // a test after an action does not limit that
			loaded = data
		}
	}
	return r
}
