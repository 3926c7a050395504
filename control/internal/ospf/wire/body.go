package wire

import "net/netip"

// The bodies of LSAs. A prefix is masked. It is invalid if its mask has holes,
// or if the LSA excludes it from unicast routing.

// Content is what the originator of an LSA chooses.
type Content struct {
	// Options go into the header, which has them only in OSPFv2.
	Options uint8
	Body    []byte
}

// Flags of a router-LSA.
const (
	FlagBorder     = 0x01
	FlagExternal   = 0x02
	FlagTranslator = 0x10 // it always translates NSSA-LSAs
)

// LinkType is the kind of a link in a router-LSA.
type LinkType uint8

// The link types. Only OSPFv2 has LinkStub.
const (
	LinkPointToPoint LinkType = 1
	LinkTransit      LinkType = 2
	LinkStub         LinkType = 3
	LinkVirtual      LinkType = 4
)

// Link is one link of a router-LSA.
type Link struct {
	// ID is the neighbour, or a transit network's DR as Hellos name it. Data names our own interface.
	ID, Data ID
	Type     LinkType
	Cost     uint16
	// Far is the interface ID of the neighbour or the DR, and 0 in OSPFv2.
	Far ID
}

// NetworkID names a transit network by the ID and Far of the links to it.
type NetworkID struct{ DR, Interface ID }

// Network returns the network that a transit link leads to.
func (l Link) Network() NetworkID { return NetworkID{l.ID, l.Far} }

// RouterBody is the content of a router-LSA.
type RouterBody struct {
	Flags   uint8
	Options Options // only in OSPFv3
	Links   []Link
}

// NetworkBody is the content of a network-LSA.
type NetworkBody struct {
	// ID is read from the header, and is not encoded.
	ID      NetworkID
	Mask    ID      // only in OSPFv2
	Options Options // only in OSPFv3
	Routers []ID
}

// SummaryBody describes a prefix in another area or, if Router is set, an AS boundary router there.
type SummaryBody struct {
	Prefix netip.Prefix
	Router ID
	Metric uint32
}

// ExternalBody is the content of an AS-external-LSA or an NSSA-LSA.
type ExternalBody struct {
	Prefix netip.Prefix
	Type2  bool
	// Propagate is the P bit of an NSSA-LSA, which asks for its translation.
	Propagate bool
	Metric    uint32
	// Forward is invalid if traffic goes to the advertising router.
	Forward netip.Addr
	Tag     uint32
}

// Stub is a prefix at the edge of the graph.
type Stub struct {
	Prefix netip.Prefix
	Cost   uint16
	// Local means that it is an address of the router (the LA bit of OSPFv3).
	Local bool
}

// PrefixBody holds prefixes of the advertising router, or of one of the networks whose DR it is.
type PrefixBody struct {
	// Network is zero for the router's own.
	Network NetworkID
	Stubs   []Stub
}

// LinkBody is the content of a link-LSA, which only OSPFv3 has.
type LinkBody struct {
	Priority uint8
	Options  Options
	Addr     netip.Addr
	Stubs    []Stub
}
