package bgp

import (
	"maps"
	"net/netip"
	"slices"
	"unique"

	"github.com/eapache/channels"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/native"
)

// routeKey is a unicast prefix, or the text of another NLRI.
type routeKey struct {
	prefix netip.Prefix
	other  string
}

type pathKey struct {
	routeKey
	id uint32 // 0 without ADD-PATH
}

type sentPath struct {
	id uint32
	// attrs are the next hop in 16 bytes, and then the other attributes as on the wire.
	attrs unique.Handle[string]
	// root has the NLRI, to withdraw it by.
	root *native.Path
}

// adjOut is a session's Adj-RIB-Out. GoBGP keeps none, and so cannot withdraw
// what a new policy or a new best path no longer lets it send. Its own queue
// for the session is swapped for a tap, so that everything passes through here.
type adjOut struct {
	peer *native.Peer
	// real is the queue that the session sends from, or nil unless it is established.
	real, tap *channels.InfiniteChannel
	families  []wire.RouteFamily
	// sendMax is 0 for a family without ADD-PATH.
	sendMax map[wire.RouteFamily]int

	sent    map[routeKey][]sentPath
	count   int
	pending map[pathKey]*native.Path
	buffer  []byte
}

// attach follows a session that GoBGP has just established and sent its table to.
func (e *Embedded) attach(s *session) {
	f := s.peer.FSM
	s.out = adjOut{
		peer: s.peer, real: f.OutgoingCh, tap: channels.NewInfiniteChannel(),
		sendMax: map[wire.RouteFamily]int{}, sent: map[routeKey][]sentPath{}, pending: map[pathKey]*native.Path{},
	}
	o := &s.out
	f.OutgoingCh = o.tap
	f.Lock.RLock()
	o.families = slices.Collect(maps.Keys(f.RFMap))
	for _, a := range f.PConf.AfiSafis {
		if f.RFMap[a.State.Family]&wire.BGP_ADD_PATH_SEND != 0 {
			o.sendMax[a.State.Family] = int(a.AddPaths.Config.SendMax)
		}
	}
	f.Lock.RUnlock()
	if !native.MayAdvertise(s.peer) {
		return
	}
	paths, _ := native.ExportAll(e.in, s.peer, o.families)
	for _, p := range paths {
		if !native.IsEndOfRIB(p) {
			o.record(p)
		}
	}
	if len(o.sendMax) > 0 { // that first table took no notice of send-max
		e.readvertise(s)
	}
}

func (o *adjOut) detach() {
	if o.real != nil {
		o.peer.FSM.OutgoingCh = o.real
		native.Discard(o.tap)
		*o = adjOut{}
	}
}

func familyOfNLRI(nlri wire.AddrPrefixInterface) wire.RouteFamily {
	return wire.AfiSafiToRouteFamily(nlri.AFI(), nlri.SAFI())
}

func (o *adjOut) keyOf(p *native.Path) (key pathKey) {
	nlri := native.NLRI(p)
	if key.prefix = prefixOf(nlri); !key.prefix.IsValid() {
		key.other = familyOfNLRI(nlri).String() + nlri.String()
	}
	if len(o.sendMax) > 0 && o.sendMax[familyOfNLRI(nlri)] > 0 {
		key.id = nlri.PathLocalIdentifier()
	}
	return key
}

// record books a path or a withdrawal, and reports whether that is news to the neighbour.
func (o *adjOut) record(p *native.Path) (key pathKey, news bool) {
	key = o.keyOf(p)
	list := o.sent[key.routeKey]
	i := slices.IndexFunc(list, func(old sentPath) bool { return old.id == key.id })
	switch {
	case p.IsWithdraw && i < 0:
		return key, false
	case p.IsWithdraw:
		o.count--
		if o.sent[key.routeKey] = slices.Delete(list, i, i+1); len(list) == 1 {
			delete(o.sent, key.routeKey)
		}
		return key, true
	}
	now := sentPath{id: key.id, attrs: o.encode(p), root: p}
	for now.root.Parent != nil {
		now.root = now.root.Parent
	}
	if i < 0 {
		o.sent[key.routeKey] = append(list, now)
		o.count++
		return key, true
	}
	news, list[i] = list[i].attrs != now.attrs, now
	return key, news
}

func (o *adjOut) encode(p *native.Path) unique.Handle[string] {
	hop := nextHopOf(attributesOf(p)).As16()
	o.buffer = append(o.buffer[:0], hop[:]...)
	for _, a := range native.Attributes(p) {
		if kind := a.GetType(); kind != wire.BGP_ATTR_TYPE_NEXT_HOP && kind != wire.BGP_ATTR_TYPE_MP_REACH_NLRI {
			b, _ := a.Serialize() // if this fails, so does the sending, and GoBGP logs it
			o.buffer = append(o.buffer, b...)
		}
	}
	return unique.Make(string(o.buffer))
}

