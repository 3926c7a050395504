package monitor

import (
	"cmp"
	"context"
	"io"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

// MRT's types and subtypes (RFC 6396, RFC 8050).
const (
	tableDump, bgp4mp = 13, 16

	peerIndex, ribIPv4, ribIPv6, ribGeneric, ribAddPath = 1, 2, 4, 6, 6
)

// minInterval is GoBGP's least time between two dumps or two files.
const minInterval = time.Minute

func interval(seconds uint64) time.Duration {
	const year = 365 * 24 * 3600
	return max(time.Duration(min(seconds, year))*time.Second, minInterval)
}

func writeRecord(out io.Writer, at time.Time, kind, subtype uint16, body []byte) error {
	header := be.AppendUint16(be.AppendUint16(be.AppendUint32(make([]byte, 0, 12), uint32(at.Unix())), kind), subtype)
	_, _ = out.Write(be.AppendUint32(header, uint32(len(body)))) // a buffered writer repeats its error
	_, err := out.Write(body)
	return err
}

func (j *job) dumpUpdates(ctx context.Context) (err error) {
	watcher := j.speaker.Watch(speaker.Interest{Updates: true})
	defer watcher.Close()
	for err == nil {
		err = j.withFile(ctx, func(out *dumpFile) error {
			j.works()
			for end := time.Now().Add(interval(j.dump.RotationInterval)); time.Now().Before(end); {
				events, err := next(ctx, watcher, time.Until(end))
				for i := range events {
					if events[i].Kind == speaker.UpdateReceived {
						writeUpdate(out, &events[i])
					}
				}
				if err = cmp.Or(err, out.commit()); err != nil {
					return err
				}
			}
			return nil
		})
	}
	return err
}

// writeUpdate writes an UPDATE as it came (RFC 6396, 4.4).
func writeUpdate(out io.Writer, e *speaker.Event) {
	const message, messageAS4, messageAddPath, messageAS4AddPath = 1, 4, 8, 9
	p, subtypes := e.Peer, [2]uint16{messageAS4, messageAS4AddPath}
	b := be.AppendUint32(be.AppendUint32(nil, p.AS), p.LocalAS)
	if p.In.TwoByteAS {
		subtypes = [2]uint16{message, messageAddPath}
		b = be.AppendUint16(be.AppendUint16(nil, uint16(p.AS)), uint16(min(p.LocalAS, 0xffff)))
	}
	if slices.Contains(p.In.AddPath[:], true) {
		subtypes[0] = subtypes[1]
	}
	b = append(b, 0, 0, 0, byte(wire.Unicast(netip.PrefixFrom(p.Address.WithZone(""), 0)).AFI()))
	b = append(append(b, p.Address.AsSlice()...), p.LocalAddress.AsSlice()...)
	_ = writeRecord(out, e.Time, bgp4mp, subtypes[0], append(b, e.Message...)) // commit reports it
}

func (j *job) dumpTables(ctx context.Context) error {
	for tick := time.Tick(interval(max(j.dump.DumpInterval, j.dump.RotationInterval))); ; j.works() {
		select {
		case <-ctx.Done():
			return nil
		case <-tick:
		}
		if err := j.withFile(ctx, func(out *dumpFile) error { return j.writeTable(ctx, out) }); err != nil {
			return err
		}
	}
}

// writeTable writes the accepted paths as TABLE_DUMP_V2. Peer 0 is this router.
func (j *job) writeTable(ctx context.Context, out io.Writer) error {
	const ipv6Peer, fourByteAS = 1, 2
	now, index := time.Now(), map[netip.Addr]uint16{{}: 0}
	peers := append([]byte{fourByteAS}, make([]byte, 12)...)
	for _, n := range j.speaker.Neighbors() {
		if _, listed := index[n.Address]; listed {
			continue
		}
		p, kind := cmp.Or(n.Peer, &speaker.Peer{AS: n.Config.PeerAS}), byte(fourByteAS)
		if n.Address.Is6() {
			kind |= ipv6Peer
		}
		index[n.Address] = uint16(len(index))
		peers = be.AppendUint32(append(appendID(append(peers, kind), p.RouterID), n.Address.AsSlice()...), p.AS)
	}
	b := append(be.AppendUint16(append(appendID(nil, j.routerID), 0, 0), uint16(len(index))), peers...)
	if err := writeRecord(out, now, tableDump, peerIndex, b); err != nil {
		return err
	}
	sequence := uint32(0)
	for family := range wire.Families {
		destinations, err := j.speaker.Paths(speaker.Query{Family: family, Sorted: true})
		if err != nil {
			return err
		}
		for paths := range destinations {
			var subtype uint16
			b, subtype = appendRIB(be.AppendUint32(b[:0], sequence), paths, index)
			if err := cmp.Or(writeRecord(out, now, tableDump, subtype, b), ctx.Err()); err != nil {
				return err
			}
			sequence++
		}
	}
	return nil
}

// appendRIB appends a destination and its paths (RFC 6396, 4.3.2).
func appendRIB(b []byte, paths []speaker.Path, index map[netip.Addr]uint16) (_ []byte, subtype uint16) {
	family := paths[0].Family
	subtype = [...]uint16{ribIPv4, ribIPv6, ribGeneric, ribGeneric}[family]
	if family.IsFlow() {
		b = append(b, 0, byte(family.AFI()), family.SAFI())
	}
	addPath := slices.ContainsFunc(paths, func(p speaker.Path) bool { return p.NLRI.ID != 0 })
	if addPath {
		subtype += ribAddPath
	}
	b = append(wire.AppendNLRI(b, family, paths[0].NLRI, false), 0, 0)
	countAt, count := len(b)-2, uint16(0)
	for _, p := range paths {
		peer, listed := index[cmp.Or(p.From, &speaker.Peer{}).Address]
		attributes := appendAttributes(nil, &p)
		if !listed || len(attributes) > 0xffff || count == 0xffff { // a neighbour that has come since waits for the next dump
			continue
		}
		b = be.AppendUint32(be.AppendUint16(b, peer), uint32(p.Learned.Unix()))
		if addPath {
			b = be.AppendUint32(b, p.NLRI.ID)
		}
		b = append(be.AppendUint16(b, uint16(len(attributes))), attributes...)
		count++
	}
	be.PutUint16(b[countAt:], count)
	return b, subtype
}

// appendAttributes leaves only the next hop in MP_REACH_NLRI (RFC 6396, 4.3.4).
func appendAttributes(b []byte, p *speaker.Path) []byte {
	const nextHop, reach = 3, 14
	for a := range p.Attrs.All() {
		b = a.Append(b)
	}
	hop := p.Attrs.NextHop()
	switch {
	case p.Family.IsFlow():
		return b
	case p.Family == wire.IPv4 && hop.Is4():
		return wire.Attribute{Flags: wire.Transitive, Code: nextHop, Value: string(hop.AsSlice())}.Append(b)
	}
	hops := append(netip.AddrFrom16(hop.As16()).AsSlice(), p.Attrs.LinkLocal().AsSlice()...)
	return wire.Attribute{Flags: wire.Optional, Code: reach, Value: string(append([]byte{byte(len(hops))}, hops...))}.Append(b)
}
