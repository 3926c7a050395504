package wire

import (
	"fmt"
	"net/netip"
	"slices"
)

// Update is a decoded UPDATE. Its lists point into the message.
type Update struct {
	// Withdrawn and Reached have the message's own fields first, and then the multiprotocol attributes.
	Withdrawn, Reached [2]List
	// Attrs belong to Reached, and differ in their next hops.
	Attrs [2]Attrs
	// EndOfRIB marks the end of the first table of Family (RFC 4724).
	EndOfRIB bool
	Family   Family
	// Fault is an error that RFC 7606 lets the session survive. With Withdraw, Reached
	// is to be withdrawn. Without, something was only left out.
	Fault    *Notification
	Withdraw bool
}

// Decoder reads the UPDATEs of one session.
type Decoder struct {
	Format
	// Families are those agreed on. The routes of others are left out.
	Families [Families]bool
	// External is a neighbour outside our AS and confederation, and Member one in another AS of that.
	External, Member bool

	found []rawAttribute
	list  []byte
	set   []byte
}

type rawAttribute struct {
	flags uint8
	code  Code
	value []byte
}

// fault describes an error in the attribute. The data is the attribute itself (RFC 4271, 6.3).
func (a rawAttribute) fault(cause Cause) *Notification {
	detail := fmt.Sprintf("attribute %d, with flags %#x and %d bytes", a.code, a.flags, len(a.value))
	return &Notification{cause, string(appendAttribute(nil, a.flags, a.code, a.value)), detail}
}

func (u *Update) discard(fault *Notification) {
	if u.Fault == nil {
		u.Fault = fault
	}
}

func (u *Update) withdraw(fault *Notification) {
	if !u.Withdraw {
		u.Fault, u.Withdraw = fault, true
	}
}

// Decode reads the body of an UPDATE. What it returns is to end the session.
func (d *Decoder) Decode(body []byte, u *Update) *Notification {
	*u = Update{}
	withdrawn, rest, ok := cutField(body)
	attributes, reached, alsoOK := cutField(rest)
	if !ok || !alsoOK {
		return &Notification{Cause: MalformedList, Detail: "its parts are longer than the message"}
	}
	u.Withdrawn[0], u.Reached[0] = d.listOf(IPv4, withdrawn), d.listOf(IPv4, reached)
	if !u.Withdrawn[0].valid() || !u.Reached[0].valid() {
		return &Notification{Cause: BadNetwork}
	}
	if fatal := d.scan(attributes, u); fatal != nil {
		return fatal
	}
	u.EndOfRIB = len(body) == 4 && d.Families[IPv4]
	var hop []byte
	reach, hasReach := d.find(mpReach)
	if hasReach {
		if hop, ok = d.readReach(reach, u); !ok {
			return reach.fault(BadOptional)
		}
	}
	if unreach, has := d.find(mpUnreach); has {
		if !d.readUnreach(unreach, u) {
			return unreach.fault(BadOptional)
		}
		u.EndOfRIB = len(unreach.value) == 3 && len(d.found) == 1 && len(withdrawn)+len(reached) == 0 && u.Fault == nil
		u.Family = u.Withdrawn[1].Family
	}
	d.gather(u)
	if len(reached) > 0 || !u.Reached[1].Empty() {
		d.require(u, Origin, Path)
	}
	if len(reached) > 0 {
		u.Attrs[0] = d.withHop(d.plainNextHop(u))
	}
	if !u.Reached[1].Empty() {
		u.Attrs[1] = d.withHop(hop)
	}
	// Without any NLRI, there is no telling what should have been withdrawn (RFC 7606, 5.2).
	if u.Withdraw && len(reached) == 0 && !hasReach {
		return u.Fault
	}
	if !d.Families[IPv4] && len(withdrawn)+len(reached) > 0 {
		u.Withdrawn[0], u.Reached[0] = List{}, List{}
		u.discard(&Notification{Cause: BadNetwork, Detail: "the session does not have ipv4-unicast"})
	}
	return nil
}

func cutField(b []byte) (field, rest []byte, ok bool) {
	if len(b) < 2 || 2+int(be16(b)) > len(b) {
		return nil, nil, false
	}
	end := 2 + int(be16(b))
	return b[2:end], b[end:], true
}

func (d *Decoder) listOf(f Family, raw []byte) List { return List{f, d.AddPath[f], raw} }

// scan finds the attributes, and puts them in order. Of a repeated one, the first counts (RFC 7606, 3 and 4).
func (d *Decoder) scan(b []byte, u *Update) *Notification {
	var seen [256]bool
	sorted := true
	for d.found = d.found[:0]; len(b) > 0; {
		header := 2
		if b[0]&extendedLength != 0 {
			header = 3
		}
		multiprotocol := len(b) > 1 && (Code(b[1]) == mpReach || Code(b[1]) == mpUnreach)
		value, rest, ok := cutValue(b[1:], header)
		if !ok {
			fault := &Notification{Cause: MalformedList, Detail: "an attribute is longer than the list"}
			if multiprotocol {
				return fault
			}
			u.withdraw(fault)
			break
		}
		a := rawAttribute{b[0], Code(b[1]), value}
		switch {
		case !seen[a.code]:
			sorted = sorted && (len(d.found) == 0 || d.found[len(d.found)-1].code < a.code)
			d.found = append(d.found, a)
		case multiprotocol:
			return &Notification{Cause: MalformedList, Detail: fmt.Sprintf("attribute %d occurs twice", a.code)}
		case u.Fault == nil:
			u.discard(&Notification{Cause: MalformedList, Detail: fmt.Sprintf("attribute %d occurs twice", a.code)})
		}
		seen[a.code], b = true, rest
	}
	if !sorted {
		slices.SortFunc(d.found, func(a, b rawAttribute) int { return int(a.code) - int(b.code) })
	}
	return nil
}

