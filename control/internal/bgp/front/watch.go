package front

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"

	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"carom/control/internal/bgp/convert"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

// watch is one call of WatchEvent.
type watch struct {
	*own
	request *gobgp.WatchEventRequest
	stream  gobgp.GobgpApi_WatchEventServer
	filters map[speaker.EventKind]*gobgp.WatchEventRequest_Table_Filter
	// initial is set while the events are the present state.
	initial bool
	writer  convert.Writer
}

var eventKinds = map[gobgp.WatchEventRequest_Table_Filter_Type]speaker.EventKind{
	gobgp.WatchEventRequest_Table_Filter_BEST:        speaker.BestChanged,
	gobgp.WatchEventRequest_Table_Filter_ADJIN:       speaker.PathsReceived,
	gobgp.WatchEventRequest_Table_Filter_POST_POLICY: speaker.PathsAccepted,
	gobgp.WatchEventRequest_Table_Filter_EOR:         speaker.EndOfRIB,
}

func (s *Server) WatchEvent(r *gobgp.WatchEventRequest, stream gobgp.GobgpApi_WatchEventServer) error {
	o, _, err := s.running()
	if err != nil {
		return err
	}
	defer s.watchers.Add(-1)
	if s.watchers.Add(1) > maxWatchers {
		return status.Errorf(codes.ResourceExhausted, "there are the limit of %d watchers", maxWatchers)
	}
	w := &watch{own: o, request: r, stream: stream, filters: map[speaker.EventKind]*gobgp.WatchEventRequest_Table_Filter{}}
	for _, filter := range r.GetTable().GetFilters() {
		if kind, known := eventKinds[filter.GetType()]; known && filter != nil {
			w.filters[kind], w.initial = filter, w.initial || filter.Init && kind != speaker.EndOfRIB
		}
	}
	if r.Peer == nil && len(w.filters) == 0 {
		return errors.New("no events to watch")
	}
	watcher := o.Watch(speaker.Interest{
		Best: w.filters[speaker.BestChanged] != nil, Accepted: w.filters[speaker.PathsAccepted] != nil,
		Received: w.filters[speaker.PathsReceived] != nil || w.filters[speaker.EndOfRIB] != nil,
		Sessions: r.Peer != nil, Initial: w.initial,
	})
	defer watcher.Close()
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	defer context.AfterFunc(o.alive, func() { cancel(errSwitching) })()
	for err = w.begin(); err == nil; {
		var events []speaker.Event
		events, err = watcher.Next(ctx)
		for i := 0; i < len(events) && err == nil; i++ {
			err = w.event(&events[i])
		}
	}
	if errors.Is(err, speaker.ErrOverflow) {
		return status.Error(codes.ResourceExhausted, err.Error())
	}
	return cmp.Or(context.Cause(ctx), err)
}

// begin sends the present state of the neighbours.
func (w *watch) begin() error {
	for _, n := range w.Neighbors() {
		if err := w.peer(gobgp.WatchEventResponse_PeerEvent_INIT, &n, n.Peer); err != nil {
			return err
		}
		for f := range wire.Families {
			if w.filters[speaker.EndOfRIB].GetInit() && n.Peer != nil && n.Families[f].EndOfRIBReceived {
				if err := w.endOfRIB(f, n.Peer); err != nil {
					return err
				}
			}
		}
	}
	return w.peer(gobgp.WatchEventResponse_PeerEvent_END_OF_INIT, &speaker.NeighborStatus{}, nil)
}

func (w *watch) event(e *speaker.Event) error {
	filter := w.filters[e.Kind]
	switch {
	case e.Kind == speaker.SessionChanged && (!w.initial || e.Neighbor.State != speaker.Established):
		return w.peer(gobgp.WatchEventResponse_PeerEvent_STATE, e.Neighbor, e.Peer)
	case e.Kind == speaker.InitialDone:
		w.initial = false
		return w.paths(nil) // an empty table still has its event
	case filter == nil || w.initial && !filter.Init || !w.concerns(filter, e):
		return nil
	case e.Kind == speaker.EndOfRIB:
		return w.endOfRIB(e.Family, e.Peer)
	}
	// In GoBGP, a message that is longer than the batch size says that more follows.
	const longest = 1000
	size, batch := cmp.Or(int(w.request.BatchSize), longest-1)+1, []*gobgp.Path{}
	for i := range e.Paths {
		if m, _, err := w.writer.Path(&e.Paths[i]); err == nil {
			batch = append(batch, m)
		}
		if len(batch) == size {
			if err := w.paths(batch); err != nil {
				return err
			}
			batch = nil
		}
	}
	if len(batch) == 0 && w.request.BatchSize == 0 {
		return nil
	}
	return w.paths(batch)
}

// concerns applies a filter's choice of neighbours.
func (w *watch) concerns(filter *gobgp.WatchEventRequest_Table_Filter, e *speaker.Event) bool {
	if e.Kind == speaker.BestChanged || filter.PeerAddress == "" && filter.PeerGroup == "" {
		return true
	}
	groups := map[*speaker.Peer]string{}
	chosen := func(p *speaker.Peer) bool {
		if p == nil {
			return false
		} else if _, known := groups[p]; !known && filter.PeerGroup != "" {
			n, _ := w.Neighbor(p.Name)
			groups[p] = n.Config.Group
		}
		return p.Address.String() == canonical(filter.PeerAddress) || filter.PeerGroup != "" && groups[p] == filter.PeerGroup
	}
	e.Paths = slices.DeleteFunc(slices.Clone(e.Paths), func(p speaker.Path) bool { return !chosen(p.From) })
	return len(e.Paths) > 0 || e.Kind == speaker.EndOfRIB && chosen(e.Peer)
}

func (w *watch) paths(batch []*gobgp.Path) error {
	table := &gobgp.WatchEventResponse_TableEvent{Paths: batch}
	return w.stream.Send(&gobgp.WatchEventResponse{Event: &gobgp.WatchEventResponse_Table{Table: table}})
}

// endOfRIB is a path without an NLRI.
func (w *watch) endOfRIB(f wire.Family, from *speaker.Peer) error {
	m := convert.Source(f, from)
	m.Age = timestamppb.Now()
	return w.paths([]*gobgp.Path{m})
}

func (w *watch) peer(kind gobgp.WatchEventResponse_PeerEvent_Type, n *speaker.NeighborStatus, p *speaker.Peer) error {
	if w.request.Peer == nil {
		return nil
	}
	p = cmp.Or(p, &speaker.Peer{AS: n.Config.PeerAS, LocalAS: n.Config.LocalAS})
	text := func(addr netip.Addr) string { return convert.Source(0, &speaker.Peer{Address: addr}).NeighborIp }
	event := &gobgp.WatchEventResponse_PeerEvent{Type: kind, Peer: &gobgp.Peer{
		Conf: &gobgp.PeerConf{PeerAsn: p.AS, LocalAsn: p.LocalAS, NeighborAddress: text(n.Address), NeighborInterface: n.Config.Interface},
		State: &gobgp.PeerState{
			PeerAsn: p.AS, LocalAsn: p.LocalAS, NeighborAddress: text(n.Address), RouterId: text(p.RouterID),
			SessionState: gobgp.PeerState_SessionState(n.State + 1), AdminState: gobgp.PeerState_AdminState(n.Admin),
		},
		Transport: &gobgp.Transport{LocalAddress: text(p.LocalAddress), LocalPort: uint32(p.LocalPort), RemotePort: uint32(p.Port)},
	}}
	return w.stream.Send(&gobgp.WatchEventResponse{Event: &gobgp.WatchEventResponse_Peer{Peer: event}})
}
