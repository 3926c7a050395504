// Package native reaches inside GoBGP, whose API cannot filter by neighbour,
// tell a path from its next hop's state, or say what was sent.
//
// The types here have the layout of GoBGP's own, and the functions are linked
// to its unexported ones. That holds for one release only: Check refuses any
// other, and the tests fail when GoBGP's side changes. Except where it says
// otherwise, all of it is for the goroutine of Server.Serve.
package native

import (
	"context"
	"fmt"
	"net"
	"runtime/debug"
	"sync"
	"time"
	"unsafe"

	"github.com/eapache/channels"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"github.com/osrg/gobgp/v3/pkg/log"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"github.com/osrg/gobgp/v3/pkg/server"
)

const module, release = "github.com/osrg/gobgp/v3", "v3.37.0"

// Check fails if the program was built with another GoBGP than the one mirrored.
func Check() error {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, m := range info.Deps {
			if m.Path == module && m.Version != release {
				return fmt.Errorf("this program was built with GoBGP %s, and embeds only %s: pin that, or use bgp.remote", m.Version, release)
			}
		}
	}
	return nil
}

// opaque stands for a pointer, map or channel that is only passed along.
type opaque = unsafe.Pointer

// Server is server.BgpServer.
type Server struct {
	_            opaque
	BgpConfig    oc.Bgp
	acceptCh     chan *net.TCPConn
	incomings    []*channels.InfiniteChannel
	mgmtCh       chan opaque
	Policy       *RoutingPolicy
	_            []opaque
	NeighborMap  map[string]*Peer
	PeerGroupMap map[string]*PeerGroup
	GlobalRib    *TableManager
	_            opaque
	roaManager   *roaManager
	shutdownWG   *sync.WaitGroup
	watcherMap   map[string][]opaque
	_, _, _      opaque
	roaTable     opaque
}

// Watched reports whether anybody follows routes through the API, BMP, MRT or Zebra.
func (s *Server) Watched() bool {
	for kind, watchers := range s.watcherMap {
		if kind != "peerstate" && len(watchers) > 0 {
			return true
		}
	}
	return false
}

// ImportOptions returns what the policies need to judge a neighbour's paths.
func (s *Server) ImportOptions(from *Peer) *PolicyOptions {
	return &PolicyOptions{Info: from.FSM.PeerInfo, validate: func(p *Path) opaque { return validateOrigin(s.roaTable, p) }}
}

// Of looks inside a server.
func Of(s *server.BgpServer) *Server { return (*Server)(unsafe.Pointer(s)) }

type roaManager struct{ eventCh chan opaque }

// PeerGroup is server.peerGroup.
type PeerGroup struct {
	Conf             *oc.PeerGroup
	Members          map[string]oc.Neighbor
	DynamicNeighbors map[string]*oc.DynamicNeighbor
}

// Peer is server.peer.
type Peer struct {
	_                 string
	FSM               *FSM
	AdjRibIn          *AdjRib
	_, _              opaque
	PrefixLimitWarned map[wire.RouteFamily]bool
}

// AdminState says whether a session may come up.
type AdminState int

// The states.
const (
	AdminUp AdminState = iota
	AdminDown
	AdminPrefixLimit
)

// FSM is server.fsm. A session's own goroutines share it, under Lock.
type FSM struct {
	_          opaque
	PConf      *oc.Neighbor
	Lock       sync.RWMutex
	State      wire.FSMState
	OutgoingCh *channels.InfiniteChannel
	incomingCh *channels.InfiniteChannel
	_          opaque
	Conn       net.Conn
	connCh     chan net.Conn
	_, _       float64
	AdminState AdminState
	_          opaque
	h          *handler
	RFMap      map[wire.RouteFamily]wire.BGPAddPathMode
	_, _       opaque
	PeerInfo   *PeerInfo
}

type handler struct {
	_                opaque
	_                net.Conn
	_, _, _, _, _, _ opaque
	ctx              context.Context
	_                context.CancelFunc
	wg               *sync.WaitGroup
}

// Event is server.fsmMsg: a message from a neighbour, or a change of state.
type Event struct {
	_      int
	fsm    *FSM
	source string
	// Data is a *wire.BGPMessage, a wire.FSMState or an error.
	Data   any
	reason *stateReason
	Paths  []*Path
	_      time.Time
	_      []byte
}

