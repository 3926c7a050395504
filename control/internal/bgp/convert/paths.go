// Package convert translates between the messages of GoBGP's API, the types of
// its file, and those of Carom's own speaker.
package convert

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/anypb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

// Safely calls GoBGP's codec, which panics on some input, and returns a panic as an error.
func Safely[T any](call func() (T, error)) (result T, err error) {
	defer func() {
		if r := recover(); r != nil {
			err = fmt.Errorf("GoBGP's codec cannot handle it: %v", r)
		}
	}()
	return call()
}

// Family returns the message for a family.
func Family(f wire.Family) *gobgp.Family {
	return &gobgp.Family{Afi: gobgp.Family_Afi(f.AFI()), Safi: gobgp.Family_Safi(f.SAFI())}
}

// FamilyOf returns the family in a message, if Carom's own speaker has it.
func FamilyOf(f *gobgp.Family) (wire.Family, bool) {
	family, ok := wire.FamilyOf(uint16(f.GetAfi()), uint8(f.GetSafi()))
	return family, ok
}

// FamilyName is what GoBGP's file calls a family.
func FamilyName(f *gobgp.Family) string {
	return codec.AfiSafiToRouteFamily(uint16(f.GetAfi()), uint8(f.GetSafi())).String()
}

const (
	nextHopCode = wire.Code(codec.BGP_ATTR_TYPE_NEXT_HOP)
	reachCode   = wire.Code(codec.BGP_ATTR_TYPE_MP_REACH_NLRI)
	// maxRemembered bounds what a Reader or a Writer keeps, in bytes.
	maxRemembered = 4 << 20
)

// Reader reads the paths of one client. It decodes each distinct attribute once. The zero value is ready.
type Reader struct {
	encoded    map[string][]byte
	sources    map[source]*speaker.Peer
	remembered int
	key, raw   []byte
}

type source struct {
	as uint32
	id string
}

// Path reads a path of a family that Carom's own speaker has. A withdrawal needs no attributes.
func (r *Reader) Path(p *gobgp.Path, withdrawal bool) (speaker.LocalPath, error) {
	if r.encoded == nil || r.remembered > maxRemembered {
		r.encoded, r.sources, r.remembered = map[string][]byte{}, map[source]*speaker.Peer{}, 0
	}
	return Safely(func() (path speaker.LocalPath, err error) {
		var ok bool
		if path.Family, ok = FamilyOf(p.GetFamily()); !ok {
			return path, fmt.Errorf("the family %s is not known", FamilyName(p.GetFamily()))
		}
		if path.NLRI, err = readNLRI(path.Family, p); err != nil {
			return path, err
		}
		path.NLRI.ID, path.From = p.Identifier, r.source(p)
		if !withdrawal {
			path.Attrs, err = r.attributes(p)
		}
		return path, err
	})
}

func (r *Reader) source(p *gobgp.Path) *speaker.Peer {
	from := source{p.SourceAsn, p.SourceId}
	if from.as != 0 && r.sources[from] == nil {
		id, _ := netip.ParseAddr(from.id)
		r.sources[from] = &speaker.Peer{AS: from.as, RouterID: id}
		r.remembered += 512 + len(from.id)
	}
	return r.sources[from]
}

func readNLRI(f wire.Family, p *gobgp.Path) (wire.NLRI, error) {
	switch {
	case len(p.NlriBinary) > 0:
		return wire.ParseNLRI(f, p.NlriBinary)
	case p.Nlri == nil:
		return wire.NLRI{}, errors.New("the path has no NLRI")
	case f.IsFlow():
		return readFlow(f, p.Nlri)
	}
	var m gobgp.IPAddressPrefix
	if err := p.Nlri.UnmarshalTo(&m); err != nil {
		return wire.NLRI{}, fmt.Errorf("the NLRI is not a prefix: %w", err)
	}
	prefix, err := prefixOf(f, m.Prefix, m.PrefixLen)
	return wire.NLRI{Prefix: prefix}, err
}

func prefixOf(f wire.Family, address string, bits uint32) (netip.Prefix, error) {
	addr, err := netip.ParseAddr(address)
	if err == nil && f.Is6() {
		addr = netip.AddrFrom16(addr.As16()) // GoBGP writes ::ffff:a.b.c.d as if it were IPv4
	}
	if err != nil || addr.Is6() != f.Is6() || bits > uint32(addr.BitLen()) {
		return netip.Prefix{}, fmt.Errorf("%.50q/%d is not a prefix of %s", address, bits, f)
	}
	return netip.PrefixFrom(addr, int(bits)).Masked(), nil
}

