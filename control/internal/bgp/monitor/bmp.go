package monitor

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"time"

	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

// BMP's messages, flags and kinds of peers (RFC 7854, RFC 9069).
const (
	routeMonitoring, statistics, peerDown, peerUp, initiation, termination = 0, 1, 2, 3, 4, 5

	flagIPv6, flagPostPolicy = 0x80, 0x40
	globalPeer, localRIB     = 0, 3
)

// writeTime is how long a station may leave what it is sent unread.
const writeTime = time.Minute

// feed is one connection to a station.
type feed struct {
	*job
	interest speaker.Interest
	// sessions are those that the station has been told are up, by name.
	sessions map[string]*speaker.Peer
	// ourselves stands for the table of best paths.
	ourselves    *speaker.Peer
	out, updates []byte
}

func (j *job) serveStation(ctx context.Context) error {
	conn, err := (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, "tcp", j.address())
	if err != nil {
		return err
	}
	defer conn.Close()
	j.works()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		_, _ = io.Copy(io.Discard, conn) // a station says nothing (RFC 7854, 3.2)
		cancel(errors.New("it has closed the connection"))
	}()
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, func() { _ = conn.Close() }) })
	f := j.newFeed()
	watcher := j.speaker.Watch(f.interest)
	defer watcher.Close()
	period := time.Duration(j.station.StatisticsTimeout) * time.Second
	for due := time.Now().Add(period); ; {
		_ = conn.SetWriteDeadline(time.Now().Add(writeTime))
		if _, err := conn.Write(f.out); err != nil {
			return err
		} else if ctx.Err() != nil {
			const reason, closedByOperator = 1, 0
			f.out = f.out[:0]
			f.message(termination, []byte{0, reason, 0, 2, 0, closedByOperator})
			_, _ = conn.Write(f.out)
			return context.Cause(ctx)
		}
		f.out = f.out[:0]
		events, err := next(ctx, watcher, time.Second)
		if err != nil && ctx.Err() == nil {
			return err
		}
		for i := range events {
			f.event(&events[i])
		}
		if period > 0 && time.Now().After(due) {
			due = time.Now().Add(period)
			f.statistics()
		}
	}
}

// next waits some time for events.
func next(ctx context.Context, w *speaker.Watcher, patience time.Duration) ([]speaker.Event, error) {
	waiting, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	events, err := w.Next(waiting)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, ctx.Err()
	}
	return events, err
}

func (j *job) newFeed() *feed {
	wants := func(kinds ...oc.BmpRouteMonitoringPolicyType) bool {
		policy := j.station.RouteMonitoringPolicy
		return policy == oc.BMP_ROUTE_MONITORING_POLICY_TYPE_ALL || policy == kinds[0] || policy == kinds[len(kinds)-1]
	}
	f := &feed{job: j, sessions: map[string]*speaker.Peer{}, interest: speaker.Interest{
		Sessions: true, Initial: true,
		Received: wants(oc.BMP_ROUTE_MONITORING_POLICY_TYPE_PRE_POLICY, oc.BMP_ROUTE_MONITORING_POLICY_TYPE_BOTH),
		Accepted: wants(oc.BMP_ROUTE_MONITORING_POLICY_TYPE_POST_POLICY, oc.BMP_ROUTE_MONITORING_POLICY_TYPE_BOTH),
		Best:     wants(oc.BMP_ROUTE_MONITORING_POLICY_TYPE_LOCAL_RIB),
	}}
	const description, name, tableName = 1, 2, 3
	f.message(initiation, appendText(appendText(nil, name, j.station.SysName), description, j.station.SysDescr))
	if f.interest.Best {
		open := localOpen(j.as, j.routerID)
		f.ourselves = &speaker.Peer{AS: j.as, RouterID: j.routerID, SentOpen: open, ReceivedOpen: open, Since: time.Now()}
		f.peerUp(f.ourselves, appendText(nil, tableName, "global"))
	}
	return f
}

