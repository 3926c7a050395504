package wire

import (
	"math"
	"net/netip"
)

// The LSAs of RFC 2328 A.4. Metrics for a TOS other than 0 are skipped.

// optionP shares its place with OptionN (RFC 3101 appendix A).
const optionP = 0x08

func (v2) Key(t LSAType, id, router ID) Key {
	k := Key{code: uint16(t), typ: t, ID: id, Router: router}
	switch t {
	case TypeRouter, TypeNetwork, TypeSummary, TypeASBRSummary, TypeNSSA, TypeOpaqueArea:
		k.scope = ScopeArea
	case TypeExternal, TypeOpaqueAS:
		k.scope = ScopeAS
	case TypeOpaqueLink:
		k.scope = ScopeLink
	default:
		k.typ = TypeUnknown
	}
	return k
}

func (f v2) parseKey(b []byte) Key {
	code := be.Uint32(b)
	if code > math.MaxUint8 {
		code = 0
	}
	return f.Key(LSAType(code), idAt(b[4:]), idAt(b[8:]))
}

func (f v2) parseHeader(b []byte) Header {
	h := parseInstance(b)
	h.Options, h.Key = b[2], f.Key(LSAType(b[3]), idAt(b[4:]), idAt(b[8:]))
	return h
}

func (v2) Check(l LSA) error {
	n, ok := len(l.Body), false
	switch l.Type() {
	case TypeRouter:
		ok = walkLinks(l.Body, func([]byte) {})
	case TypeNetwork, TypeSummary, TypeASBRSummary:
		ok = n >= 8 && n%4 == 0
	case TypeExternal, TypeNSSA:
		ok = n >= 16 && n%12 == 4
	default:
		ok = n%4 == 0
	}
	err := l.check(ok)
	if err == nil && l.Type() == TypeRouter && l.ID != l.Router {
		return BadLSAHeader
	}
	return err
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

func maskedPrefix(addr, mask ID) netip.Prefix {
	length, ok := mask.MaskLength()
	if !ok {
		return netip.Prefix{}
	}
	return netip.PrefixFrom((addr & mask).Addr(), length)
}

func maskOf(p netip.Prefix) ID { return Mask(max(p.Bits(), 0)) }

func (v2) Router(l LSA) RouterBody {
	r := RouterBody{Flags: l.Body[0], Links: make([]Link, 0, len(l.Body)/12)}
	walkLinks(l.Body, func(b []byte) {
		r.Links = append(r.Links, Link{ID: idAt(b), Data: idAt(b[4:]), Type: LinkType(b[8]), Cost: be.Uint16(b[10:])})
	})
	return r
}

func (v2) EncodeRouter(r RouterBody) Content {
	b := be.AppendUint16(append(make([]byte, 0, 4+12*len(r.Links)), r.Flags, 0), uint16(len(r.Links)))
	for _, l := range r.Links {
		b = be.AppendUint16(append(appendIDs(b, l.ID, l.Data), byte(l.Type), 0), l.Cost)
	}
	return Content{Body: b}
}

func (v2) Network(l LSA) NetworkBody {
	return NetworkBody{ID: NetworkID{DR: l.ID}, Mask: idAt(l.Body), Routers: parseIDs(l.Body[4:])}
}

func (v2) EncodeNetwork(n NetworkBody) Content {
	return Content{Body: appendIDs(appendIDs(nil, n.Mask), n.Routers...)}
}

func (v2) Prefixes(l LSA) (p PrefixBody) {
	switch l.Type() {
	case TypeRouter:
		walkLinks(l.Body, func(b []byte) {
			if LinkType(b[8]) == LinkStub {
				p.Stubs = append(p.Stubs, Stub{Prefix: maskedPrefix(idAt(b), idAt(b[4:])), Cost: be.Uint16(b[10:])})
			}
		})
	case TypeNetwork:
		p = PrefixBody{NetworkID{DR: l.ID}, []Stub{{Prefix: maskedPrefix(l.ID, idAt(l.Body))}}}
	}
	return p
}

func (v2) Summary(l LSA) SummaryBody {
	metric := be.Uint32(l.Body[4:]) & Infinity
	if l.Type() == TypeASBRSummary {
		return SummaryBody{Router: l.ID, Metric: metric}
	}
	return SummaryBody{Prefix: maskedPrefix(l.ID, idAt(l.Body)), Metric: metric}
}

func (v2) EncodeSummary(s SummaryBody) Content {
	return Content{Body: appendIDs(nil, maskOf(s.Prefix), ID(s.Metric))}
}

func (v2) External(l LSA) ExternalBody {
	b := l.Body
	e := ExternalBody{
		Prefix: maskedPrefix(l.ID, idAt(b)), Type2: b[4]&0x80 != 0, Metric: be.Uint32(b[4:]) & Infinity,
		Propagate: l.Options&optionP != 0, Tag: be.Uint32(b[12:]),
	}
	if forward := idAt(b[8:]); forward != 0 {
		e.Forward = forward.Addr()
	}
	return e
}

func (v2) EncodeExternal(e ExternalBody) Content {
	metric := ID(e.Metric)
	if e.Type2 {
		metric |= 1 << 31
	}
	c := Content{Body: appendIDs(nil, maskOf(e.Prefix), metric, IDOf(e.Forward), ID(e.Tag))}
	if e.Propagate {
		c.Options = optionP
	}
	return c
}