func (r *Reader) attributes(p *gobgp.Path) (wire.Attrs, error) {
	r.raw = r.raw[:0]
	for _, raw := range p.PattrsBinary {
		r.raw = append(r.raw, raw...)
	}
	var hops []netip.Addr
	for i := 0; i < len(p.Pattrs) && len(p.PattrsBinary) == 0; i++ {
		var err error
		switch a := p.Pattrs[i]; {
		case strings.HasSuffix(a.GetTypeUrl(), ".MpReachNLRIAttribute"):
			var reach gobgp.MpReachNLRIAttribute
			if err = proto.Unmarshal(a.Value, &reach); err == nil {
				hops, err = readNextHops(reach.NextHops...)
			}
		case strings.HasSuffix(a.GetTypeUrl(), ".NextHopAttribute") && hops == nil:
			var hop gobgp.NextHopAttribute
			if err = proto.Unmarshal(a.Value, &hop); err == nil {
				hops, err = readNextHops(hop.NextHop)
			}
		case !strings.HasSuffix(a.GetTypeUrl(), ".NextHopAttribute"):
			err = r.appendAttribute(a)
		}
		if err != nil {
			return "", err
		}
	}
	attrs, err := wire.ParseAttrs(r.raw)
	if hops != nil {
		attrs = attrs.WithNextHops(hops[0], hops[1])
	}
	_, hasOrigin := attrs.Get(wire.Origin)
	switch {
	case err != nil:
		return "", err
	case !hasOrigin:
		return "", errors.New("the path has no origin attribute")
	case hops == nil && !attrs.NextHop().IsValid() && p.Family.Safi == gobgp.Family_SAFI_UNICAST:
		return "", errors.New("the path has no next hop: give 0.0.0.0 or :: for this router")
	}
	return attrs, nil
}

// readNextHops returns two addresses, which are not valid if they are absent.
func readNextHops(texts ...string) ([]netip.Addr, error) {
	hops := make([]netip.Addr, 2)
	for i, text := range texts[:min(len(texts), 2)] {
		var err error
		if hops[i], err = netip.ParseAddr(text); err != nil && text != "" && text != "<nil>" {
			return nil, fmt.Errorf("the next hop %.50q is not an address", text)
		}
	}
	return hops, nil
}

func (r *Reader) appendAttribute(a *anypb.Any) error {
	r.key = append(append(append(r.key[:0], a.GetTypeUrl()...), 0), a.GetValue()...)
	raw, known := r.encoded[string(r.key)]
	if !known {
		decoded, err := apiutil.UnmarshalAttribute(a)
		if err != nil {
			return err
		}
		if raw, err = decoded.Serialize(); err != nil {
			return err
		}
		r.encoded[string(r.key)] = raw
		r.remembered += len(r.key) + len(raw) + 64
	}
	r.raw = append(r.raw, raw...)
	return nil
}

// Writer writes paths for one client. It encodes each distinct attribute once.
type Writer struct {
	// OnlyBinary leaves out the decoded forms. The other two add those of the wire.
	OnlyBinary, BinaryNLRI, BinaryAttributes bool

	decoded    map[wire.Attribute]*anypb.Any
	remembered int
}

// absent is how GoBGP writes an address that a path lacks.
func absent(addr netip.Addr) string {
	if !addr.IsValid() {
		return "<nil>"
	}
	return addr.WithZone("").String()
}

// Source returns a message with only a path's family and neighbour.
func Source(f wire.Family, from *speaker.Peer) *gobgp.Path {
	if from == nil {
		from = &speaker.Peer{}
	}
	return &gobgp.Path{
		Family: Family(f), SourceAsn: from.AS, SourceId: absent(from.RouterID), NeighborIp: absent(from.Address),
	}
}