// put sends a path or a withdrawal if it is news, or if it must be repeated.
func (o *adjOut) put(p *native.Path, repeat bool) {
	if key, news := o.record(p); news || repeat {
		o.pending[key] = p
	}
}

// send bypasses the tap.
func (o *adjOut) send(paths []*native.Path, notification *wire.BGPMessage, stayIdle bool) {
	o.peer.FSM.OutgoingCh = o.real
	native.Send(o.peer, paths, notification, stayIdle)
	o.peer.FSM.OutgoingCh = o.tap
}

func (o *adjOut) flush() {
	if len(o.pending) > 0 {
		o.send(slices.Collect(maps.Values(o.pending)), nil, false)
		o.pending = map[pathKey]*native.Path{}
	}
}

// collect takes what GoBGP means to send. Of a managed session's unicast routes
// it leaves GoBGP only whole tables to send, as on a route refresh.
func (e *Embedded) collect() {
	e.dumped = false
	for _, s := range e.sessions {
		o, dumped := &s.out, false
		if o.real == nil {
			continue
		}
		native.Drain(o.tap, func(m *native.Outgoing) {
			var markers []*native.Path
			for _, p := range m.Paths {
				switch ours := s.managed && prefixOf(native.NLRI(p)).IsValid(); {
				case native.IsEndOfRIB(p):
					markers = append(markers, p)
				case !e.muted && (!ours || !p.IsWithdraw):
					o.put(p, true)
					dumped = dumped || ours
				}
			}
			if markers != nil || m.Notification != nil {
				o.flush()
				o.send(markers, m.Notification, m.StayIdle)
			}
		})
		if dumped && len(o.sendMax) > 0 {
			e.readvertise(s)
		}
	}
}

// advertise tells the neighbours of a change to a prefix's paths.
func (e *Embedded) advertise(prefix netip.Prefix, paths []*native.Path, bestChanged bool) {
	for _, s := range e.managed {
		if s.out.real != nil && !e.muted && (bestChanged || len(s.out.sendMax) > 0) {
			e.advertiseTo(s, prefix, paths)
		}
	}
}

func (e *Embedded) advertiseTo(s *session, prefix netip.Prefix, paths []*native.Path) {
	o, most := &s.out, s.out.sendMax[unicast[familyOf(prefix)]]
	if most == 0 {
		paths, most = paths[:min(len(paths), 1)], 1
	}
	kept := make([]uint32, 0, 8)
	for _, p := range paths {
		if len(kept) == most || p.IsNexthopInvalid || native.Source(p) == s.peer.FSM.PeerInfo || !native.MayAdvertise(s.peer) {
			continue
		}
		e.exporting = true
		p = native.Export(e.in, s.peer, p, nil)
		if e.exporting = false; p != nil && !p.IsWithdraw {
			o.put(p, false)
			kept = append(kept, o.keyOf(p).id)
		}
	}
	if sent := o.sent[routeKey{prefix: prefix}]; len(sent) > len(kept) {
		o.withdraw(routeKey{prefix: prefix}, func(id uint32) bool { return !slices.Contains(kept, id) })
	}
}

func (o *adjOut) withdraw(key routeKey, gone func(id uint32) bool) {
	for _, old := range slices.Clone(o.sent[key]) {
		if gone(old.id) {
			o.put(native.Clone(old.root, true), false)
		}
	}
}

// readvertise leaves a neighbour with exactly what a new session would get.
func (e *Embedded) readvertise(s *session) {
	o := &s.out
	if o.real == nil || !native.MayAdvertise(s.peer) {
		return
	}
	others, kept := o.families, map[pathKey]bool{}
	if s.managed {
		others = slices.DeleteFunc(slices.Clone(others), func(f wire.RouteFamily) bool { return slices.Contains(unicast[:], f) })
		e.eachDestination(func(prefix netip.Prefix, d *native.Destination) { e.advertiseTo(s, prefix, d.KnownPathList) })
	}
	paths, _ := native.ExportAll(e.in, s.peer, others)
	for _, p := range paths {
		if !native.IsEndOfRIB(p) {
			o.put(p, false)
			kept[o.keyOf(p)] = true
		}
	}
	for key := range o.sent {
		if !s.managed || !key.prefix.IsValid() || len(e.pathsTo(key.prefix)) == 0 {
			o.withdraw(key, func(id uint32) bool { return !kept[pathKey{key, id}] })
		}
	}
}

// quietly makes a change, and tells the neighbours only of where it ends.
func (e *Embedded) quietly(change func()) {
	e.collect()
	e.muted = true
	change()
	e.settle()
	e.collect()
	e.muted = false
	for _, s := range e.sessions {
		e.readvertise(s)
	}
}
