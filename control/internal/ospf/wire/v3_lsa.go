package wire

import (
	"net/netip"
	"slices"
)

// The LSAs of RFC 5340 A.4.

var v3Codes = [...]uint16{
	TypeRouter: 0x2001, TypeNetwork: 0x2002, TypeSummary: 0x2003, TypeASBRSummary: 0x2004, TypeExternal: 0x4005,
	TypeNSSA: 0x2007, TypeLink: 0x0008, TypePrefixes: 0x2009, TypeGrace: 0x000b,
}

// floodUnknown is the U bit. Without it, an LSA of an unknown type stays on its link.
const floodUnknown = 0x8000

// The options of a prefix, and the flags of an external LSA.
const (
	prefixNoUnicast = 0x01
	prefixLocal     = 0x02
	prefixPropagate = 0x08

	externalTag     = 0x01
	externalForward = 0x02
	externalType2   = 0x04
)

func v3Key(code uint16, id, router ID) Key {
	k := Key{code: code, ID: id, Router: router}
	k.typ = LSAType(max(slices.Index(v3Codes[:], code), 0))
	k.scope = [...]Scope{ScopeLink, ScopeArea, ScopeAS, ScopeNone}[code>>13&3]
	if k.typ == TypeUnknown && code&floodUnknown == 0 && k.scope != ScopeNone {
		k.scope = ScopeLink
	}
	return k
}

func (v3) Key(t LSAType, id, router ID) Key { return v3Key(v3Codes[t], id, router) }

func (v3) parseKey(b []byte) Key { return v3Key(be.Uint16(b[2:]), idAt(b[4:]), idAt(b[8:])) }

func (f v3) parseHeader(b []byte) Header {
	h := parseInstance(b)
	h.Key = f.parseKey(b)
	return h
}

// reader takes a body apart. Past the end it gives zeros, and remembers the fault.
type reader struct {
	rest []byte
	bad  bool
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.rest, r.bad = nil, true
		return make([]byte, n)
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) word() uint32     { return be.Uint32(r.take(4)) }
func (r *reader) addr() netip.Addr { return netip.AddrFrom16([16]byte(r.take(16))) }

// prefix reads the form of A.4.1. The two bytes after the options, which differ by LSA, become the cost.
func (r *reader) prefix() (s Stub, options uint8) {
	head := r.take(4)
	length, options := int(head[0]), head[1]
	var addr [16]byte
	copy(addr[:], r.take((length+31)/32*4))
	r.bad = r.bad || length > 128
	s = Stub{Cost: be.Uint16(head[2:]), Local: options&prefixLocal != 0}
	if options&prefixNoUnicast == 0 {
		s.Prefix = netip.PrefixFrom(netip.AddrFrom16(addr), length).Masked()
	}
	return s, options
}

func (r *reader) stubs(count uint32) (stubs []Stub) {
	for ; count > 0 && !r.bad; count-- {
		s, _ := r.prefix()
		stubs = append(stubs, s)
	}
	return stubs
}

func appendPrefix(b []byte, s Stub, options uint8) []byte {
	if s.Local {
		options |= prefixLocal
	}
	if !s.Prefix.IsValid() {
		options |= prefixNoUnicast
	}
	length, addr := max(s.Prefix.Bits(), 0), s.Prefix.Addr().As16()
	b = be.AppendUint16(append(b, byte(length), options), s.Cost)
	return append(b, addr[:(length+31)/32*4]...)
}

func appendStubs(b []byte, stubs []Stub) Content {
	for _, s := range stubs {
		b = appendPrefix(b, s, 0)
	}
	return Content{Body: b}
}

// flagged packs a byte and 24 bits, as most bodies begin.
func flagged(flags uint8, low uint32) ID { return ID(flags)<<24 | ID(low) }

func (v3) Check(l LSA) error {
	r, n := &reader{rest: l.Body}, len(l.Body)
	switch l.Type() {
	case TypeRouter:
		return l.check(n%16 == 4)
	case TypeNetwork:
		return l.check(n >= 8 && n%4 == 0)
	case TypeSummary, TypeASBRSummary:
		r.summary(l.Type())
	case TypeExternal, TypeNSSA:
		r.external()
	case TypeLink:
		r.link()
	case TypePrefixes:
		r.prefixes(l.Router)
	default:
		return l.check(true)
	}
	return l.check(!r.bad && len(r.rest) == 0)
}

func (v3) Router(l LSA) RouterBody {
	r := RouterBody{Flags: l.Body[0], Options: optionsAt(l.Body), Links: make([]Link, 0, len(l.Body)/16)}
	for b := range slices.Chunk(l.Body[4:], 16) {
		r.Links = append(r.Links, Link{
			Type: LinkType(b[0]), Cost: be.Uint16(b[2:]), Data: idAt(b[4:]), Far: idAt(b[8:]), ID: idAt(b[12:]),
		})
	}
	return r
}