// Path returns a path's message, and its destination as GoBGP writes it. It
// fails only for a FlowSpec rule that GoBGP's types cannot hold.
func (w *Writer) Path(p *speaker.Path) (m *gobgp.Path, destination string, err error) {
	m = Source(p.Family, p.From)
	m.Age, m.Validation = timestamppb.New(p.Learned.Truncate(1e9)), &gobgp.Validation{}
	m.IsWithdraw, m.Stale, m.IsNexthopInvalid = p.Withdrawn, p.Stale, p.Unusable
	m.Identifier, m.LocalIdentifier = p.NLRI.ID, p.LocalID
	var nlri *anypb.Any
	if p.Family.IsFlow() {
		nlri, destination, err = writeFlow(p.Family, p.NLRI.Flow)
	} else {
		prefix := p.NLRI.Prefix
		destination = prefix.String()
		nlri = pack(&gobgp.IPAddressPrefix{Prefix: prefix.Addr().String(), PrefixLen: uint32(prefix.Bits())})
	}
	if !w.OnlyBinary {
		if err != nil {
			return nil, "", err
		}
		m.Nlri, m.Pattrs = nlri, w.attributes(p, nlri)
	}
	if w.OnlyBinary || w.BinaryNLRI {
		m.NlriBinary = wire.AppendNLRI(nil, p.Family, p.NLRI, false)
	}
	if w.OnlyBinary || w.BinaryAttributes {
		for _, a := range withNextHop(p, true) {
			m.PattrsBinary = append(m.PattrsBinary, a.Append(nil))
		}
	}
	return m, destination, nil
}

// pack cannot fail, for the messages here have only valid text.
func pack(m proto.Message) *anypb.Any {
	packed, _ := anypb.New(m)
	return packed
}

// withNextHop lists a path's attributes with NEXT_HOP or MP_REACH_NLRI in its place.
func withNextHop(p *speaker.Path, withValue bool) (list []wire.Attribute) {
	if p.Attrs == "" {
		return nil
	}
	addr := p.Attrs.NextHop()
	hop := wire.Attribute{Flags: wire.Transitive, Code: nextHopCode, Value: string(addr.AsSlice())}
	if p.Family != wire.IPv4 || !addr.Is4() {
		hop = wire.Attribute{Flags: wire.Optional, Code: reachCode}
	}
	if hop.Code == reachCode && withValue {
		var hops []byte
		if addr.IsValid() && !p.Family.IsFlow() {
			hops = append(netip.AddrFrom16(addr.As16()).AsSlice(), p.Attrs.LinkLocal().AsSlice()...)
		}
		value := append([]byte{0, byte(p.Family.AFI()), p.Family.SAFI(), byte(len(hops))}, hops...)
		hop.Value = string(wire.AppendNLRI(append(value, 0), p.Family, p.NLRI, false))
	}
	list, placed := make([]wire.Attribute, 0, 8), false
	for a := range p.Attrs.All() {
		if !placed && a.Code > hop.Code {
			list, placed = append(list, hop), true
		}
		list = append(list, a)
	}
	if !placed {
		list = append(list, hop)
	}
	return list
}

func (w *Writer) attributes(p *speaker.Path, nlri *anypb.Any) []*anypb.Any {
	if w.decoded == nil || w.remembered > maxRemembered {
		w.decoded, w.remembered = map[wire.Attribute]*anypb.Any{}, 0
	}
	all := withNextHop(p, false)
	list := make([]*anypb.Any, len(all))
	for i, a := range all {
		if a.Code == reachCode {
			reach := &gobgp.MpReachNLRIAttribute{Family: Family(p.Family), Nlris: []*anypb.Any{nlri}}
			for _, hop := range []netip.Addr{p.Attrs.NextHop(), p.Attrs.LinkLocal()} {
				if hop.IsValid() && !p.Family.IsFlow() {
					reach.NextHops = append(reach.NextHops, hop.String())
				}
			}
			list[i] = pack(reach)
		} else if list[i] = w.decoded[a]; list[i] == nil {
			list[i] = decode(a)
			w.decoded[a] = list[i]
			w.remembered += len(p.Attrs) + len(list[i].Value) + 128
		}
	}
	return list
}

// decode gives an attribute as unknown unless GoBGP's codec can read it, and a client could read that back.
func decode(a wire.Attribute) *anypb.Any {
	packed, err := Safely(func() (*anypb.Any, error) {
		raw := a.Append(nil)
		native, err := codec.GetPathAttribute(raw)
		if err != nil {
			return nil, err
		}
		if err := native.DecodeFromBytes(raw); err != nil {
			return nil, err
		}
		list, err := apiutil.MarshalPathAttributes([]codec.PathAttributeInterface{native})
		if err != nil {
			return nil, err
		}
		_, err = apiutil.UnmarshalAttribute(list[0])
		return list[0], err
	})
	if err != nil {
		return pack(&gobgp.UnknownAttribute{Flags: uint32(a.Flags), Type: uint32(a.Code), Value: []byte(a.Value)})
	}
	return packed
}
