package native

import (
	"net"
	"reflect"
	"slices"
	"time"

	"github.com/eapache/channels"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Driver is told of all that a server does.
type Driver interface {
	// Event must pass the event to Handle.
	Event(p *Peer, e *Event)
	// Requested follows a call of the API or of Do, or a new connection.
	Requested()
	// OriginsChanged follows a message from an RPKI cache.
	OriginsChanged()
	// Flush follows an event after at most flushDelay.
	Flush()
}

const flushDelay = 2 * time.Millisecond

// Serve takes the place of BgpServer.Serve, and like it never returns.
func (s *Server) Serve(d Driver) {
	const request, connection, roa, flush, firstPeer = 0, 1, 2, 3, 4
	timer, due := time.NewTimer(0), true
	var cases []reflect.SelectCase
	listen := func(channel any) {
		cases = append(cases, reflect.SelectCase{Dir: reflect.SelectRecv, Chan: reflect.ValueOf(channel)})
	}
	for {
		cases = cases[:0]
		listen(s.mgmtCh)
		listen(s.acceptCh)
		listen(s.roaManager.eventCh)
		listen(timer.C)
		for _, queue := range s.incomings {
			listen(queue.Out())
		}
		switch chosen, value, open := reflect.Select(cases); {
		case chosen == request:
			handleRequest(s, value.UnsafePointer())
			d.Requested()
		case chosen == connection:
			handleConnection(s, value.Interface().(*net.TCPConn))
			d.Requested()
		case chosen == roa:
			handleROA(s.roaManager, value.UnsafePointer())
			d.OriginsChanged()
		case chosen == flush:
			due = false
			d.Flush()
		case chosen >= firstPeer && open:
			e := pointerIn[Event](value.Interface())
			if e.fsm.h.ctx.Err() != nil {
				s.bury(e.fsm)
			} else if p := s.NeighborMap[e.source]; p != nil {
				d.Event(p, e)
			}
			if !due {
				due = true
				timer.Reset(flushDelay)
			}
		}
	}
}

// bury frees what is left of a deleted neighbour.
func (s *Server) bury(f *FSM) {
	f.h.wg.Wait()
	if f.State == wire.BGP_FSM_ESTABLISHED {
		f.State = wire.BGP_FSM_IDLE
		broadcastPeerState(s, &Peer{FSM: f}, wire.BGP_FSM_ESTABLISHED, &Event{reason: &stateReason{kind: deconfigured}})
	}
	if f.Conn != nil {
		_ = f.Conn.Close()
	}
	if len(f.connCh) > 0 {
		_ = (<-f.connCh).Close()
	}
	Discard(f.OutgoingCh)
	Discard(f.incomingCh)
	s.incomings = slices.DeleteFunc(s.incomings, func(queue *channels.InfiniteChannel) bool { return queue == f.incomingCh })
	if s.shutdownWG != nil && len(s.incomings) == 0 {
		s.shutdownWG.Done()
	}
}
