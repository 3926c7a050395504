package bgp

import (
	"context"
	"encoding/binary"
	"net/netip"
	"slices"
	"sync"
	"time"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
	"carom/control/internal/problem"
	"carom/internal/api"
)

const surveyPause = 250 * time.Millisecond

// own is Carom's own speaker as a Source.
type own struct {
	*speaker.Speaker
	id      uint32
	prepare func(context.Context, *speaker.Speaker)
	// reported is how many useless paths a feed has been told of.
	reported uint64
}

func newOwn(s *speaker.Speaker, options Options) Source {
	s.ValidateFlows(true) // until a feed says otherwise, so that no rule slips through at the start
	return &own{Speaker: s, id: options.ID, prepare: options.Prepare}
}

func (o *own) Describe() (mode, address string) { return "embedded", "" }

func (o *own) Identity(context.Context) (Identity, error) {
	global := o.Global()
	return Identity{AS: global.AS, RouterID: global.RouterID.String(), Speaker: "carom"}, nil
}

func (o *own) Follow(ctx context.Context, to *Feed) error {
	ctx, cancel := context.WithCancel(ctx)
	var tasks sync.WaitGroup
	defer tasks.Wait()
	defer cancel()
	tasks.Go(func() { o.Forward(ctx, to.Apply, sync.OnceFunc(to.Dumped)) })
	tasks.Go(func() { o.poll(ctx, to) })
	sessions := o.Watch(speaker.Interest{Sessions: true, Initial: true})
	defer sessions.Close()
	for {
		events, err := sessions.Next(ctx)
		if err != nil {
			return err
		}
		for _, e := range events {
			if n := e.Neighbor; n != nil && n.Address.IsValid() {
				to.Peer(n.Address.String(), asOf(n), stateOf(n))
			}
		}
	}
}

func (o *own) poll(ctx context.Context, to *Feed) {
	for tick, originated := time.Tick(surveyPause), to.Originated; ; {
		o.ValidateFlows(to.ValidatesFlows())
		if count, last := o.Useless(); count > o.reported {
			to.RejectMany(count-o.reported, last)
			o.reported = count
		}
		select {
		case <-ctx.Done():
			return
		case <-o.FlowsChanged():
			to.FlowsChanged()
		case <-originated:
			originated = nil
			if o.prepare != nil {
				o.prepare(ctx, o.Speaker)
			}
			o.Begin()
		case <-tick:
		}
	}
}

func asOf(n *speaker.NeighborStatus) uint32 {
	if n.Peer != nil {
		return n.Peer.AS
	}
	return n.Config.PeerAS
}

// stateOf returns one of api.BGPStates.
func stateOf(n *speaker.NeighborStatus) string {
	switch n.Admin {
	case speaker.Disabled:
		return "disabled"
	case speaker.OverLimit:
		return "prefix-limit"
	}
	return n.State.String()
}

func summarize(n *speaker.NeighborStatus) api.BGPPeer {
	peer := api.BGPPeer{
		Address: n.Name, Description: n.Config.Description, AS: asOf(n), State: stateOf(n), Advertised: new(uint64),
		LastError: n.LastError, Malformed: n.Malformed, Flaps: n.Flaps,
	}
	if n.Address.IsValid() {
		peer.Address = n.Address.String()
	}
	if n.Peer != nil {
		peer.RouterID, peer.UptimeSeconds = n.Peer.RouterID.String(), int64(time.Since(n.Peer.Since)/time.Second)
	}
	for _, f := range n.Families {
		peer.Received += uint64(f.Received)
		peer.Accepted += uint64(f.Accepted)
		*peer.Advertised += uint64(f.Advertised)
	}
	return peer
}

func (o *own) Peers(context.Context) (peers []api.BGPPeer, _ error) {
	for _, n := range o.Neighbors() {
		peers = append(peers, summarize(&n))
	}
	return peers, nil
}

func (o *own) Routes(ctx context.Context, neighbor string, sent bool, each func(api.BGPRoute) bool) error {
	return ListRoutes(ctx, o.Speaker, neighbor, sent, nil, each)
}

