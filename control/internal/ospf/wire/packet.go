package wire

// Protocol is the IP protocol number of OSPF.
const Protocol = 89

// Sizes of the fixed parts of packets.
const (
	HelloLen       = 20
	DescriptionLen = 12 // at most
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
	Mask        ID // only in OSPFv2
	InterfaceID ID // only in OSPFv3
	Interval    uint16
	Options     Options
	Priority    uint8
	Dead        uint32
	DR, BDR     ID
	Neighbors   []ID
}

// Description is the fixed part of a Database Description packet.
type Description struct {
	MTU     uint16
	Options Options
	Flags   uint8
	Seq     uint32
}

// Packet is a packet of any type. Only the fields of its type are set.
type Packet struct {
	Type     PacketType
	Router   ID
	Area     ID
	Instance uint8 // only in OSPFv3

	// AuthType and KeyID are set by decoding. Sequence is the cryptographic sequence number.
	AuthType AuthType
	KeyID    uint16
	Sequence uint64

	Hello       Hello
	Description Description
	Headers     []Header // of a description or an acknowledgement
	Requests    []Key
	LSAs        []LSA // not yet checked: one bad LSA does not spoil the rest
}

// layout reads the parts of a packet's body in which the versions differ.
type layout interface {
	// parseHello reads what comes before the DR.
	parseHello([]byte) Hello
	parseDescription([]byte) (d Description, rest []byte, ok bool)
	// parseKey reads a request, and parseHeader an LSA's header.
	parseKey([]byte) Key
	parseHeader([]byte) Header
}

// decodeHeader reads what both versions' headers begin with, and cuts off what follows the packet.
func decodeHeader(b []byte, version byte, headerLen int) (Packet, []byte, error) {
	if len(b) < headerLen {
		return Packet{}, nil, BadLength
	}
	if b[0] != version {
		return Packet{}, nil, BadVersion
	}
	length := int(be.Uint16(b[2:]))
	if length < headerLen || length > len(b) {
		return Packet{}, nil, BadLength
	}
	return Packet{Type: PacketType(b[1]), Router: idAt(b[4:]), Area: idAt(b[8:])}, b[:length], nil
}

func (p *Packet) decodeBody(f layout, b []byte) error {
	switch p.Type {
	case TypeHello:
		if len(b) < HelloLen || len(b)%4 != 0 {
			return BadLength
		}
		p.Hello = f.parseHello(b)
		p.Hello.DR, p.Hello.BDR, p.Hello.Neighbors = idAt(b[12:]), idAt(b[16:]), parseIDs(b[HelloLen:])
	case TypeDescription:
		d, rest, ok := f.parseDescription(b)
		if !ok {
			return BadLength
		}
		p.Description = d
		return p.decodeHeaders(f, rest)
	case TypeRequest:
		if len(b)%RequestLen != 0 {
			return BadLength
		}
		for ; len(b) > 0; b = b[RequestLen:] {
			p.Requests = append(p.Requests, f.parseKey(b))
		}
	case TypeUpdate:
		return p.decodeUpdate(f, b)
	case TypeAck:
		return p.decodeHeaders(f, b)
	default:
		return BadType
	}
	return nil
}

func (p *Packet) decodeHeaders(f layout, b []byte) error {
	if len(b)%LSAHeaderLen != 0 {
		return BadLength
	}
	p.Headers = make([]Header, len(b)/LSAHeaderLen)
	for i := range p.Headers {
		p.Headers[i] = f.parseHeader(b[i*LSAHeaderLen:])
	}
	return nil
}

func (p *Packet) decodeUpdate(f layout, b []byte) error {
	if len(b) < UpdateLen || be.Uint32(b) > uint32(len(b)/LSAHeaderLen) {
		return BadLength
	}
	p.LSAs, b = make([]LSA, be.Uint32(b)), b[UpdateLen:]
	for i := range p.LSAs {
		if len(b) < LSAHeaderLen {
			return BadLength
		}
		h := f.parseHeader(b)
		if h.Length < LSAHeaderLen || int(h.Length) > len(b) {
			return BadLength
		}
		p.LSAs[i], b = LSA{h, b[LSAHeaderLen:h.Length:h.Length]}, b[h.Length:]
	}
	return nil
}

// begin returns a header, zero after the area, with room for the rest of the packet.
func (p *Packet) begin(version byte, headerLen int, key AuthKey) []byte {
	size := headerLen + HelloLen + trailerLen + key.digestLen() + LSAHeaderLen*len(p.Headers) +
		RequestLen*len(p.Requests)
	for _, l := range p.LSAs {
		size += int(l.Length)
	}
	b := append(make([]byte, 0, size), version, byte(p.Type), 0, 0)
	return appendIDs(b, p.Router, p.Area)[:headerLen]
}

// finish appends the parts of the body that are the same in both versions, and sets the length.
func (p *Packet) finish(b []byte) []byte {
	switch p.Type {
	case TypeHello:
		b = appendIDs(appendIDs(b, p.Hello.DR, p.Hello.BDR), p.Hello.Neighbors...)
	case TypeRequest:
		for _, k := range p.Requests {
			b = appendIDs(b, ID(k.code), k.ID, k.Router)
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
	return b
}

// checksum is the IP checksum. Only the last part may have an odd length.
func checksum(parts ...[]byte) uint16 {
	var sum uint32
	for _, part := range parts {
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
