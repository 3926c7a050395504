package wire

// Sizes of the fixed parts of packets.
const (
	HeaderLen      = 24
	HelloLen       = 20
	DescriptionLen = 8
	RequestLen     = 12
	UpdateLen      = 4
)

// PacketType is the type field of the packet header.
type PacketType uint8

// The packet types.
const (
	TypeHello PacketType = iota + 1
	TypeDescription
	TypeRequest
	TypeUpdate
	TypeAck
)

func (t PacketType) String() string {
	if t < TypeHello || t > TypeAck {
		return "unknown"
	}
	return [...]string{"hello", "description", "request", "update", "ack"}[t-1]
}

// Flags of a Database Description packet.
const (
	FlagMaster = 0x01
	FlagMore   = 0x02
	FlagInit   = 0x04
)

// Hello is the body of a Hello packet. Intervals are in seconds.
type Hello struct {
	Mask      ID
	Interval  uint16
	Options   uint8
	Priority  uint8
	Dead      uint32
	DR, BDR   ID
	Neighbors []ID
}

// Description is the fixed part of a Database Description packet.
type Description struct {
	MTU     uint16
	Options uint8
	Flags   uint8
	Seq     uint32
}

// Packet is a packet of any type. Only the fields of its type are set.
type Packet struct {
	Type     PacketType
	Router   ID
	Area     ID
	AuthType AuthType

	Hello       Hello
	Description Description
	Headers     []Header // of a description or an acknowledgement
	Requests    []Key
	LSAs        []LSA // not yet checked: one bad LSA does not spoil the rest
}

// Decode reads an IP payload. What follows the packet's own length, a digest
// or an LLS block (RFC 5613), is not part of it. LSA bodies point into b.
// The error is a Malformed, and comes with as much as could be read.
func Decode(b []byte) (Packet, error) {
	if len(b) < HeaderLen {
		return Packet{}, BadLength
	}
	if b[0] != 2 {
		return Packet{}, BadVersion
	}
	length := int(be.Uint16(b[2:]))
	if length < HeaderLen || length > len(b) {
		return Packet{}, BadLength
	}
	p := Packet{Type: PacketType(b[1]), Router: idAt(b[4:]), Area: idAt(b[8:]), AuthType: AuthType(be.Uint16(b[14:]))}
	err := p.decodeBody(b[HeaderLen:length])
	if p.AuthType <= AuthSimple && checksum(b[:length]) != 0 {
		err = BadChecksum
	}
	return p, err
}

func (p *Packet) decodeBody(b []byte) error {
	switch p.Type {
	case TypeHello:
		if len(b) < HelloLen || len(b)%4 != 0 {
			return BadLength
		}
		p.Hello = Hello{idAt(b), be.Uint16(b[4:]), b[6], b[7], be.Uint32(b[8:]), idAt(b[12:]), idAt(b[16:]), parseIDs(b[HelloLen:])}
	case TypeDescription:
		if len(b) < DescriptionLen {
			return BadLength
		}
		p.Description = Description{be.Uint16(b), b[2], b[3], be.Uint32(b[4:])}
		return p.decodeHeaders(b[DescriptionLen:])
	case TypeRequest:
		if len(b)%RequestLen != 0 {
			return BadLength
		}
		for ; len(b) > 0; b = b[RequestLen:] {
			p.Requests = append(p.Requests, Key{be.Uint32(b), idAt(b[4:]), idAt(b[8:])})
		}
	case TypeUpdate:
		return p.decodeUpdate(b)
	case TypeAck:
		return p.decodeHeaders(b)
	default:
		return BadType
	}
	return nil
}

func (p *Packet) decodeHeaders(b []byte) error {
	if len(b)%LSAHeaderLen != 0 {
		return BadLength
	}
	p.Headers = make([]Header, len(b)/LSAHeaderLen)
	for i := range p.Headers {
		p.Headers[i] = parseHeader(b[i*LSAHeaderLen:])
	}
	return nil
}

func (p *Packet) decodeUpdate(b []byte) error {
	if len(b) < UpdateLen || be.Uint32(b) > uint32(len(b)/LSAHeaderLen) {
		return BadLength
	}
	p.LSAs, b = make([]LSA, be.Uint32(b)), b[UpdateLen:]
	for i := range p.LSAs {
		if len(b) < LSAHeaderLen {
			return BadLength
		}
		h := parseHeader(b)
		if h.Length < LSAHeaderLen || int(h.Length) > len(b) {
			return BadLength
		}
		p.LSAs[i], b = LSA{h, b[LSAHeaderLen:h.Length:h.Length]}, b[h.Length:]
	}
	return nil
}

// Encode returns the packet authenticated with a key, and for a cryptographic
// key, a sequence number. It ignores p.AuthType.
func (p *Packet) Encode(key AuthKey, seq uint32) []byte {
	size := HeaderLen + HelloLen + key.Trailer() + LSAHeaderLen*len(p.Headers) + RequestLen*len(p.Requests)
	for _, l := range p.LSAs {
		size += int(l.Length)
	}
	b := appendIDs(append(make([]byte, 0, size), 2, byte(p.Type), 0, 0), p.Router, p.Area, 0, 0, 0)
	switch p.Type {
	case TypeHello:
		h := p.Hello
		b = append(be.AppendUint16(appendIDs(b, h.Mask), h.Interval), h.Options, h.Priority)
		b = appendIDs(appendIDs(b, ID(h.Dead), h.DR, h.BDR), h.Neighbors...)
	case TypeDescription:
		d := p.Description
		b = be.AppendUint32(append(be.AppendUint16(b, d.MTU), d.Options, d.Flags), d.Seq)
	case TypeRequest:
		for _, k := range p.Requests {
			b = appendIDs(b, ID(k.typ), k.ID, k.Router)
		}
	case TypeUpdate:
		b = be.AppendUint32(b, uint32(len(p.LSAs)))
		for _, l := range p.LSAs {
			b = append(l.append(b), l.Body...)
		}
	}
	for _, h := range p.Headers {
		b = h.append(b)
	}
	be.PutUint16(b[2:], uint16(len(b)))
	return key.seal(b, seq)
}

// checksum is the IP checksum of a packet without its authentication field.
func checksum(b []byte) uint16 {
	var sum uint32
	for _, part := range [2][]byte{b[:16], b[HeaderLen:]} {
		for ; len(part) >= 2; part = part[2:] {
			sum += uint32(be.Uint16(part))
		}
		if len(part) == 1 {
			sum += uint32(part[0]) << 8
		}
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
