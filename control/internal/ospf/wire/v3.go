package wire

import (
	"crypto/hmac"
	"net/netip"
)

// v3 is the format of RFC 5340 appendix A, with the authentication trailer of RFC 7166.
type v3 struct{}

const (
	ipv6HeaderLen = 40
	v3HeaderLen   = 16
	// trailerLen is the part of an authentication trailer before the digest.
	trailerLen  = 16
	trailerHMAC = 1
	// protocolID follows the secret, so that a digest is good for no other protocol (RFC 7166 4.4).
	protocolID = 1

	optionLLS     Options = 0x200
	optionTrailer Options = 0x400
)

var v3Groups = [...]netip.Addr{netip.MustParseAddr("ff02::5"), netip.MustParseAddr("ff02::6")}

func optionsAt(b []byte) Options { return Options(be.Uint32(b) & 0xffffff) }

func (v3) Groups() (all, designated netip.Addr) { return v3Groups[0], v3Groups[1] }

func (v3) Overhead(key AuthKey) int {
	if key.Type() == AuthNone {
		return ipv6HeaderLen + v3HeaderLen
	}
	return ipv6HeaderLen + v3HeaderLen + trailerLen + key.digestLen()
}

func (f v3) Decode(d Datagram) (Packet, error) {
	p, b, err := decodeHeader(d.Data, 3, v3HeaderLen)
	if err != nil {
		return p, err
	}
	p.Instance = b[14]
	err = p.decodeBody(f, b[v3HeaderLen:])
	if t := trailer(d.Data); t != nil {
		p.AuthType, p.KeyID, p.Sequence = AuthCryptographic, be.Uint16(t[6:]), be.Uint64(t[8:])
	} else if v3Checksum(d.Src, d.Dst, b) != 0 {
		err = BadChecksum
	}
	return p, err
}

// trailer returns the authentication trailer of a packet whose header decoded, or nil (RFC 7166 4.6).
func trailer(b []byte) []byte {
	length := int(be.Uint16(b[2:]))
	body, rest := b[v3HeaderLen:length], b[length:]
	options := optionTrailer // the other types have no options, and no LLS block
	switch t := PacketType(b[1]); {
	case len(body) < 8:
	case t == TypeHello:
		options = optionsAt(body[4:])
	case t == TypeDescription:
		options = optionsAt(body)
	}
	if options&optionLLS != 0 && len(rest) >= 4 {
		rest = rest[min(4*int(be.Uint16(rest[2:])), len(rest)):]
	}
	if options&optionTrailer == 0 || len(rest) < trailerLen {
		return nil
	}
	return rest
}

func v3Checksum(src, dst netip.Addr, packet []byte) uint16 {
	return checksum(src.AsSlice(), dst.AsSlice(), appendIDs(nil, ID(len(packet)), Protocol), packet)
}

func (v3) parseHello(b []byte) Hello {
	return Hello{
		InterfaceID: idAt(b), Priority: b[4], Options: optionsAt(b[4:]),
		Interval: be.Uint16(b[8:]), Dead: uint32(be.Uint16(b[10:])),
	}
}

func (v3) parseDescription(b []byte) (d Description, rest []byte, ok bool) {
	if len(b) < DescriptionLen {
		return d, nil, false
	}
	return Description{be.Uint16(b[4:]), optionsAt(b), b[7], be.Uint32(b[8:])}, b[DescriptionLen:], true
}

func (v3) Encode(p *Packet, src, dst netip.Addr, key AuthKey) Datagram {
	b := p.begin(3, v3HeaderLen, key)
	b[14] = p.Instance
	var announced Options
	if key.Type() != AuthNone {
		announced = optionTrailer
	}
	switch h, d := p.Hello, p.Description; p.Type {
	case TypeHello:
		b = appendIDs(b, h.InterfaceID, flagged(h.Priority, uint32(h.Options&^optionTrailer|announced)))
		b = be.AppendUint16(be.AppendUint16(b, h.Interval), uint16(h.Dead))
	case TypeDescription:
		b = appendIDs(b, ID(d.Options&^optionTrailer|announced), ID(d.MTU)<<16|ID(d.Flags), ID(d.Seq))
	}
	b = p.finish(b)
	if key.Type() == AuthNone {
		be.PutUint16(b[12:], v3Checksum(src, dst, b))
		return Datagram{src, dst, b}
	}
	b = appendIDs(b, trailerHMAC<<16|ID(trailerLen+key.digestLen()), ID(key.ID))
	b = be.AppendUint64(b, p.Sequence)
	return Datagram{src, dst, append(b, v3Digest(key, src, b)...)}
}

func v3Digest(key AuthKey, src netip.Addr, covered []byte) []byte {
	id := uint16(protocolID)
	if key.Swapped {
		id <<= 8
	}
	return key.Algorithm.hmac(be.AppendUint16([]byte(key.Secret), id), covered, src.AsSlice())
}

func (v3) Verify(d Datagram, key AuthKey) bool {
	t := trailer(d.Data)
	if t == nil || key.Type() != AuthCryptographic {
		return t == nil && key.Type() == AuthNone
	}
	size := trailerLen + key.digestLen()
	if be.Uint16(t) != trailerHMAC || int(be.Uint16(t[2:])) != size || len(t) != size || be.Uint16(t[6:]) != key.ID {
		return false
	}
	return hmac.Equal(t[trailerLen:], v3Digest(key, d.Src, d.Data[:len(d.Data)-key.digestLen()]))
}
