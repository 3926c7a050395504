package audit

import (
	"encoding/binary"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"
)

// This turns the matches and targets of iptables into the steps of a trial, and so the tables of iptables-legacy too.

// The matches whose answer is the same for all packets of a stream, and those that only look at each packet.
var (
	steadyMatches  = []string{"addrtype", "devgroup", "helper", "iprange", "mark", "physdev", "pkttype", "policy", "rpfilter"}
	varyingMatches = []string{"connlabel", "connmark", "dscp", "ecn", "hl", "length", "mac", "set", "tcpmss", "time", "tos", "ttl"}
	// These need another protocol, or an extension header.
	foreignMatches = []string{"ah", "dccp", "dst", "esp", "frag", "hbh", "icmp", "icmp6", "mh", "rt", "sctp"}
)

// matchStep takes the match's structure from linux/netfilter/xt_*.h.
func matchStep(name string, revision uint8, info []byte) step {
	info = append(slices.Clone(info), make([]byte, 160)...)
	answers := func(a answer) step { return func(t *trial) { t.test(a) } }
	switch {
	case name == "comment":
		return answers(always)
	case name == "state":
		return func(t *trial) { t.test(t.hasState(info[0])) }
	case name == "conntrack" && revision >= 1:
		return conntrackStep(info)
	case name == "tcp":
		return tcpStep(info)
	case name == "udp":
		return func(t *trial) { t.test(t.hasPorts(info, info[8])) }
	case name == "multiport" && revision == 1:
		return multiportStep(info)
	case slices.Contains(steadyMatches, name):
		return answers(alike)
	case slices.Contains(varyingMatches, name):
		return answers(varies)
	case slices.Contains(foreignMatches, name):
		return answers(never)
	}
	return act
}

func targetStep(name string) step {
	if name == "REJECT" {
		return obey(verdict{kind: drops})
	}
	return act
}

func (t *trial) hasState(states uint8) answer {
	const translated = 1<<6 | 1<<7
	if !t.isTracked() || states&stateEstablished == 0 && states&translated != 0 {
		return alike
	}
	return answerOf(states&stateEstablished != 0)
}

func conntrackStep(info []byte) step {
	const flagsAt, invertedAt, statesAt = 146, 148, 150
	const byState, byExpiry, stateAlias = 1, 1 << 7, 1 << 13
	flags := binary.NativeEndian.Uint16(info[flagsAt:])
	return func(t *trial) {
		if flags&byState != 0 {
			t.test(t.hasState(info[statesAt]).inverted(info[invertedAt]&byState != 0))
		}
		if flags&byExpiry != 0 {
			t.test(varies)
		} else if flags&^(byState|stateAlias) != 0 {
			t.test(alike)
		}
	}
}

// portWithin takes two ports in the host's byte order.
func portWithin(port field, low, high []byte) answer {
	first, last := binary.NativeEndian.Uint16(low), binary.NativeEndian.Uint16(high)
	if first == 0 && last == 0xffff {
		return always
	}
	return port.within(binary.BigEndian.AppendUint16(nil, first), binary.BigEndian.AppendUint16(nil, last))
}

// hasPorts tests the two ranges with which the matches of TCP and UDP start.
func (t *trial) hasPorts(info []byte, inverted uint8) answer {
	ends := t.ends()
	return max(portWithin(portOf(ends.Source), info, info[2:]).inverted(inverted&1 != 0),
		portWithin(portOf(ends.Destination), info[4:], info[6:]).inverted(inverted&2 != 0))
}

func tcpStep(info []byte) step {
	const invertsFlags = 4
	option, mask, wanted, inverted := info[8], info[9:10], info[10:11], info[11]
	return func(t *trial) {
		t.test(t.hasPorts(info, inverted))
		t.test(field{tcpFlags}.masked(mask, nil).equals(wanted).inverted(inverted&invertsFlags != 0))
		if option != 0 {
			t.test(varies)
		}
	}
}

func multiportStep(info []byte) step {
	const bySource, byDestination, most = 0, 1, 15
	side, count, ports, ranges, inverted := info[0], int(min(info[1], most)), info[2:], info[2+2*most:], info[2+3*most] != 0
	return func(t *trial) {
		ends, best := t.ends(), never
		for i := 0; i < count; i++ {
			low := ports[2*i:]
			if ranges[i] != 0 {
				i++
			}
			if side != byDestination {
				best = min(best, portWithin(portOf(ends.Source), low, ports[2*i:]))
			}
			if side != bySource {
				best = min(best, portWithin(portOf(ends.Destination), low, ports[2*i:]))
			}
		}
		t.test(best.inverted(inverted))
	}
}

var (
	legacyPriorities = map[string]int32{"raw": -300, "mangle": -150, "filter": 0, "security": 50}
	hookNames        = [...]string{"PREROUTING", "INPUT", "FORWARD", "OUTPUT", "POSTROUTING"}
)

