package packet

const linkLocal4 = 169<<8 | 254

// oddFirstByte marks the first bytes of IPv4 addresses that are martians.
var oddFirstByte = func() (odd [256]uint8) {
	for b := range odd {
		if b == 0 || b == 127 || b >= 224 {
			odd[b] = 1
		}
	}
	return odd
}()

// martian4 reports an address that no forwarded packet may carry: network 0,
// loopback, multicast and class E (RFC 1812 5.3.7), and link-local (RFC 3927 2.7).
func martian4(addr uint32) bool { return oddFirstByte[addr>>24] != 0 || addr>>16 == linkLocal4 }

// martian6 is the same for IPv6 (RFC 4291): unspecified, loopback,
// IPv4-mapped, multicast and link-local.
func martian6(addr []byte) bool {
	hi, lo := be.Uint64(addr), be.Uint64(addr[8:])
	if hi == 0 {
		return lo <= 1 || lo>>32 == 0xffff
	}
	return hi>>56 == 0xff || hi>>54 == 0xfe80>>6
}

// FromMartian reports a source that no forwarded packet may carry.
func (ip IP) FromMartian() bool {
	if ip.Is4() {
		return martian4(ip.Source4())
	}
	return martian6(ip[ip6Source:])
}

// ToMartian reports such a destination.
func (ip IP) ToMartian() bool {
	if ip.Is4() {
		return martian4(ip.Destination4())
	}
	return martian6(ip[ip6Destination:])
}

// FromLinkLocal6 reports an IPv6 source in fe80::/10.
func (ip IP) FromLinkLocal6() bool { return be.Uint16(ip[ip6Source:])&0xffc0 == 0xfe80 }

// NoMartians4 reports that neither address is one.
func (f *Frame) NoMartians4() bool {
	const source, destination = EthLen + ip4Source, EthLen + ip4Destination
	return oddFirstByte[f[source]]|oddFirstByte[f[destination]] == 0 && f.be16(source) != linkLocal4 && f.be16(destination) != linkLocal4
}

// NoMartians6 reports addresses with first bytes from 1 to 0xfd, which hold none.
func (f *Frame) NoMartians6() bool {
	return f[EthLen+ip6Source]-1 < 0xfd && f[EthLen+ip6Destination]-1 < 0xfd
}