type stateReason struct {
	kind uint8
	_    *wire.BGPMessage
	_    []byte
}

const deconfigured = 15

// Outgoing is server.fsmOutgoingMsg.
type Outgoing struct {
	Paths        []*Path
	Notification *wire.BGPMessage
	StayIdle     bool
}

// pointerIn returns the pointer that an interface holds.
func pointerIn[T any](value any) *T { return (*T)((*[2]unsafe.Pointer)(unsafe.Pointer(&value))[1]) }

// Drain takes what GoBGP has put in a queue that nobody else reads.
func Drain(queue *channels.InfiniteChannel, each func(*Outgoing)) {
	for range queue.Len() {
		each(pointerIn[Outgoing](<-queue.Out()))
	}
}

// Discard closes a queue, and ends its goroutine.
func Discard(queue *channels.InfiniteChannel) {
	queue.Close()
	for range queue.Out() {
	}
}

// PeerInfo is table.PeerInfo: where a path came from.
type PeerInfo struct {
	AS            uint32
	ID            net.IP
	LocalAS       uint32
	_             net.IP
	Address       net.IP // nil for a local path
	_             net.IP
	_             bool
	_             net.IP
	_             uint8
	Confederation bool
}

// Path is table.Path. Any goroutine may read its NLRI and attributes.
type Path struct {
	_      opaque
	Parent *Path
	// PathAttrs are those that differ from the parent's.
	PathAttrs []wire.PathAttributeInterface
	_         []wire.BGPAttrType
	_         uint32
	// Rejected marks a path that has been through this router before.
	Rejected         bool
	_                bool
	IsNexthopInvalid bool
	IsWithdraw       bool
}

// Destination is table.Destination.
type Destination struct {
	_    wire.RouteFamily
	NLRI wire.AddrPrefixInterface
	// KnownPathList has the best path first.
	KnownPathList []*Path
}

// Table is table.Table.
type Table struct {
	_ wire.RouteFamily
	// Destinations of unicast are keyed by their address's bytes, and then their length.
	Destinations map[string]*Destination
	Logger       log.Logger
}

// TableManager is table.TableManager.
type TableManager struct {
	Tables map[wire.RouteFamily]*Table
}

// AdjRib is table.AdjRib.
type AdjRib struct {
	Accepted map[wire.RouteFamily]int
	Table    map[wire.RouteFamily]*Table
}

// RoutingPolicy is table.RoutingPolicy.
type RoutingPolicy struct {
	_             opaque
	PolicyMap     map[string]*Policy
	_             opaque
	AssignmentMap map[string]*Assignment
}

// Assignment is table.Assignment: a Chain for import, and one for export.
type Assignment [2]Chain

// Chain is a list of policies, and the verdict if none gives one.
type Chain struct {
	Policies []*Policy
	Default  Verdict
}

// Verdict is table.RouteType.
type Verdict int

// The verdicts.
const (
	Undecided Verdict = iota
	Accept
	Reject
)

// Policy is table.Policy.
type Policy struct {
	Name       string
	statements []*statement
}

type statement struct {
	_          string
	_          []any
	_          action
	modActions []action
}

// PolicyOptions is table.PolicyOptions.
type PolicyOptions struct {
	// Info is the neighbour, or nil.
	Info     *PeerInfo
	_        net.IP
	validate func(*Path) opaque
}

// action is table.Action. With the same methods, it has the same method table.
type action interface {
	Apply(*Path, *PolicyOptions) (*Path, error)
	String() string
	Type() int
}

// Filter gives the path that should go on, or nil.
type Filter func(*Path, *PolicyOptions) *Path

// Apply undoes the copy that GoBGP makes before an action.
func (f Filter) Apply(p *Path, options *PolicyOptions) (*Path, error) {
	return f(p.Parent, options), nil
}
func (Filter) String() string { return "" }
func (Filter) Type() int      { return -1 }

// Policy returns a policy that leaves every verdict to the filter.
func (f Filter) Policy(name string) *Policy {
	accept := oc.Statement{Actions: oc.Actions{RouteDisposition: oc.ROUTE_DISPOSITION_ACCEPT_ROUTE}}
	p, _ := newPolicy(oc.PolicyDefinition{Name: name, Statements: []oc.Statement{accept}}) // it has a name
	p.statements[0].modActions = []action{f}
	return p
}