// localOpen is the OPEN that says how the best paths are written (RFC 9069, 5.2).
func localOpen(as uint32, id netip.Addr) []byte {
	const multiprotocol, fourByteAS = 1, 65
	able := be.AppendUint32([]byte{fourByteAS, 4}, as)
	for f := range wire.Families {
		able = append(able, multiprotocol, 4, 0, byte(f.AFI()), 0, f.SAFI())
	}
	if as > 0xffff {
		as = wire.ASTrans
	}
	body := appendID(append(be.AppendUint16([]byte{4}, uint16(as)), 0, 0), id)
	body = append(append(body, byte(len(able)+2), 2, byte(len(able))), able...)
	marker := wire.AppendKeepalive(nil)[:16]
	return append(append(be.AppendUint16(marker, uint16(wire.HeaderSize+len(body))), byte(wire.TypeOpen)), body...)
}

func appendText(b []byte, kind uint16, text string) []byte {
	text = text[:min(len(text), 1024)]
	return append(be.AppendUint16(be.AppendUint16(b, kind), uint16(len(text))), text...)
}

// appendAddress appends 16 bytes, with an IPv4 address at their end.
func appendAddress(b []byte, addr netip.Addr) []byte {
	return append(append(b, make([]byte, 16-addr.BitLen()/8)...), addr.AsSlice()...)
}

func (f *feed) message(kind byte, parts ...[]byte) {
	const version = 3
	start := len(f.out)
	f.out = append(f.out, version, 0, 0, 0, 0, kind)
	for _, part := range parts {
		f.out = append(f.out, part...)
	}
	be.PutUint32(f.out[start+1:], uint32(len(f.out)-start))
}

// header is the per-peer header (RFC 7854, 4.2).
func (f *feed) header(p *speaker.Peer, flags byte, at time.Time) []byte {
	b := make([]byte, 10, 42)
	b[0], b[1] = globalPeer, flags
	if p == f.ourselves {
		b[0] = localRIB
	} else if p.Address.Is6() {
		b[1] |= flagIPv6
	}
	b = appendID(be.AppendUint32(appendAddress(b, p.Address), p.AS), p.RouterID)
	return be.AppendUint32(be.AppendUint32(b, uint32(at.Unix())), uint32(at.Nanosecond()/1000))
}

func (f *feed) peerUp(p *speaker.Peer, information []byte) {
	ends := be.AppendUint16(be.AppendUint16(appendAddress(nil, p.LocalAddress), p.LocalPort), p.Port)
	f.message(peerUp, f.header(p, 0, p.Since), ends, p.SentOpen, p.ReceivedOpen, information)
}

func (f *feed) sessionChanged(e *speaker.Event) {
	const localNotification, localSilence, remoteNotification, remoteSilence, removed = 1, 2, 3, 4, 5
	name, now := e.Neighbor.Name, e.Neighbor.Peer
	if old := f.sessions[name]; old == now {
		return
	} else if old != nil {
		reason := []byte{remoteSilence}
		switch {
		case e.Removed:
			reason = []byte{removed}
		case e.Message != nil && e.EndedHere:
			reason = append([]byte{localNotification}, e.Message...)
		case e.Message != nil:
			reason = append([]byte{remoteNotification}, e.Message...)
		case e.EndedHere:
			reason = []byte{localSilence, 0, 0}
		}
		f.message(peerDown, f.header(old, 0, e.Time), reason)
		delete(f.sessions, name)
	}
	if now != nil {
		f.sessions[name] = now
		f.peerUp(now, nil)
	}
}