func (d *Decoder) find(code Code) (rawAttribute, bool) {
	for _, a := range d.found {
		if a.code == code {
			return a, true
		}
	}
	return rawAttribute{}, false
}

func (a rawAttribute) rightFlags() bool { return a.flags&(Optional|Transitive) == categories[a.code] }

func (d *Decoder) require(u *Update, codes ...Code) {
	for _, code := range codes {
		if _, ok := d.find(code); !ok {
			u.withdraw(&Notification{MissingAttribute, string([]byte{byte(code)}), fmt.Sprintf("attribute %d", code)})
		}
	}
}

// familyIn reads the family of a multiprotocol attribute of at least three bytes.
func (d *Decoder) familyIn(a rawAttribute, u *Update) (Family, bool) {
	f, ok := FamilyOf(be16(a.value), a.value[2])
	if !ok || !d.Families[f] {
		detail := fmt.Sprintf("the session does not have AFI %d, SAFI %d", be16(a.value), a.value[2])
		u.discard(&Notification{Cause: BadOptional, Detail: detail})
		return 0, false
	}
	return f, true
}

// readReach follows RFC 4760 (3) and RFC 7606 (5.3, 7.11).
func (d *Decoder) readReach(a rawAttribute, u *Update) (hop []byte, ok bool) {
	if !a.rightFlags() || len(a.value) < 5 || len(a.value) < 5+int(a.value[3]) {
		return nil, false
	}
	f, agreed := d.familyIn(a, u)
	if !agreed {
		return nil, true
	}
	hop = a.value[4 : 4+int(a.value[3])]
	u.Reached[1] = d.listOf(f, a.value[5+len(hop):])
	if f.IsFlow() { // RFC 8955, 4
		return nil, u.Reached[1].valid()
	}
	return hop, u.Reached[1].valid() && (len(hop) == 16 || len(hop) == 32 || len(hop) == 4 && f == IPv4)
}

func (d *Decoder) readUnreach(a rawAttribute, u *Update) bool {
	if !a.rightFlags() || len(a.value) < 3 {
		return false
	}
	if f, agreed := d.familyIn(a, u); agreed {
		u.Withdrawn[1] = d.listOf(f, a.value[3:])
	}
	return u.Withdrawn[1].valid()
}

// plainNextHop reads NEXT_HOP, which counts only for the message's own prefixes (RFC 4760, 3).
func (d *Decoder) plainNextHop(u *Update) []byte {
	d.require(u, nextHop)
	a, ok := d.find(nextHop)
	switch {
	case !ok:
	case !a.rightFlags():
		u.withdraw(a.fault(BadFlags))
	case len(a.value) != 4:
		u.withdraw(a.fault(BadAttributeLength))
	case a.value[0] == 0 || a.value[0] >= 224:
		u.withdraw(a.fault(BadNextHop))
	default:
		return a.value
	}
	return nil
}

func (d *Decoder) withHop(hop []byte) Attrs {
	var addr, linkLocal netip.Addr
	addr, _ = netip.AddrFromSlice(hop[:min(len(hop), 16)])
	if len(hop) == 32 {
		linkLocal = netip.AddrFrom16([16]byte(hop[16:]))
	}
	if !linkLocal.IsLinkLocalUnicast() {
		linkLocal = netip.Addr{}
	} else if !addr.IsGlobalUnicast() { // an unnumbered neighbour has no global address to give
		addr, linkLocal = linkLocal, netip.Addr{}
	}
	d.set = append(appendNextHops(d.set[:0], addr, linkLocal), d.list...)
	if len(d.set) == 1 {
		return ""
	}
	return Attrs(d.set)
}

// ParseAttrs reads attributes that an operator gives, as on the wire with AS numbers of four bytes.
// The next hop is that of MP_REACH_NLRI, whose NLRI are ignored, or else NEXT_HOP. None is required.
func ParseAttrs(raw []byte) (Attrs, error) {
	var d Decoder
	var u Update
	if fatal := d.scan(raw, &u); fatal != nil {
		return "", fatal
	}
	var hop []byte
	if a, ok := d.find(mpReach); ok {
		if len(a.value) < 4 || len(a.value) < 4+int(a.value[3]) {
			return "", a.fault(BadOptional)
		}
		hop = a.value[4 : 4+int(a.value[3])]
	} else if a, ok := d.find(nextHop); ok {
		hop = a.value
	}
	if !slices.Contains([]int{0, 4, 16, 32}, len(hop)) {
		return "", &Notification{Cause: BadNextHop, Detail: fmt.Sprintf("it has %d bytes", len(hop))}
	}
	d.gather(&u)
	if u.Fault != nil {
		return "", u.Fault
	}
	return d.withHop(hop), nil
}
