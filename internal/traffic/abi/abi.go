// Package abi has the constants that the XDP programs share with Go.
// `make generate` writes them to bpf/abi.h, in capitals.
package abi

// TunnelPort is that of GRE in UDP (RFC 8086).
const TunnelPort = 4754

// The odd multipliers of the flow hash.
const (
	MixFirst  = 0x9e3779b97f4a7c15
	MixSecond = 0xd6e8feb86659fd93
	MixFinal  = 0xa0761d6478bd642f
)

// Whose an address is.
const (
	OwnerRouted = iota
	OwnerLocal
	OwnerBeyond
)

// How far Linux is kept from a port's transit traffic. Each level includes those before it.
const (
	CautionNone = iota
	// CautionFailClosed drops what Carom should forward and cannot, where Linux would get it otherwise.
	CautionFailClosed
	// CautionJudge has Carom judge even what Linux is to forward.
	CautionJudge
	// CautionShut drops all of it.
	CautionShut
)

// HeldMark starts what an ended run's program puts before a frame for the next run. A later version reads it.
const HeldMark = 0xff

// What that program says of the frame.
const (
	HeldNoRoute = iota
	HeldForward
	HeldBlackhole
	HeldFiltered
	HeldReversed
)

// The paths inside XDP that implement all of a port's features.
const (
	CoversPlain = 1 << iota
	CoversShortcut
	CoversNonstop
	// CoversLinux means that without the process, Linux may have the port's packets once its guard has admitted them.
	CoversLinux
)

// The filters in front of the owners' trie: their size, and their hash.
const (
	FilterBits       = 12
	FilterMultiplier = 0x9e3779b1
)

// The shortcut's capacities. A group whose hops find no room goes to the
// workers, and so do all attached hosts if their table is too large.
const (
	Ports = 4096
	// Members bounds the wires of a port.
	Members = 8
	Groups  = 65536
	Hops    = 16384
	Hosts   = 8192
)

// More taps than Taps, or a larger fabric than the next four allow, take all packets to the workers.
const (
	Taps    = 8
	Routers = 4096
	Areas   = 16
	Legs    = 16384
	// Pairs bounds the tables of buckets that single egress routers have.
	Pairs = 512
	// Marks has room for the routers, and for all that a service balancer can number.
	Marks = 1 << 17
)

// What an address is marked as. The values between the two are a backend's port.
const (
	MarkService = 0
	MarkRouter  = 1 << 16
)

// A port's roles in a fabric.
const (
	RoleEdge = 1 << iota
	RoleCore
)

// BucketShift leaves the bits of a flow hash that choose one of the Buckets, and PairShift of those one of
// the PairBuckets. An intermediate's way is the index of its first leg, and in the low LegBits how many it has.
const (
	Buckets     = 4096
	BucketShift = 52
	PairShift   = 2
	PairBuckets = Buckets >> PairShift
	LegBits     = 10
)

// MemberShift leaves the 16 bits of a flow hash that choose the member of a bond.
const MemberShift = 32

// TagMask leaves the protocol and the ID of a VLAN tag that is read as a little-endian word.
const TagMask = 0xff0fffff

// The kernel's copy of a trie is an array of rows. An entry up to MaxLeaf is a group.
const (
	RowWords = 256
	MaxLeaf  = 0xffff
)

// A filter's key has four numbers in one word, each below a spare bit, so that
// two subtractions compare them all with ranges.
const (
	KeySourcePort      = 0
	KeyDestinationPort = 17
	KeyLength          = 34
	KeyProtocol        = 51
	KeySpares          = 1<<(KeyDestinationPort-1) | 1<<(KeyLength-1) | 1<<(KeyProtocol-1) | 1<<(KeyProtocol+8)
)

// Its other fields are bits of a second word, which starts with twelve of TCP's flags.
const (
	KeyDscp         = 12
	KeyPorts        = 1 << 18
	KeyIcmp         = 1 << 19
	KeyDontFragment = 1 << 20
	KeyMore         = 1 << 21
	KeyLater        = 1 << 22
	// KeyHeaders is the first of the bits for IPv6's extension headers.
	KeyHeaders = 23
)

// What a filter's rule does.
const (
	RuleAccept = iota
	RuleDrop
	RulePolice
	RuleLinux
	RuleReject
	RuleMark
)

// The filters' capacities.
const (
	// FilterTables bounds the hash tables of a family.
	FilterTables = 16
	// FilterChain bounds the entries of a slot that XDP compares.
	FilterChain = 128
	// FiltersIn bounds the filters on a port's way in.
	FiltersIn = 3
	// RuleAccounts has room for the rules of two configurations, during a reload.
	RuleAccounts = 1 << 18
	// AccountShards is how many copies of each counter the CPUs share in XDP.
	AccountShards = 4
	// OriginPorts is how many of a group's ports the reverse-path check in XDP knows.
	OriginPorts = 7
)

// A policer's clock has TicksPerNanosecond, and its costs CostBits bits below a tick.
const (
	TicksPerNanosecond = 16
	CostBits           = 8
)

// The reverse-path checks.
const (
	ReverseOff = iota
	ReverseLoose
	ReverseStrict
)

// The arrays that the shortcut reads beside the two tries: two copies of the
// filters, which take turns, and their rules' accounts.
const (
	ArrayFilters  = 2
	ArrayAccounts = 4
	Arrays        = 5
)

// The table of connections.
const (
	// ConnectionBits number its records.
	ConnectionBits = 20
	// ConnectionProbes bounds the slots of its index that a search reads.
	ConnectionProbes = 32
	// TupleIs6 marks a tuple of IPv6, above its protocol and ports.
	TupleIs6 = 1 << 40
)

// SampleBytes is how much of its frame a sample has.
const SampleBytes = 128

// What XDP has done with a sampled packet.
const (
	SampleForwarded = iota
	SampleToLinux
	SampleFiltered
	SamplePoliced
	SampleReversed
	SampleUnjudged
)