func (v3) EncodeRouter(r RouterBody) Content {
	b := appendIDs(make([]byte, 0, 4+16*len(r.Links)), flagged(r.Flags, uint32(r.Options)))
	for _, l := range r.Links {
		b = appendIDs(b, flagged(uint8(l.Type), uint32(l.Cost)), l.Data, l.Far, l.ID)
	}
	return Content{Body: b}
}

func (v3) Network(l LSA) NetworkBody {
	return NetworkBody{ID: NetworkID{l.Router, l.ID}, Options: optionsAt(l.Body), Routers: parseIDs(l.Body[4:])}
}

func (v3) EncodeNetwork(n NetworkBody) Content {
	return Content{Body: appendIDs(appendIDs(nil, ID(n.Options)), n.Routers...)}
}

func (v3) Summary(l LSA) SummaryBody { return (&reader{rest: l.Body}).summary(l.Type()) }

func (r *reader) summary(t LSAType) SummaryBody {
	if t == TypeASBRSummary {
		r.word() // the router's options
		return SummaryBody{Metric: r.word() & Infinity, Router: ID(r.word())}
	}
	metric := r.word() & Infinity
	s, _ := r.prefix()
	return SummaryBody{Prefix: s.Prefix, Metric: metric}
}

func (v3) EncodeSummary(s SummaryBody) Content {
	if s.Router != 0 {
		return Content{Body: appendIDs(nil, ID(OptionV6|OptionE|OptionR), ID(s.Metric), s.Router)}
	}
	return Content{Body: appendPrefix(appendIDs(nil, ID(s.Metric)), Stub{Prefix: s.Prefix}, 0)}
}

func (v3) External(l LSA) ExternalBody { return (&reader{rest: l.Body}).external() }

func (r *reader) external() ExternalBody {
	first := r.word()
	flags := first >> 24
	s, options := r.prefix()
	e := ExternalBody{
		Prefix: s.Prefix, Type2: flags&externalType2 != 0, Propagate: options&prefixPropagate != 0,
		Metric: first & Infinity,
	}
	if flags&externalForward != 0 {
		if addr := r.addr(); !addr.IsUnspecified() {
			e.Forward = addr
		}
	}
	if flags&externalTag != 0 {
		e.Tag = r.word()
	}
	if referencedType := s.Cost; referencedType != 0 {
		r.word()
	}
	return e
}

func (v3) EncodeExternal(e ExternalBody) Content {
	var options uint8
	if e.Propagate {
		options = prefixPropagate
	}
	b := appendPrefix(appendIDs(nil, ID(e.Metric)), Stub{Prefix: e.Prefix}, options)
	if e.Type2 {
		b[0] |= externalType2
	}
	if e.Forward.IsValid() {
		b[0] |= externalForward
		b = append(b, e.Forward.AsSlice()...)
	}
	if e.Tag != 0 {
		b[0] |= externalTag
		b = be.AppendUint32(b, e.Tag)
	}
	return Content{Body: b}
}

func (v3) Prefixes(l LSA) PrefixBody {
	if l.Type() != TypePrefixes {
		return PrefixBody{}
	}
	return (&reader{rest: l.Body}).prefixes(l.Router)
}

// prefixes finds none in an LSA that refers to anything but a router-LSA or network-LSA of its own router.
func (r *reader) prefixes(router ID) PrefixBody {
	head := r.take(12)
	stubs, of := r.stubs(uint32(be.Uint16(head))), v3{}.parseKey(head)
	switch {
	case of.Router != router:
	case of.Type() == TypeRouter:
		return PrefixBody{Stubs: stubs}
	case of.Type() == TypeNetwork:
		return PrefixBody{NetworkID{router, of.ID}, stubs}
	}
	return PrefixBody{}
}

// Encode returns a router's intra-area-prefix-LSA.
func (p PrefixBody) Encode(router ID) Content {
	of := TypeRouter
	if p.Network != (NetworkID{}) {
		of = TypeNetwork
	}
	return appendStubs(appendIDs(nil, ID(len(p.Stubs))<<16|ID(v3Codes[of]), p.Network.Interface, router), p.Stubs)
}

// LinkBody decodes a link-LSA.
func (l LSA) LinkBody() LinkBody { return (&reader{rest: l.Body}).link() }

func (r *reader) link() LinkBody {
	head := r.take(4)
	return LinkBody{Priority: head[0], Options: optionsAt(head), Addr: r.addr(), Stubs: r.stubs(r.word())}
}

// Encode returns a link-LSA.
func (l LinkBody) Encode() Content {
	b := append(appendIDs(nil, flagged(l.Priority, uint32(l.Options))), l.Addr.AsSlice()...)
	return appendStubs(appendIDs(b, ID(len(l.Stubs))), l.Stubs)
}
