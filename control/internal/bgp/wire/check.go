package wire

import (
	"encoding/binary"
	"slices"
)

// gather checks each attribute as RFC 7606 (7) says, and writes those that stay to d.list.
func (d *Decoder) gather(u *Update) {
	d.list = d.list[:0]
	for _, a := range d.found {
		switch a.code {
		case nextHop, mpReach, mpUnreach, as4Path, as4Aggregator:
			continue
		case LocalPref, OriginatorID, ClusterList, AIGP:
			if d.External { // they mean nothing outside an AS
				continue
			}
		}
		cause := d.check(a)
		switch {
		case cause == 0:
			d.keep(a, u)
		case a.code == AIGP, cause != BadFlags && (a.code == AtomicAggregate || a.code == Aggregator):
			u.discard(a.fault(cause))
		case !u.Withdraw:
			u.withdraw(a.fault(cause))
		}
	}
}

func (d *Decoder) width() int {
	if d.TwoByteAS {
		return 2
	}
	return 4
}

// check returns what is wrong with an attribute, or 0.
func (d *Decoder) check(a rawAttribute) Cause {
	size, fits := len(a.value), true
	multipleOf := func(n int) bool { return size > 0 && size%n == 0 }
	if categories[a.code] == 0 {
		if a.flags&Optional == 0 {
			return UnknownWellKnown
		}
		return 0
	} else if !a.rightFlags() {
		return BadFlags
	}
	switch a.code {
	case Origin:
		if fits = size == 1; fits && a.value[0] > 2 {
			return BadOrigin
		}
	case Path:
		if !validPath(a.value, d.width()) {
			return MalformedPath
		}
	case MED, LocalPref, OriginatorID, OnlyToCustomer:
		fits = size == 4
	case AtomicAggregate:
		fits = size == 0
	case Aggregator:
		if fits = size == d.width()+4; fits && slices.Max(a.value[:d.width()]) == 0 { // RFC 7607
			return BadOptional
		}
	case Communities, ClusterList:
		fits = multipleOf(4)
	case ExtendedCommunities:
		fits = multipleOf(8)
	case LargeCommunities:
		fits = multipleOf(12)
	case IPv6Communities:
		fits = multipleOf(20)
	case AIGP:
		fits = validAIGP(a.value)
	}
	if !fits {
		return BadAttributeLength
	}
	return 0
}

// validAIGP follows RFC 7311, 3.
func validAIGP(b []byte) bool {
	const metric, metricSize = 1, 11
	for len(b) >= 3 {
		size := int(be16(b[1:]))
		if size < 3 || size > len(b) || b[0] == metric && size != metricSize {
			return false
		}
		b = b[size:]
	}
	return len(b) == 0
}

// keep writes a sound attribute in the form that Attrs has.
func (d *Decoder) keep(a rawAttribute, u *Update) {
	switch a.code {
	case Path:
		if d.TwoByteAS {
			a.value = []byte(d.restorePath(a, u))
		}
		// RFC 5065, 5
		if d.External && hasConfed(a.value) || d.Member && (len(a.value) == 0 || a.value[0] != ConfedSequence) ||
			len(a.value) > maxValue {
			u.withdraw(&Notification{Cause: MalformedPath, Detail: "it does not suit the neighbour's place in or outside a confederation"})
			return
		}
	case Aggregator:
		if d.TwoByteAS {
			a.value = d.restoreAggregator(a, u)
		}
	case LargeCommunities:
		a.value = distinctLarge(a.value)
	}
	if a.flags&(Optional|Transitive) != Optional|Transitive {
		a.flags &^= Partial
	}
	d.list = appendAttribute(d.list, a.flags, a.code, a.value)
}

func hasConfed(path []byte) bool {
	for ; len(path) > 0; path = path[2+4*int(path[1]):] {
		if path[0] >= ConfedSequence {
			return true
		}
	}
	return false
}

// restorePath follows RFC 6793, 4.2.3 and 6.
func (d *Decoder) restorePath(a rawAttribute, u *Update) ASPath {
	path := widen(a.value)
	long, ok := d.find(as4Path)
	if !ok {
		return path
	}
	if !long.rightFlags() || len(long.value) == 0 || !validPath(long.value, 4) {
		u.discard(long.fault(BadOptional))
		return path
	}
	// An old router has aggregated the route, and knew nothing of AS4_PATH.
	_, hasLong := d.find(as4Aggregator)
	if short, _ := d.find(Aggregator); hasLong && len(short.value) == 6 && be16(short.value) != ASTrans {
		return path
	}
	return path.merge(ASPath(long.value).WithoutConfed())
}

func (d *Decoder) restoreAggregator(a rawAttribute, u *Update) []byte {
	long, ok := d.find(as4Aggregator)
	if ok && (!long.rightFlags() || len(long.value) != 8 || be32(long.value) == 0) {
		u.discard(long.fault(BadOptional))
	} else if ok && binary.BigEndian.Uint16(a.value) == ASTrans {
		return long.value
	}
	return append([]byte{0, 0}, a.value...)
}

// distinctLarge removes repeated large communities (RFC 8092, 3).
func distinctLarge(value []byte) []byte {
	ascending := true
	for i := 12; i < len(value) && ascending; i += 12 {
		ascending = string(value[i-12:i]) < string(value[i:i+12])
	}
	if ascending {
		return value
	}
	seen := make(map[[12]byte]bool, len(value)/12)
	kept := make([]byte, 0, len(value))
	for c := range slices.Chunk(value, 12) {
		if !seen[[12]byte(c)] {
			seen[[12]byte(c)] = true
			kept = append(kept, c...)
		}
	}
	return kept
}

// PassedOn returns what another speaker may be sent of a learned set. Unknown attributes
// are left out, unless they are transitive: those are marked as partial (RFC 4271, 5).
func (a Attrs) PassedOn() Attrs {
	unchanged := true
	for it := range a.All() {
		unchanged = unchanged && it.Known()
	}
	if unchanged {
		return a
	}
	hop, _ := a.split()
	b := append(append(make([]byte, 0, 256), byte(len(hop))), hop...)
	for it := range a.All() {
		if it.Known() {
			b = it.Append(b)
		} else if it.Flags&Transitive != 0 {
			b = appendAttribute(b, it.Flags|Partial, it.Code, it.Value)
		}
	}
	return Attrs(b)
}
