package packet

// Fragments returns into how many parts an MTU cuts a valid IPv4 packet, or 0
// if it cannot be cut.
func (ip IP) Fragments(mtu int) int {
	step := (mtu - ip.HeaderLen4()) &^ 7
	if step <= 0 || 8*int(ip.fragment()&fragmentMask)+len(ip) > 0xffff {
		return 0
	}
	return (len(ip) - ip.HeaderLen4() + step - 1) / step
}

// Fragment cuts a packet that has Fragments (RFC 791), and spoils its options. It
// writes each part to what room returns, and then calls done.
func (ip IP) Fragment(mtu int, room func(size int) IP, done func()) {
	header, payload := ip[:ip.HeaderLen4()], ip[ip.HeaderLen4():]
	step := (mtu - len(header)) &^ 7
	for at := 0; at < len(payload); at += step {
		data := payload[at:min(at+step, len(payload))]
		part := room(len(header) + len(data))
		copy(part[copy(part, header):], data)
		flags := ip.fragment() + uint16(at/8)
		if at+step < len(payload) {
			flags |= flagMF
		}
		be.PutUint16(part[ip4Fragment:], flags)
		part.resize4()
		if done(); at == 0 {
			blankUncopied(header)
		}
	}
}
