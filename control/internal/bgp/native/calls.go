package native

import (
	"net"
	_ "unsafe" // for go:linkname

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"github.com/osrg/gobgp/v3/pkg/log"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Do runs f between two events, and waits for it. It is for other goroutines.
//
//go:linkname Do github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).mgmtOperation
func Do(s *Server, f func() error, onlyIfStarted bool) error

//go:linkname handleRequest github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).handleMGMTOp
func handleRequest(s *Server, request opaque)

//go:linkname handleConnection github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).passConnToPeer
func handleConnection(s *Server, conn *net.TCPConn)

//go:linkname handleROA github.com/osrg/gobgp/v3/pkg/server.(*roaManager).HandleROAEvent
func handleROA(m *roaManager, event opaque)

//go:linkname broadcastPeerState github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).broadcastPeerState
func broadcastPeerState(s *Server, p *Peer, old wire.FSMState, e *Event)

// Handle does what GoBGP does with an event.
//
//go:linkname Handle github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).handleFSMMessage
func Handle(s *Server, p *Peer, e *Event)

// AddNeighbor keeps n. It sets no defaults if n has them already.
//
//go:linkname AddNeighbor github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).addNeighbor
func AddNeighbor(s *Server, n *oc.Neighbor) error

// DeleteNeighbor ends a session with a notification, and drops its paths.
//
//go:linkname DeleteNeighbor github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).deleteNeighbor
func DeleteNeighbor(s *Server, n *oc.Neighbor, code, subcode uint8) error

// Propagate puts paths through the import policy into the table. from is nil for local ones.
//
//go:linkname Propagate github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).propagateUpdate
func Propagate(s *Server, from *Peer, paths []*Path)

// Reimport propagates all that a neighbour has sent. A family of 0 means every one.
//
//go:linkname Reimport github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).softResetIn
func Reimport(s *Server, address string, family wire.RouteFamily) error

// Export returns a path as a neighbour should get it, or nil, or a withdrawal.
//
//go:linkname Export github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).filterpath
func Export(s *Server, to *Peer, path, old *Path) *Path

// ExportAll is Export for the best paths of whole tables.
//
//go:linkname ExportAll github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).getBestFromLocal
func ExportAll(s *Server, to *Peer, families []wire.RouteFamily) (paths, filtered []*Path)

// Listeners returns those of an address's family.
//
//go:linkname Listeners github.com/osrg/gobgp/v3/pkg/server.(*BgpServer).listListeners
func Listeners(s *Server, address string) []*net.TCPListener

// SetPassword sets the MD5 key of an address or a prefix, or removes it.
//
//go:linkname SetPassword github.com/osrg/gobgp/v3/pkg/server.setTCPMD5SigSockopt
func SetPassword(l *net.TCPListener, address, key string) error

// MayAdvertise reports whether a session is up, and not waiting out our own restart.
//
//go:linkname MayAdvertise github.com/osrg/gobgp/v3/pkg/server.needToAdvertise
func MayAdvertise(p *Peer) bool

// Send puts a message in the neighbour's OutgoingCh.
//
//go:linkname Send github.com/osrg/gobgp/v3/pkg/server.sendfsmOutgoingMsg
func Send(to *Peer, paths []*Path, notification *wire.BGPMessage, stayIdle bool)

// NLRI returns what a path leads to.
//
//go:linkname NLRI github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).GetNlri
func NLRI(p *Path) wire.AddrPrefixInterface

// Source returns where a path came from.
//
//go:linkname Source github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).GetSource
func Source(p *Path) *PeerInfo

// Attribute returns one of a path's attributes, or nil.
//
//go:linkname Attribute github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).getPathAttr
func Attribute(p *Path, kind wire.BGPAttrType) wire.PathAttributeInterface

// Attributes returns them all.
//
//go:linkname Attributes github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).GetPathAttrs
func Attributes(p *Path) []wire.PathAttributeInterface

// Clone returns a child of a path.
//
//go:linkname Clone github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).Clone
func Clone(p *Path, withdraw bool) *Path

// IsEndOfRIB reports whether a path is only that marker.
//
//go:linkname IsEndOfRIB github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).IsEOR
func IsEndOfRIB(p *Path) bool

// IsFromZebra reports whether a local path was redistributed.
//
//go:linkname IsFromZebra github.com/osrg/gobgp/v3/internal/pkg/table.(*Path).IsFromExternal
func IsFromZebra(p *Path) bool

// Sort puts a destination's paths in GoBGP's order of preference.
//
//go:linkname Sort github.com/osrg/gobgp/v3/internal/pkg/table.(*Destination).sort
func Sort(d *Destination) (reason uint8)

// NewRoutingPolicy returns an empty set of policies. Any goroutine may have its own.
//
//go:linkname NewRoutingPolicy github.com/osrg/gobgp/v3/internal/pkg/table.NewRoutingPolicy
func NewRoutingPolicy(logger log.Logger) *RoutingPolicy

// ResetPolicy replaces all sets, policies and assignments, or none.
//
//go:linkname ResetPolicy github.com/osrg/gobgp/v3/internal/pkg/table.(*RoutingPolicy).Reset
func ResetPolicy(r *RoutingPolicy, definitions *oc.RoutingPolicy, applied map[string]oc.ApplyPolicy) error

// Apply runs one policy.
//
//go:linkname Apply github.com/osrg/gobgp/v3/internal/pkg/table.(*Policy).Apply
func Apply(p *Policy, logger log.Logger, path *Path, options *PolicyOptions) (Verdict, *Path)

//go:linkname newPolicy github.com/osrg/gobgp/v3/internal/pkg/table.NewPolicy
func newPolicy(definition oc.PolicyDefinition) (*Policy, error)

// Receive puts an UPDATE in a neighbour's Adj-RIB-In, and returns its paths that
// have not looped, or the notification for a prefix limit.
//
//go:linkname Receive github.com/osrg/gobgp/v3/pkg/server.(*peer).handleUpdate
func Receive(from *Peer, e *Event) (paths []*Path, ended []wire.RouteFamily, notification *wire.BGPMessage)

// Insert adds a path to its destination or withdraws it, and tells nobody.
//
//go:linkname Insert github.com/osrg/gobgp/v3/internal/pkg/table.(*TableManager).Update
func Insert(m *TableManager, p *Path) []opaque

//go:linkname validateOrigin github.com/osrg/gobgp/v3/internal/pkg/table.(*ROATable).Validate
func validateOrigin(table opaque, p *Path) opaque
