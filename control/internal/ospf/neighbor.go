package ospf

import (
	"context"
	"log/slog"
	"net/netip"

	"carom/control/internal/ospf/wire"
)

// nbrState is a neighbour state of RFC 2328 10.1. Attempt is for NBMA only.
type nbrState uint8

const (
	nbrDown nbrState = iota
	nbrInit
	nbrTwoWay
	nbrExStart
	nbrExchange
	nbrLoading
	nbrFull
)

func (s nbrState) String() string {
	return [...]string{"Down", "Init", "2-Way", "ExStart", "Exchange", "Loading", "Full"}[s]
}

func (s nbrState) exchanging() bool { return s == nbrExchange || s == nbrLoading }

type neighbor struct {
	r *Router
	i *iface
	candidate
	addr          netip.Addr
	interfaceID   ID // only in OSPFv3
	state         nbrState
	since, deadAt instant
	// wasFull is its state when we began to help it through a graceful restart, and graceEnd is 0 unless we do.
	wasFull    bool
	graceEnd   instant
	cryptoSeqs [wire.TypeAck + 1]uint64
	ddSeq      uint32
	mtu        uint16 // as last described, or 0
	// problem says why the adjacency last failed to progress.
	problem string
	adjacency
}

// adjacency is what is forgotten whenever the database exchange starts over.
type adjacency struct {
	master       bool // we are
	lastReceived wire.Description
	lastSent     *wire.Packet
	describeAt   instant
	summary      []wire.Key // still to describe

	requests     map[wire.Key]wire.Header
	requestOrder []wire.Key // not yet asked for
	asked        []wire.Key // in the outstanding request
	requestAt    instant

	retransmissions
	updates updateQueue // for this neighbour alone
}

func (n *neighbor) setState(s nbrState, reason string) {
	old := n.state
	n.state, n.since = s, n.r.now
	if s == nbrDown {
		if n.stopHelping(reason); n.r.Restarting() && old == nbrFull {
			n.r.endRestart("a neighbour has gone")
		}
	}
	if old.exchanging() {
		n.r.exchanging--
	}
	if s.exchanging() {
		n.r.exchanging++
	}
	if s <= nbrExStart {
		for _, r := range n.unacked {
			r.entry.unacked--
		}
		n.adjacency = adjacency{describeAt: never, requestAt: never}
	}
	if (old >= nbrTwoWay) != (s >= nbrTwoWay) {
		// Next hops across a broadcast network need a two-way neighbour.
		n.i.electionDue, n.r.linksStale = true, true
	}
	if s == nbrFull || s < nbrExStart {
		n.problem = ""
	}
	if s == nbrFull {
		n.r.adjacencyFormed()
	}
	level := slog.LevelDebug
	if old == nbrFull || s == nbrFull || s == nbrDown {
		level, n.r.linksStale = slog.LevelInfo, true
	}
	n.r.counters.NeighborChanges++
	n.r.log.Log(context.Background(), level, "OSPF neighbor changed state",
		"interface", n.i.name, "neighbor", n.id.String(), "from", old.String(), "to", s.String(), "reason", reason)
}

// wantsAdjacency is RFC 2328 10.4.
func (n *neighbor) wantsAdjacency() bool {
	return n.i.config.pointToPoint() || n.i.designated() || n.alias == n.i.dr || n.alias == n.i.bdr
}

func (n *neighbor) twoWayReceived() {
	if n.state == nbrInit {
		n.setState(nbrTwoWay, "they hear us")
		n.reviewAdjacency()
	}
}

// reviewAdjacency is the event AdjOK?.
func (n *neighbor) reviewAdjacency() {
	if want := n.wantsAdjacency(); want && n.state == nbrTwoWay {
		n.startExchange("adjacency wanted")
	} else if !want && n.state > nbrTwoWay {
		n.setState(nbrTwoWay, "neither is DR or backup")
	}
}

func (n *neighbor) startExchange(reason string) {
	n.setState(nbrExStart, reason)
	n.ddSeq++
	n.master = true
	n.lastSent = n.description(wire.FlagInit|wire.FlagMore, nil)
	n.describeAt = n.r.now
}

// restartExchange is the events SeqNumberMismatch and BadLSReq.
func (n *neighbor) restartExchange(reason string) {
	n.startExchange(reason)
	n.problem = "the exchange restarted: " + reason
}

// hears reports whether the neighbour may be told of LSAs of a type.
func (n *neighbor) hears(t wire.LSAType) bool {
	return !t.Opaque() || n.lastReceived.Options&wire.OptionO != 0
}

// destination is where packets for this neighbour alone go (RFC 2328 8.1).
func (n *neighbor) destination() netip.Addr {
	if n.i.config.pointToPoint() {
		return n.r.allRouters
	}
	return n.addr
}
