package pipeline

import (
	"net/netip"

	"github.com/gaissmai/bart"

	"carom/dataplane/internal/packet"
	"carom/fib"
	"carom/internal/traffic/abi"
)

// This is the one rule for what is Linux's. The NFQUEUE engine and the end of a
// tunnel ask it. bpf/steer.h is its twin in XDP, and a test compares the two.

// Owner is who gets a packet that has come in on a port.
type Owner uint8

// The owners. A packet that is nobody's is dropped.
const (
	Caroms Owner = iota
	Linuxs
	Nobodys
)

// OwnerOf decides on a packet, which must have a header, that came in on a port with the port's MAC address.
// XDP also takes the packets of Connections from Linux.
func (s *Snapshot) OwnerOf(in *Interface, ip packet.IP) Owner {
	caution := in.Receiver.Caution
	switch {
	case s.isForHost(ip), (in.Family(ip).Ignored || in.Receiver.Tracked) && caution < abi.CautionJudge:
		return Linuxs
	case s.endsTunnel(ip):
		return Caroms
	case s.addresses().classOf(ip.Destination()) == abi.OwnerBeyond && caution < abi.CautionJudge:
		return Linuxs
	case !ip.Is4() || s.addresses().classOf(ip.Source()) != abi.OwnerLocal:
		return Caroms
	// Linux drops most packets that claim to be from the host itself, but it forwards some.
	case caution == abi.CautionNone:
		return Linuxs
	}
	return Nobodys
}

var broadcast = netip.AddrFrom4([4]byte{255, 255, 255, 255})

// isForHost reports whether Linux would take a packet in, and not forward it.
func (s *Snapshot) isForHost(ip packet.IP) bool {
	dst := ip.Destination()
	if s.Fabric != nil && dst == s.Fabric.Address {
		return !s.endsTunnel(ip)
	}
	return dst.IsMulticast() || dst.Is6() && dst.IsLinkLocalUnicast() || dst == broadcast || s.addresses().classOf(dst) == abi.OwnerLocal
}

func (s *Snapshot) endsTunnel(ip packet.IP) bool {
	return s.Fabric != nil && ip.Destination() == s.Fabric.Address && (ip.HasBounce() || ip.IsTunnelTraffic() && !ip.IsFragment4())
}

// caution returns how far Linux must be kept from a port's transit traffic.
func (s *Snapshot) caution(in *Interface) uint8 {
	switch {
	case in.ChecksIn():
		return abi.CautionJudge
	case s.filtersOut:
		return abi.CautionFailClosed
	}
	return abi.CautionNone
}

// addresses tells whose an address is: abi.OwnerRouted, OwnerLocal or OwnerBeyond.
type addresses struct {
	classes bart.Table[uint8]
	// Most addresses miss both of these filters, and so are routed.
	hosts [1 << 12]bool        // by a hash of the address
	nets  [1 << 16 / 64]uint64 // by its first 16 bits
}

// compileAddresses lets a port's subnet lie inside another interface's, and the host's own addresses inside either.
func (s *Snapshot) compileAddresses() *addresses {
	a := &addresses{}
	a.add(abi.OwnerBeyond, s.Beyond)
	a.add(abi.OwnerRouted, s.Subnets())
	a.add(abi.OwnerLocal, s.Local)
	return a
}

func hostSlot(hi, lo uint64) uint64 { return (hi ^ lo) * 0x9e3779b97f4a7c15 >> 52 }

func netSlot(hi, lo uint64) uint16 {
	if hi == 0 { // IPv4
		return uint16(lo >> 16)
	}
	return uint16(hi >> 48)
}

func (a *addresses) add(class uint8, prefixes []netip.Prefix) {
	for _, p := range prefixes {
		a.classes.Insert(p, class)
		first := fib.From6(p.Masked().Addr())
		switch {
		case class == abi.OwnerRouted:
		case p.IsSingleIP():
			a.hosts[hostSlot(first.Hi, first.Lo)] = true
		default:
			for i := range 1 << max(16-p.Bits(), 0) {
				slot := netSlot(first.Hi, first.Lo) + uint16(i)
				a.nets[slot/64] |= 1 << (slot % 64)
			}
		}
	}
}

// mayBeLinuxs is a quick test, of an address as two numbers, that errs only towards true.
func (a *addresses) mayBeLinuxs(hi, lo uint64) bool {
	net := netSlot(hi, lo)
	return a.hosts[hostSlot(hi, lo)] || a.nets[net/64]>>(net%64)&1 != 0
}

func (a *addresses) classOf(addr netip.Addr) uint8 {
	class, _ := a.classes.Lookup(addr)
	return class
}
