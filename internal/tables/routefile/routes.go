package routefile

import (
	"fmt"
	"iter"
	"net/netip"
	"slices"
	"strings"
)

// Kind is what a route does with packets.
type Kind uint8

// The kinds, named as `ip route` names them.
const (
	Unicast Kind = iota
	Blackhole
	Unreachable
	Prohibit
	// Throw ends the search with no route, as it does in Linux when no further table has one.
	Throw
)

var kindNames = []string{"unicast", "blackhole", "unreachable", "prohibit", "throw"}

func (k Kind) String() string { return kindNames[k] }

// ParseKind recognises the name of a kind.
func ParseKind(word string) (Kind, bool) {
	i := slices.IndexFunc(kindNames, func(name string) bool { return strings.EqualFold(name, word) })
	return Kind(max(i, 0)), i >= 0
}

// MaxNextHops bounds the next hops of one route.
const MaxNextHops = 128

// NextHop is a gateway, an interface, or a link-local gateway on an interface.
type NextHop struct {
	Addr      netip.Addr
	Interface string
	// Weight is its share of the flows; 0 means 1.
	Weight uint16
}

func (n NextHop) String() string {
	switch {
	case !n.Addr.IsValid():
		return n.Interface
	case n.Interface != "":
		return n.Addr.String() + "%" + n.Interface
	}
	return n.Addr.String()
}

// ParseNextHop reads a gateway address, which if link-local may have a zone.
func ParseNextHop(text string) (NextHop, error) {
	addr, err := netip.ParseAddr(strings.TrimSpace(text))
	if err != nil {
		return NextHop{}, fmt.Errorf("next hop %q is not an address such as 198.18.1.2 or 2001:db8::2", clip(text))
	}
	if addr.IsUnspecified() || addr.IsMulticast() {
		return NextHop{}, fmt.Errorf("next hop %s is not a host: give a neighbour's address", addr)
	}
	return NextHop{Addr: addr.WithZone("").Unmap(), Interface: addr.Zone()}, nil
}

// Target is where a route leads. Routes that agree share one.
type Target struct {
	Kind     Kind
	NextHops []NextHop
}

// String gives the next hops with commas between, or the kind.
func (t *Target) String() string {
	if t.Kind != Unicast {
		return t.Kind.String()
	}
	names := make([]string, len(t.NextHops))
	for i, n := range t.NextHops {
		names[i] = n.String()
	}
	return strings.Join(names, ",")
}

// Routes is the content of a route file, compact and in order.
type Routes struct {
	// Warnings name what was read in a way that its author may not have meant.
	Warnings []string

	chunks  [][]record
	targets []*Target // 0 is nil, a withdrawal
	byText  map[string]uint32
	n       int
	pending int // prefixes of updates, which are added at the end
}

type record struct {
	addr   [16]byte
	target uint32
	bits   uint8
	is4    bool
}

// Len returns the number of announcements and withdrawals.
func (r *Routes) Len() int { return r.n }

// All yields each prefix with its target, or nil for a withdrawal. The last
// word on a prefix wins.
func (r *Routes) All() iter.Seq2[netip.Prefix, *Target] {
	return func(yield func(netip.Prefix, *Target) bool) {
		for _, chunk := range r.chunks {
			for _, rec := range chunk {
				addr := netip.AddrFrom16(rec.addr)
				if rec.is4 {
					addr = addr.Unmap()
				}
				if !yield(netip.PrefixFrom(addr, int(rec.bits)), r.targets[rec.target]) {
					return
				}
			}
		}
	}
}

// withdrawn is the target id of a withdrawal.
const withdrawn = 0

func newRoutes() *Routes { return &Routes{targets: []*Target{nil}, byText: map[string]uint32{}} }

func (r *Routes) add(prefix netip.Prefix, target uint32) error {
	const chunkSize = 1 << 14
	if r.n >= MaxRecords {
		return fmt.Errorf("more than the limit of %d routes in one file", MaxRecords)
	}
	if r.n%chunkSize == 0 {
		r.chunks = append(r.chunks, make([]record, 0, min(chunkSize, 64+r.n)))
	}
	last := &r.chunks[len(r.chunks)-1]
	*last = append(*last, record{prefix.Addr().As16(), target, uint8(prefix.Bits()), prefix.Addr().Is4()})
	r.n++
	return nil
}

// intern returns the id of a target.
func (r *Routes) intern(t Target) (uint32, error) {
	if len(t.NextHops) > MaxNextHops {
		return 0, fmt.Errorf("%d next hops are more than the limit of %d", len(t.NextHops), MaxNextHops)
	}
	var unique []NextHop
	for _, n := range t.NextHops {
		if !slices.Contains(unique, n) {
			unique = append(unique, n)
		}
	}
	t.NextHops = unique
	key := t.String()
	for _, n := range unique {
		key += string(rune(n.Weight))
	}
	id, ok := r.byText[key]
	if !ok {
		if len(r.targets) > MaxTargets {
			return 0, fmt.Errorf("more than the limit of %d different sets of next hops", MaxTargets)
		}
		id = uint32(len(r.targets))
		r.targets, r.byText[key] = append(r.targets, &t), id
	}
	return id, nil
}

// clip shortens text that an error repeats.
func clip(text string) string {
	if len(text) > 60 {
		return text[:60] + "..."
	}
	return text
}
