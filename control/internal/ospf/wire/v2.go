package wire

import (
	"crypto/hmac"
	"net/netip"
	"slices"
)

// v2 is the format of RFC 2328 appendices A and D.
type v2 struct{}

const (
	ipv4HeaderLen    = 20
	v2HeaderLen      = 24
	v2AuthAt         = 16 // the eight bytes that the checksum leaves out
	v2DescriptionLen = 8
)

func (v2) Groups() (all, designated netip.Addr) { return ID(0xe0000005).Addr(), ID(0xe0000006).Addr() }

func (v2) Overhead(key AuthKey) int { return ipv4HeaderLen + v2HeaderLen + key.digestLen() }

func (f v2) Decode(d Datagram) (Packet, error) {
	p, b, err := decodeHeader(d.Data, 2, v2HeaderLen)
	if err != nil {
		return p, err
	}
	p.AuthType = AuthType(be.Uint16(b[14:]))
	if p.AuthType == AuthCryptographic {
		p.KeyID, p.Sequence = uint16(b[18]), uint64(be.Uint32(b[20:]))
	}
	err = p.decodeBody(f, b[v2HeaderLen:])
	if p.AuthType <= AuthSimple && checksum(b[:v2AuthAt], b[v2HeaderLen:]) != 0 {
		err = BadChecksum
	}
	return p, err
}

func (v2) parseHello(b []byte) Hello {
	return Hello{
		Mask: idAt(b), Interval: be.Uint16(b[4:]), Options: Options(b[6]), Priority: b[7], Dead: be.Uint32(b[8:]),
	}
}

func (v2) parseDescription(b []byte) (d Description, rest []byte, ok bool) {
	if len(b) < v2DescriptionLen {
		return d, nil, false
	}
	return Description{be.Uint16(b), Options(b[2]), b[3], be.Uint32(b[4:])}, b[v2DescriptionLen:], true
}

func (v2) Encode(p *Packet, src, dst netip.Addr, key AuthKey) Datagram {
	b := p.begin(2, v2HeaderLen, key)
	switch h, d := p.Hello, p.Description; p.Type {
	case TypeHello:
		b = append(be.AppendUint16(appendIDs(b, h.Mask), h.Interval), byte(h.Options), h.Priority)
		b = be.AppendUint32(b, h.Dead)
	case TypeDescription:
		b = be.AppendUint32(append(be.AppendUint16(b, d.MTU), byte(d.Options), d.Flags), d.Seq)
	}
	b = p.finish(b)
	be.PutUint16(b[14:], uint16(key.Type()))
	if key.Type() != AuthCryptographic {
		copy(b[v2AuthAt:v2HeaderLen], key.Secret)
		be.PutUint16(b[12:], checksum(b[:v2AuthAt], b[v2HeaderLen:]))
		return Datagram{src, dst, b}
	}
	b[18], b[19] = byte(key.ID), byte(key.digestLen())
	be.PutUint32(b[20:], uint32(p.Sequence))
	return Datagram{src, dst, append(b, v2Digest(key, b)...)}
}

func v2Digest(key AuthKey, packet []byte) []byte {
	if key.Algorithm != MD5 {
		return key.Algorithm.hmac([]byte(key.Secret), packet, nil)
	}
	return MD5.sum(slices.Concat(packet, key.padded(key.digestLen()))) // RFC 2328 D.4.3
}

func (v2) Verify(d Datagram, key AuthKey) bool {
	b := d.Data
	if AuthType(be.Uint16(b[14:])) != key.Type() {
		return false
	}
	switch key.Type() {
	case AuthNone:
		return true
	case AuthSimple:
		return hmac.Equal(b[v2AuthAt:v2HeaderLen], key.padded(8))
	}
	length, size := int(be.Uint16(b[2:])), key.digestLen()
	return uint16(b[18]) == key.ID && int(b[19]) == size && len(b) >= length+size &&
		hmac.Equal(b[length:length+size], v2Digest(key, b[:length]))
}
