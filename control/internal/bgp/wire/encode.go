package wire

import "encoding/binary"

// AppendEndOfRIB appends the mark that ends a family's first table (RFC 4724, 2).
func AppendEndOfRIB(b []byte, f Family) []byte {
	message := append(begin(b, TypeUpdate), 0, 0, 0, 0)
	if f != IPv4 {
		message[len(message)-1] = 6
		message = append(message, Optional, byte(mpUnreach), 3, 0, byte(f.AFI()), f.SAFI())
	}
	return finish(message, len(b))
}

// setLength fills in the two bytes at an offset with the length of all that follows them.
func setLength(b []byte, at int) { binary.BigEndian.PutUint16(b[at:], uint16(len(b)-at-2)) }

// appendSome appends NLRI for as long as b stays within a size, and returns the others.
func (f Format) appendSome(b []byte, size int, family Family, list []NLRI) ([]byte, []NLRI) {
	for i := range list {
		longer := AppendNLRI(b, family, list[i], f.AddPath[family])
		if len(longer) > size {
			return b, list[i:]
		}
		b = longer
	}
	return b, nil
}

// beginMultiprotocol appends an UPDATE up to the family in its first attribute, which
// is where RFC 7606 (5.1) wants that one.
func beginMultiprotocol(b []byte, code Code, f Family) []byte {
	return append(begin(b, TypeUpdate), 0, 0, 0, 0, Optional|extendedLength, byte(code), 0, 0, 0, byte(f.AFI()), f.SAFI())
}

// The offsets of the lengths in an UPDATE that has no withdrawn routes of its own.
const attributesAt, firstAttributeAt = HeaderSize + 2, HeaderSize + 6

// AppendWithdrawals appends as many UPDATEs as the list needs. It leaves out what fits in none.
func (f Format) AppendWithdrawals(b []byte, family Family, list []NLRI) []byte {
	for len(list) > 0 {
		start, before := len(b), len(list)
		if family == IPv4 {
			b, list = f.appendSome(append(begin(b, TypeUpdate), 0, 0), start+f.Limit()-2, family, list)
			setLength(b, start+HeaderSize)
			b = append(b, 0, 0)
		} else {
			b, list = f.appendSome(beginMultiprotocol(b, mpUnreach, family), start+f.Limit(), family, list)
			setLength(b, start+attributesAt)
			setLength(b, start+firstAttributeAt)
		}
		b = finish(b, start)
		if len(list) == before {
			b, list = b[:start], list[1:]
		}
	}
	return b
}

// Fits reports whether a route can be sent: in one message, and with a next hop that the neighbour can take.
func (f Format) Fits(family Family, attrs Attrs, n NLRI) bool {
	// Two-byte AS numbers can make a set longer by half, and by two attributes.
	const overhead = 128
	if 2*len(attrs)+len(n.Flow)+overhead <= f.Limit() {
		return f.takesNextHop(family, attrs)
	}
	_, unsendable := f.AppendUpdates(nil, family, attrs, []NLRI{n})
	return unsendable == 0
}

func (f Format) takesNextHop(family Family, attrs Attrs) bool {
	hop, _ := attrs.split()
	return family.IsFlow() || len(hop) == 4 || len(hop) > 4 && (family == IPv6 || f.IPv6NextHops)
}

// AppendUpdates appends as many UPDATEs as the list needs. It leaves out, and counts, what does not fit.
func (f Format) AppendUpdates(b []byte, family Family, attrs Attrs, list []NLRI) (_ []byte, unsendable int) {
	if !f.takesNextHop(family, attrs) {
		return b, len(list)
	}
	hop, _ := attrs.split()
	plain := family == IPv4 && len(hop) == 4
	var room [256]byte
	attributes := f.appendAttributes(room[:0], attrs, plain)
	switch {
	case family.IsFlow():
		hop = ""
	case family == IPv6 && len(hop) == 4:
		hop = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\xff\xff" + hop
	}
	for len(list) > 0 {
		start, before := len(b), len(list)
		if plain {
			b = append(append(begin(b, TypeUpdate), 0, 0, 0, 0), attributes...)
			setLength(b, start+attributesAt)
			b, list = f.appendSome(b, start+f.Limit(), family, list)
		} else {
			b = append(beginMultiprotocol(b, mpReach, family), byte(len(hop)))
			b = append(append(b, hop...), 0)
			b, list = f.appendSome(b, start+f.Limit()-len(attributes), family, list)
			setLength(b, start+firstAttributeAt)
			b = append(b, attributes...)
			setLength(b, start+attributesAt)
		}
		b = finish(b, start)
		if len(list) == before {
			b, list = b[:start], list[1:]
			unsendable++
		}
	}
	return b, unsendable
}

// appendAttributes appends a set in the order of its codes, with NEXT_HOP if it is plain.
func (f Format) appendAttributes(b []byte, attrs Attrs, plain bool) []byte {
	hop, _ := attrs.split()
	// What a neighbour with two-byte AS numbers cannot read goes beside (RFC 6793, 4.2.2).
	var longPath ASPath
	var longAggregator string
	insert := func(before int) {
		if plain && before > int(nextHop) {
			b, plain = appendAttribute(b, Transitive, nextHop, hop), false
		}
		if longPath != "" && before > int(as4Path) {
			b, longPath = appendAttribute(b, Optional|Transitive, as4Path, longPath), ""
		}
		if longAggregator != "" && before > int(as4Aggregator) {
			b, longAggregator = appendAttribute(b, Optional|Transitive, as4Aggregator, longAggregator), ""
		}
	}
	for it := range attrs.All() {
		insert(int(it.Code))
		switch {
		case f.TwoByteAS && it.Code == Path:
			narrow, lossy := ASPath(it.Value).narrow()
			if lossy {
				longPath = ASPath(it.Value).WithoutConfed()
			}
			it.Value = string(narrow)
		case f.TwoByteAS && it.Code == Aggregator:
			as := be32(it.Value)
			if as > 0xffff {
				longAggregator = it.Value
			}
			it.Value = string(binary.BigEndian.AppendUint16(nil, narrowAS(as))) + it.Value[4:]
		}
		b = it.Append(b)
	}
	insert(256)
	return b
}
