package speaker

import (
	"net/netip"

	"carom/control/internal/bgp/wire"
)

// Policy judges routes in one direction. It must be comparable, and always give the
// same verdicts, save for RPKI: the speaker judges again when it is given another.
//
// No two calls overlap, and the prefixes of one attribute set mostly come in a
// row. So a policy may remember what it has worked out about the last set.
type Policy interface {
	Judge(*Route) Verdict
	// Validates reports whether a verdict may depend on RPKI.
	Validates() bool
	// RejectsAll may report that no route can pass, which spares asking about each.
	RejectsAll() bool
}

// Kind is where a path comes from.
type Kind uint8

// The kinds. Member is another AS of our confederation.
const (
	Local Kind = iota
	Internal
	Member
	External
)

// Route is what a policy sees. It is valid only during the call.
type Route struct {
	Family wire.Family
	// NLRI has no path identifier.
	NLRI wire.NLRI
	// Attrs on export are as the neighbour would get them without a policy, but still with LOCAL_PREF.
	Attrs wire.Attrs
	From  Kind
	// Neighbor is the sender on import and the receiver on export, without a zone.
	// LocalAddress is ours on that session. A local path has neither on import.
	Neighbor, LocalAddress netip.Addr
	// LocalAS is ours on the session that the path came by, or else the global one.
	LocalAS uint32
	// ToMember is set on export to another AS of our confederation.
	ToMember bool
	// OriginalNextHop is the next hop before export changed it.
	OriginalNextHop netip.Addr
}

// Verdict is a policy's answer.
type Verdict struct {
	Accept bool
	// Attrs are those of an accepted route, whether or not they were changed.
	Attrs wire.Attrs
	// ByPrefix means that another NLRI with the same attributes might get another verdict.
	ByPrefix bool
	// By names what decided, for the operator: `statement "bogons" of policy "in"`.
	By string
}