// The parts of a match or a target, and the verdicts of the standard target that are no jump.
const (
	extensionName, extensionRevision, extensionData = 2, 31, 32

	legacyDrop, legacyAccept, legacyReturn = -1, -2, -5
)

// entries returns the table's chains that established transit traffic passes.
func (l *legacyTable) entries() (entries []entry) {
	if l.name == "nat" {
		return nil
	}
	routines := map[uint32]*routine{}
	routineAt := func(at uint32) *routine {
		if routines[at] == nil {
			routines[at] = &routine{}
		}
		return routines[at]
	}
	current, chain := &routine{}, ""
	for at, rule := range l.rules() {
		for hook, start := range l.entry {
			if start == at && l.hooks&(1<<hook) != 0 {
				current, chain = routineAt(at), hookNames[hook]
			}
		}
		// The name of a user's chain stands before it, as the target of a rule.
		if target := l.targetOf(rule); unix.ByteSliceToString(target[extensionName:]) == "ERROR" {
			current, chain = routineAt(at+uint32(len(rule))), unix.ByteSliceToString(target[extensionData:])
			continue
		}
		name := fmt.Sprintf("rule %d of the chain %s in %stables-legacy's table %s", len(current.rules)+1, chain, l.family.name, l.name)
		current.rules = append(current.rules, program{name, l.steps(rule, at+uint32(len(rule)), routineAt)})
	}
	for _, hook := range transitHooks {
		if l.hooks&(1<<hook) != 0 {
			entries = append(entries, entry{routineAt(l.entry[hook]), l.family.number, hook, legacyPriorities[l.name], !l.acceptsByPolicy(hook)})
		}
	}
	return entries
}

// steps takes a struct ipt_entry or ip6t_entry, and where the next one is.
func (l *legacyTable) steps(rule []byte, next uint32, routineAt func(uint32) *routine) []step {
	steps, target := []step{l.family.headerStep(rule)}, l.targetOf(rule)
	for matches := rule[l.family.matchesAt : len(rule)-len(target)]; len(matches) >= extensionData; {
		size := max(binary.NativeEndian.Uint16(matches), extensionData)
		name := unix.ByteSliceToString(matches[extensionName:extensionRevision])
		steps = append(steps, matchStep(name, matches[extensionRevision], matches[extensionData:size]))
		matches = matches[size:]
	}
	if name := unix.ByteSliceToString(target[extensionName:extensionRevision]); name != "" {
		return append(steps, targetStep(name))
	}
	switch code := int32(binary.NativeEndian.Uint32(target[extensionData:])); {
	case code == legacyDrop:
		return append(steps, obey(verdict{kind: drops}))
	case code == legacyAccept:
		return append(steps, obey(verdict{kind: accepts}))
	case code == legacyReturn:
		return append(steps, obey(verdict{kind: returns}))
	case code < 0:
		return append(steps, act)
	case uint32(code) == next: // it only counts
		return steps
	case rule[l.family.flagsAt]&l.family.goesTo != 0:
		return append(steps, obey(verdict{goesTo, routineAt(uint32(code))}))
	default:
		return append(steps, obey(verdict{jumps, routineAt(uint32(code))}))
	}
}

// headerStep tests what every rule starts with: two addresses and their masks, two interfaces and theirs, and a protocol.
func (f *legacyFamily) headerStep(rule []byte) step {
	const notIn, notOut, notSource, notDestination, notFragment, notProtocol = 1, 2, 8, 0x10, 0x20, 0x40
	addresses := slices.Collect(slices.Chunk(rule[:4*f.addressLength], f.addressLength))
	names := slices.Collect(slices.Chunk(rule[4*f.addressLength:][:4*unix.IFNAMSIZ], unix.IFNAMSIZ))
	protocol, inverted := rule[4*f.addressLength+4*unix.IFNAMSIZ], rule[f.flagsAt+1]
	wantsFragment := f.number == unix.NFPROTO_IPV4 && rule[f.flagsAt]&1 != 0
	return func(t *trial) {
		test := func(have field, want, mask []byte, not uint8) {
			masked, _ := known(want...).masked(mask, nil).exact()
			t.test(have.masked(mask, nil).equals(masked).inverted(inverted&not != 0))
		}
		ends := t.ends()
		test(t.address(ends.Source), addresses[0], addresses[2], notSource)
		test(t.address(ends.Destination), addresses[1], addresses[3], notDestination)
		test(t.In.name(), names[0], names[2], notIn)
		test(t.out().name(), names[1], names[3], notOut)
		if protocol != 0 {
			t.test(answerOf(protocol == t.Protocol).inverted(inverted&notProtocol != 0))
		}
		if wantsFragment {
			t.test(never.inverted(inverted&notFragment != 0))
		}
	}
}
