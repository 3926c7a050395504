package ospf

import (
	"iter"
	"net/netip"

	"carom/control/internal/ospf/wire"
)

// Version is a version of OSPF. The zero value is OSPFv2.
type Version uint8

// The versions.
const (
	V2 Version = iota // for IPv4 (RFC 2328)
	V3                // for IPv6 (RFC 5340)
)

// String is the version's name in messages.
func (v Version) String() string { return [...]string{"OSPF", "OSPFv3"}[v] }

// Key is the version's name in the configuration, in commands and in metrics.
func (v Version) Key() string { return [...]string{"ospf", "ospf3"}[v] }

// Default returns the default route of the version's address family.
func (v Version) Default() netip.Prefix { return dialects[v].everything }

// Routes reports whether an address is of the version's family.
func (v Version) Routes(addr netip.Addr) bool { return addr.BitLen() == v.Default().Addr().BitLen() }

// dialect is all in which the versions differ.
type dialect struct {
	wire.Format
	model
	everything netip.Prefix
	// perSubnet means that neighbours must share a subnet, and that a network is known by its DR's address.
	perSubnet bool
	// forwarding are the options of a router that carries traffic. Descriptions have those of exchange besides.
	forwarding, exchange wire.Options
	// strictSequence means that cryptographic sequence numbers must rise, within each type of packet.
	strictSequence bool
	// sparesBackbone prefers an external path inside another area to any through the backbone (RFC 2328 16.4.1).
	sparesBackbone bool
}

var dialects = [...]dialect{
	V2: {
		Format: wire.V2, model: version2{}, everything: netip.PrefixFrom(netip.IPv4Unspecified(), 0),
		perSubnet: true, exchange: wire.OptionO,
	},
	V3: {
		Format: wire.V3, model: version3{}, everything: netip.PrefixFrom(netip.IPv6Unspecified(), 0),
		forwarding: wire.OptionV6 | wire.OptionR, strictSequence: true, sparesBackbone: true,
	},
}

// contents are the LSAs that we want to exist.
type contents = map[wire.Key]wire.Content

// model is how a version names interfaces and neighbours, and describes them in LSAs.
type model interface {
	// alias is how Hellos name a router that is the DR or its backup.
	alias(router ID, addr netip.Addr) ID
	// attachments lists what an interface could speak from, best first.
	attachments(*iface) []attachment
	// unusable says why an interface cannot work with an attachment, which may be zero, or returns "".
	unusable(*iface, attachment) string
	// ofNetwork reports whether a subnet is left to the DR to advertise, once the link is a transit network.
	ofNetwork(*iface, netip.Prefix) bool
	// wantTopology asks for the LSAs that describe our links to an area.
	wantTopology(a *area, flags uint8, links []ownLink)
	// stateIDs yields the link state IDs that an LSA for a prefix may have, best first.
	stateIDs(netip.Prefix) iter.Seq[ID]
	graceKey(*iface) wire.Key
}