func (f *feed) event(e *speaker.Event) {
	switch e.Kind {
	case speaker.SessionChanged:
		f.sessionChanged(e)
	case speaker.PathsReceived:
		f.paths(e, 0)
	case speaker.PathsAccepted:
		f.paths(e, flagPostPolicy)
	case speaker.BestChanged:
		f.paths(e, 0)
	case speaker.EndOfRIB:
		f.endOfRIB(f.sessions[e.Peer.Name], e.Family, e.Time)
	case speaker.InitialDone: // RFC 7854, 3.3
		for family := range wire.Families {
			for _, p := range f.sessions {
				f.endOfRIB(p, family, e.Time)
			}
			if f.ourselves != nil {
				f.message(routeMonitoring, f.header(f.ourselves, 0, e.Time), wire.AppendEndOfRIB(nil, family))
			}
		}
	}
}

func (f *feed) endOfRIB(p *speaker.Peer, family wire.Family, at time.Time) {
	if p == nil || !p.Families[family] {
		return
	}
	if f.interest.Received {
		f.message(routeMonitoring, f.header(p, 0, at), wire.AppendEndOfRIB(nil, family))
	}
	if f.interest.Accepted {
		f.message(routeMonitoring, f.header(p, flagPostPolicy, at), wire.AppendEndOfRIB(nil, family))
	}
}

// paths writes each run of paths with the same attributes as one UPDATE.
func (f *feed) paths(e *speaker.Event, flags byte) {
	best := e.Kind == speaker.BestChanged
	var run []wire.NLRI
	for i := range e.Paths {
		p := &e.Paths[i]
		if !best || p.Best || p.Withdrawn {
			run = append(run, p.NLRI)
		}
		if i+1 < len(e.Paths) {
			if q := &e.Paths[i+1]; q.Attrs == p.Attrs && q.From == p.From && q.Family == p.Family && q.Withdrawn == p.Withdrawn {
				continue
			}
		}
		// A Peer Down has withdrawn all of a session's paths.
		if best {
			f.run(f.ourselves, flags, p, run)
		} else if p.From != nil && f.sessions[p.From.Name] != nil {
			f.run(f.sessions[p.From.Name], flags, p, run)
		}
		run = run[:0]
	}
}

func (f *feed) run(from *speaker.Peer, flags byte, p *speaker.Path, run []wire.NLRI) {
	format, attrs := wire.Format{AddPath: from.In.AddPath, IPv6NextHops: true, Extended: true}, p.Attrs
	if _, ok := attrs.Get(wire.Path); !ok {
		attrs = attrs.WithASPath("")
	}
	if !attrs.NextHop().IsValid() {
		attrs = attrs.WithNextHop(netip.IPv4Unspecified())
	}
	if p.Withdrawn {
		f.updates = format.AppendWithdrawals(f.updates[:0], p.Family, run)
	} else {
		f.updates, _ = format.AppendUpdates(f.updates[:0], p.Family, attrs, run)
	}
	at := p.Learned
	if at.IsZero() {
		at = time.Now()
	}
	for rest := f.updates; len(rest) > 0; {
		size := be.Uint16(rest[16:])
		f.message(routeMonitoring, f.header(from, flags, at), rest[:size])
		rest = rest[size:]
	}
}

// statistics writes a report for each session (RFC 7854, 4.8).
func (f *feed) statistics() {
	const received, accepted, treatedAsWithdrawn = 7, 8, 11
	for _, n := range f.speaker.Neighbors() {
		if n.Peer == nil || f.sessions[n.Name] != n.Peer {
			continue
		}
		var total speaker.FamilyStatus
		for _, family := range n.Families {
			total.Received += family.Received
			total.Accepted += family.Accepted
		}
		b := be.AppendUint32(nil, 3)
		b = be.AppendUint64(append(b, 0, received, 0, 8), uint64(total.Received))
		b = be.AppendUint64(append(b, 0, accepted, 0, 8), uint64(total.Accepted))
		b = be.AppendUint32(append(b, 0, treatedAsWithdrawn, 0, 4), uint32(n.Malformed))
		f.message(statistics, f.header(n.Peer, 0, time.Now()), b)
	}
}
