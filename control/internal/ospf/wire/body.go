package wire

// The bodies of RFC 2328 A.4. The methods that decode them need an LSA of the
// right type that has passed Check. Metrics for a TOS other than 0 are skipped.

// Flags of a router-LSA.
const (
	FlagBorder   = 0x01
	FlagExternal = 0x02
)

// LinkType is the kind of a link in a router-LSA.
type LinkType uint8

// The link types.
const (
	LinkPointToPoint LinkType = 1
	LinkTransit      LinkType = 2
	LinkStub         LinkType = 3
	LinkVirtual      LinkType = 4
)

// Link is one link of a router-LSA.
type Link struct {
	ID, Data ID
	Type     LinkType
	Cost     uint16
}

// RouterBody is the content of a router-LSA.
type RouterBody struct {
	Flags uint8
	Links []Link
}

// walkLinks visits each link and reports whether they fill the body exactly.
func walkLinks(body []byte, visit func(link []byte)) bool {
	if len(body) < 4 {
		return false
	}
	rest := body[4:]
	for range be.Uint16(body[2:]) {
		if len(rest) < 12 || len(rest) < 12+4*int(rest[9]) {
			return false
		}
		visit(rest)
		rest = rest[12+4*int(rest[9]):]
	}
	return len(rest) == 0
}

// RouterBody decodes a router-LSA.
func (l LSA) RouterBody() RouterBody {
	r := RouterBody{Flags: l.Body[0], Links: make([]Link, 0, len(l.Body)/12)}
	walkLinks(l.Body, func(b []byte) {
		r.Links = append(r.Links, Link{idAt(b), idAt(b[4:]), LinkType(b[8]), be.Uint16(b[10:])})
	})
	return r
}

// Encode returns the body's bytes.
func (r RouterBody) Encode() []byte {
	b := be.AppendUint16(append(make([]byte, 0, 4+12*len(r.Links)), r.Flags, 0), uint16(len(r.Links)))
	for _, l := range r.Links {
		b = be.AppendUint16(append(appendIDs(b, l.ID, l.Data), byte(l.Type), 0), l.Cost)
	}
	return b
}

// NetworkBody is the content of a network-LSA.
type NetworkBody struct {
	Mask    ID
	Routers []ID
}

// NetworkBody decodes a network-LSA.
func (l LSA) NetworkBody() NetworkBody { return NetworkBody{idAt(l.Body), parseIDs(l.Body[4:])} }

// Encode returns the body's bytes.
func (n NetworkBody) Encode() []byte { return appendIDs(appendIDs(nil, n.Mask), n.Routers...) }

// SummaryBody is the content of both kinds of summary-LSA.
type SummaryBody struct {
	Mask   ID
	Metric uint32
}

// SummaryBody decodes a summary-LSA.
func (l LSA) SummaryBody() SummaryBody {
	return SummaryBody{idAt(l.Body), be.Uint32(l.Body[4:]) & Infinity}
}

// Encode returns the body's bytes.
func (s SummaryBody) Encode() []byte { return appendIDs(nil, s.Mask, ID(s.Metric)) }

// ExternalBody is the content of an AS-external-LSA or an NSSA-LSA.
type ExternalBody struct {
	Mask    ID
	Type2   bool
	Metric  uint32
	Forward ID
	Tag     uint32
}

// ExternalBody decodes an AS-external-LSA.
func (l LSA) ExternalBody() ExternalBody {
	b := l.Body
	return ExternalBody{idAt(b), b[4]&0x80 != 0, be.Uint32(b[4:]) & Infinity, idAt(b[8:]), be.Uint32(b[12:])}
}

// Encode returns the body's bytes.
func (e ExternalBody) Encode() []byte {
	metric := ID(e.Metric)
	if e.Type2 {
		metric |= 1 << 31
	}
	return appendIDs(nil, e.Mask, metric, e.Forward, ID(e.Tag))
}