// Originate leaves the next hop open, to be filled with each session's own address.
func (o *own) Originate(_ context.Context, prefix netip.Prefix, withdraw bool) error {
	hop := netip.IPv4Unspecified()
	if prefix.Addr().Is6() {
		hop = netip.IPv6Unspecified()
	}
	paths := []speaker.LocalPath{{
		Family: wire.Unicast(prefix), NLRI: wire.NLRI{Prefix: prefix, ID: o.id},
		Attrs: wire.Attrs("").WithOrigin(0).WithNextHop(hop), Exempt: true,
	}}
	if withdraw {
		o.Delete(paths)
		return nil
	}
	return o.Add(paths)
}

func (o *own) Drop(ctx context.Context, neighbor string) error {
	if err := o.Speaker.Drop(neighbor, &wire.Notification{Cause: wire.BFDDown}); err != nil {
		return Naming(neighbor, err)
	}
	return o.Settle(ctx)
}

func (o *own) Survey(_ context.Context, wanted []netip.Prefix) (Survey, error) {
	v := Survey{Sent: o.Announced(wanted), Unreachable: o.Unreachable(), Deferring: o.Deferring(), Again: surveyPause}
	for _, n := range o.Neighbors() {
		if n.Awaited {
			v.Awaited = append(v.Awaited, n.Name)
		}
		if !n.Address.IsValid() {
			if n.Admin == speaker.Up {
				v.Problems = append(v.Problems, problem.BGPNeighborMissing.Of(n.Name,
					"no neighbour is found on %s: it needs a link with IPv6 and exactly one other host", n.Name))
			}
			continue
		}
		neighbor := Neighbor{
			Name: n.Address.String(), External: n.Kind == speaker.External, Established: n.Peer != nil,
			Limited: n.Admin == speaker.OverLimit, Multihop: n.Config.TTL > 1,
		}
		if source := n.Config.LocalAddress; source.IsValid() {
			neighbor.Source = source.String()
		}
		v.Neighbors = append(v.Neighbors, neighbor)
	}
	return v, nil
}

func sourcedOf(p *speaker.Path) sourced {
	path := p.Attrs.ASPath()
	s := sourced{firstAS: path.First(), asPath: func() (numbers []uint32) {
		for segment := range path.Segments() {
			for i := 0; i < segment.Len() && !segment.Confed(); i++ {
				numbers = append(numbers, segment.At(i))
			}
		}
		return numbers
	}}
	if p.From != nil && p.From.Kind != speaker.Local {
		s.neighbor, s.internal = p.From.Address, p.From.Kind != speaker.External
		s.originator = s.neighbor
	}
	if id, ok := p.Attrs.Number(wire.OriginatorID); ok && s.internal {
		s.originator = netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, id)))
	} else if s.internal {
		s.originator = p.From.RouterID
	}
	return s
}

func (o *own) flows(context.Context) (list []flow, _ error) {
	for _, family := range []wire.Family{wire.Flow4, wire.Flow6} {
		all, err := o.Paths(speaker.Query{Family: family})
		if err != nil {
			return nil, err
		}
		for paths := range all {
			f := flow{flowKey: flowKey{paths[0].NLRI.Flow, family.Is6()}}
			for _, p := range paths {
				f.paths = append(f.paths, o.flowPath(p))
			}
			list = append(list, f)
		}
	}
	return list, nil
}

func (o *own) flowPath(p speaker.Path) sourced {
	s := sourcedOf(&p)
	short, _ := p.Attrs.Get(wire.ExtendedCommunities)
	long, _ := p.Attrs.Get(wire.IPv6Communities)
	s.communities = slices.AppendSeq(slices.Collect(slices.Chunk([]byte(short), 8)), slices.Chunk([]byte(long), 20))
	s.validated = func(valid bool) {
		if p.Unusable == valid {
			p.Unusable = !valid
			o.Validated([]speaker.Path{p})
		}
	}
	return s
}

func (o *own) bestPaths(_ context.Context, prefixes []netip.Prefix, each func(netip.Prefix, sourced)) error {
	if len(prefixes) == 0 {
		return nil
	}
	query := speaker.Query{Family: wire.Unicast(prefixes[0])}
	for _, prefix := range prefixes {
		query.Exact = append(query.Exact, wire.NLRI{Prefix: prefix})
	}
	all, err := o.Paths(query)
	if err != nil {
		return err
	}
	for paths := range all {
		if paths[0].Best {
			each(paths[0].NLRI.Prefix, sourcedOf(&paths[0]))
		}
	}
	return nil
}
