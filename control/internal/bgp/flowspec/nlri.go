// Package flowspec turns BGP's flow specifications (RFC 8955, RFC 8956) into a filter's rules.
package flowspec

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"carom/internal/traffic/filter"
)

// The types of components.
const (
	destination = 1 + iota
	source
	protocol
	eitherPort
	destinationPort
	sourcePort
	icmpType
	icmpCode
	tcpFlags
	length
	dscp
	fragment
	flowLabel
)

var names = []string{"", "destination", "source", "protocol", "port", "destination_port", "source_port", "icmp_type", "icmp_code", "tcp_flags", "length", "dscp", "fragment", "flow_label"}

// The bits of an operator.
const (
	opEnd, opAnd                = 0x80, 0x40
	opLess, opGreater, opEquals = 4, 2, 1
	opNot, opAll                = 2, 1
)

type component struct {
	kind uint8
	// raw is its value as on the wire.
	raw    []byte
	prefix netip.Prefix
	offset int
	terms  []term
}

type term struct {
	op    uint8
	value uint64
}

// Spec is what a route matches.
type Spec struct {
	components []component
	is6        bool
	// Text says it in words.
	Text string
	// matches are wider than the route if flaw is set.
	matches []filter.Match
	flaw    error
}

var errCutShort = errors.New("it is cut short")

// Parse reads the components of an NLRI, without its length.
func Parse(nlri []byte, is6 bool) *Spec {
	s := &Spec{is6: is6}
	for last := uint8(0); len(nlri) > 0 && s.flaw == nil; {
		c, size := component{kind: nlri[0]}, 0
		switch nlri = nlri[1:]; {
		case c.kind <= last:
			s.flaw = errors.New("its components are out of order")
		case c.kind > flowLabel || c.kind == flowLabel && !is6:
			s.flaw = fmt.Errorf("it has a component of the unknown type %d", c.kind)
		case c.kind <= source:
			size, s.flaw = c.readPrefix(nlri, is6)
		default:
			size, s.flaw = c.readTerms(nlri)
		}
		if s.flaw == nil {
			c.raw, nlri, last = nlri[:size], nlri[size:], c.kind
			s.components = append(s.components, c)
		}
	}
	if len(s.components) == 0 && s.flaw == nil {
		s.flaw = errors.New("it has no component")
	}
	s.translate()
	return s
}

func (c *component) readPrefix(data []byte, is6 bool) (size int, err error) {
	address, header := make([]byte, 4), 1
	if is6 {
		address, header = make([]byte, 16), 2
	}
	if len(data) < header {
		return 0, errCutShort
	} else if is6 {
		c.offset = int(data[1])
	}
	bits := int(data[0])
	if size = header + (bits-c.offset+7)/8; bits > 8*len(address) || c.offset > 0 && c.offset >= bits {
		return 0, errors.New("a prefix has an impossible length")
	} else if len(data) < size {
		return 0, errCutShort
	}
	for i := range bits - c.offset {
		address[(c.offset+i)/8] |= data[header+i/8] >> (7 - i%8) & 1 << (7 - (c.offset+i)%8)
	}
	addr, _ := netip.AddrFromSlice(address)
	c.prefix = netip.PrefixFrom(addr, bits)
	return size, nil
}

func (c *component) readTerms(data []byte) (size int, err error) {
	for size < len(data) {
		t := term{op: data[size]}
		end := size + 1 + 1<<(t.op>>4&3)
		if end > len(data) {
			break
		}
		for _, b := range data[size+1 : end] {
			t.value = t.value<<8 | uint64(b)
		}
		if c.terms, size = append(c.terms, t), end; t.op&opEnd != 0 {
			return size, nil
		}
	}
	return 0, errCutShort
}

// Destination returns the prefix that validation is about, if there is one.
func (s *Spec) Destination() netip.Prefix {
	if len(s.components) == 0 || s.components[0].kind != destination || s.components[0].offset != 0 {
		return netip.Prefix{}
	}
	return s.components[0].prefix
}

// compare puts the one that takes precedence first (RFC 8955 5.1, RFC 8956 4).
func compare(a, b *Spec) int {
	if a.is6 != b.is6 {
		return cmp.Compare(a.Text, b.Text)
	}
	for i := range min(len(a.components), len(b.components)) {
		x, y := &a.components[i], &b.components[i]
		order := cmp.Or(cmp.Compare(x.kind, y.kind), cmp.Compare(x.offset, y.offset))
		if common := min(len(x.raw), len(y.raw)); x.kind > source {
			order = cmp.Or(order, bytes.Compare(x.raw[:common], y.raw[:common]), len(y.raw)-len(x.raw))
		} else if x.prefix.Overlaps(y.prefix) {
			order = cmp.Or(order, y.prefix.Bits()-x.prefix.Bits())
		} else {
			order = cmp.Or(order, x.prefix.Addr().Compare(y.prefix.Addr()))
		}
		if order != 0 {
			return order
		}
	}
	return len(b.components) - len(a.components)
}

// holds evaluates the terms, in which "and" binds tighter than "or".
func (c *component) holds(test func(term) bool) bool {
	all := true
	for i, t := range c.terms {
		if i > 0 && t.op&opAnd == 0 {
			if all {
				break
			}
			all = true
		}
		all = all && test(t)
	}
	return all
}

func (c *component) hasNumber(n uint64) bool {
	return c.holds(func(t term) bool {
		return t.op&opLess != 0 && n < t.value || t.op&opGreater != 0 && n > t.value || t.op&opEquals != 0 && n == t.value
	})
}

// hasBits ignores the bits outside a mask.
func (c *component) hasBits(n, mask uint64) bool {
	return c.holds(func(t term) bool {
		if t.op&opAll != 0 {
			return (n&t.value == t.value&mask) != (t.op&opNot != 0)
		}
		return (n&t.value != 0) != (t.op&opNot != 0)
	})
}

// ranges returns the numbers up to a limit that the terms take, less some others.
func (c *component) ranges(limit uint64, without ...uint64) []filter.Range {
	edges := []uint64{0, limit + 1}
	for _, t := range c.terms {
		edges = append(edges, min(t.value, limit), min(t.value, limit)+1)
	}
	for _, n := range without {
		edges = append(edges, n, n+1)
	}
	slices.Sort(edges)
	edges = slices.Compact(edges)
	list := []filter.Range{}
	for i, first := range edges[:len(edges)-1] {
		if n, last := len(list), uint16(edges[i+1]-1); !c.hasNumber(first) || slices.Contains(without, first) {
			continue
		} else if n > 0 && uint64(list[n-1].Last)+1 == first {
			list[n-1].Last = last
		} else {
			list = append(list, filter.Range{First: uint16(first), Last: last})
		}
	}
	return list
}

func (c *component) String() string {
	if c.kind <= source && c.offset != 0 {
		return fmt.Sprintf("%s %s offset %d", names[c.kind], c.prefix, c.offset)
	} else if c.kind <= source {
		return names[c.kind] + " " + c.prefix.String()
	}
	var text strings.Builder
	text.WriteString(names[c.kind])
	for i, t := range c.terms {
		joint := " "
		if i > 0 && t.op&opAnd != 0 {
			joint = "&"
		}
		if c.kind == tcpFlags || c.kind == fragment {
			fmt.Fprintf(&text, "%s%s%#x", joint, []string{"any:", "all:", "none:", "not-all:"}[t.op&3], t.value)
		} else {
			fmt.Fprintf(&text, "%s%s%d", joint, []string{"false:", "", ">", ">=", "<", "<=", "!=", "true:"}[t.op&7], t.value)
		}
	}
	return text.String()
}
