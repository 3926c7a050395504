package front

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/netip"
	"slices"

	"github.com/gaissmai/bart"
	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/protobuf/types/known/emptypb"

	"carom/control/internal/bgp/convert"
	"carom/control/internal/bgp/policy"
	"carom/control/internal/bgp/rpki"
	"carom/control/internal/bgp/speaker"
	"carom/control/internal/bgp/wire"
)

type uuid = [16]byte

// uuidOf depends only on what identifies a path.
func uuidOf(p *speaker.LocalPath) uuid {
	b := wire.AppendNLRI([]byte{byte(p.Family)}, p.Family, p.NLRI, true)
	if p.From != nil {
		b = fmt.Append(b, p.From.AS, p.From.RouterID)
	}
	sum := sha256.Sum256(b)
	return uuid(sum[:])
}

// checkTable refuses a VRF, of which Carom's own speaker has none.
func checkTable(kind gobgp.TableType, vrf string) error {
	if vrf != "" || kind == gobgp.TableType_VRF {
		return fmt.Errorf("vrf %s not found", vrf)
	}
	return nil
}

// foreign returns the need for GoBGP that a path has, if it does.
func foreign(p *gobgp.Path) *needsGoBGP {
	name := convert.FamilyName(p.GetFamily())
	if _, ours := convert.FamilyOf(p.GetFamily()); ours || !knownFamily(name) || p.IsWithdraw {
		return nil
	}
	return &needsGoBGP{what: "added a route of the family " + name}
}

// change adds and withdraws paths, in their order. It does nothing unless all can be read.
func (o *own) change(reader *convert.Reader, messages []*gobgp.Path) ([]speaker.LocalPath, error) {
	paths := make([]speaker.LocalPath, len(messages))
	for i, m := range messages {
		var err error
		if paths[i], err = reader.Path(m, m.GetIsWithdraw()); err != nil {
			return nil, err
		}
	}
	for start, end := 0, 0; start < len(paths); start = end {
		for end < len(paths) && messages[end].IsWithdraw == messages[start].IsWithdraw {
			end++
		}
		if messages[start].IsWithdraw {
			o.delete(paths[start:end])
		} else if err := o.Add(paths[start:end]); err != nil {
			return nil, err
		}
	}
	return paths, nil
}

func (o *own) delete(paths []speaker.LocalPath) {
	o.Delete(paths)
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := 0; i < len(paths) && len(o.uuids) > 0; i++ {
		delete(o.uuids, uuidOf(&paths[i]))
	}
}

func (o *own) deleteAll(f wire.Family) {
	o.DeleteAll(f)
	o.mu.Lock()
	defer o.mu.Unlock()
	maps.DeleteFunc(o.uuids, func(_ uuid, p speaker.LocalPath) bool { return p.Family == f })
}

// started returns Carom's own speaker, unless a client has stopped BGP.
func (s *Server) started() (*own, error) {
	o, now, err := s.running()
	if err == nil && now.File.Global.Config.As == 0 {
		return nil, errStopped
	}
	return o, err
}

func (s *Server) AddPath(_ context.Context, r *gobgp.AddPathRequest) (*gobgp.AddPathResponse, error) {
	o, err := s.started()
	if err := errors.Join(err, checkTable(r.TableType, r.VrfId)); err != nil {
		return nil, err
	} else if need := foreign(r.Path); need != nil {
		return nil, need
	}
	paths, err := o.change(&convert.Reader{}, []*gobgp.Path{r.Path})
	if err != nil {
		return nil, err
	}
	path, id := paths[0], uuidOf(&paths[0])
	o.mu.Lock()
	defer o.mu.Unlock()
	if path.Attrs = ""; !r.Path.IsWithdraw {
		o.uuids[id] = path
	}
	return &gobgp.AddPathResponse{Uuid: id[:]}, nil
}

func (s *Server) AddPathStream(stream gobgp.GobgpApi_AddPathStreamServer) error {
	var reader convert.Reader
	for {
		r, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return stream.SendAndClose(&emptypb.Empty{})
		} else if err != nil {
			return err
		}
		o, err := s.started()
		if err := errors.Join(err, checkTable(r.TableType, r.VrfId)); err != nil {
			return err
		}
		for _, p := range r.Paths {
			if need := foreign(p); need != nil {
				need.request = r
				return need
			}
		}
		if _, err := o.change(&reader, r.Paths); err != nil {
			return err
		}
	}
}

func (s *Server) DeletePath(_ context.Context, r *gobgp.DeletePathRequest) (*emptypb.Empty, error) {
	o, err := s.started()
	if err := errors.Join(err, checkTable(r.TableType, r.VrfId)); err != nil {
		return nil, err
	}
	switch _, ours := convert.FamilyOf(r.Path.GetFamily()); {
	case len(r.Uuid) > 0:
		var id uuid
		copy(id[:], r.Uuid)
		o.mu.Lock()
		path, known := o.uuids[id]
		o.mu.Unlock()
		if !known {
			return nil, errors.New("can't find a specified path")
		}
		o.delete([]speaker.LocalPath{path})
	case r.Path == nil:
		only, known := convert.FamilyOf(r.Family)
		for f := range wire.Families {
			if r.Family == nil || known && f == only {
				o.deleteAll(f)
			}
		}
	case ours || !knownFamily(convert.FamilyName(r.Path.Family)):
		path, err := new(convert.Reader).Path(r.Path, true)
		if err != nil {
			return nil, err
		}
		o.delete([]speaker.LocalPath{path})
	}
	return done(nil)
}

// added yields the paths that clients have added, as they gave them.
func (o *own) added() iter.Seq[*speaker.Path] {
	return func(yield func(*speaker.Path) bool) {
		for f := range wire.Families {
			destinations, err := o.Paths(speaker.Query{View: speaker.Received, Family: f})
			if err != nil {
				return
			}
			for paths := range destinations {
				for i := range paths {
					p := &paths[i]
					if !p.Exempt && (p.From == nil || !p.From.Address.IsValid()) && !yield(p) {
						return
					}
				}
			}
		}
	}
}

func (o *own) addedPaths() (all []*gobgp.Path) {
	var writer convert.Writer
	for p := range o.added() {
		if m, _, err := writer.Path(p); err == nil {
			all = append(all, m)
		}
	}
	return all
}

// countAdded also names the first few.
func (o *own) countAdded() (count int, some []string) {
	const named = 5
	for p := range o.added() {
		if count++; count <= named {
			_, destination, _ := new(convert.Writer).Path(p)
			some = append(some, destination)
		} else if count == named+1 {
			some = append(some, "and more")
		}
	}
	return count, some
}

// restorePaths gives the paths of the last speaker to the one that runs now.
func (s *Server) restorePaths(paths []*gobgp.Path) (err error) {
	now := s.now.Load()
	if now.own != nil && len(paths) > 0 {
		_, err = now.own.change(&convert.Reader{}, paths)
	}
	if now.child == nil || len(paths) == 0 {
		return err
	}
	now.child.AddedPaths.Store(true)
	stream, err := gobgp.NewGobgpApiClient(now.child.Conn).AddPathStream(context.Background())
	if err != nil {
		return err
	}
	for some := range slices.Chunk(paths, 500) {
		if stream.Send(&gobgp.AddPathStreamRequest{Paths: some}) != nil {
			break // the answer says why
		}
	}
	_, err = stream.CloseAndRecv()
	return err
}

// query returns the query for a table. ours is false for a family that has no routes here.
func (s *Server) query(kind gobgp.TableType, name string, family *gobgp.Family) (q speaker.Query, ours bool, err error) {
	q.Family, ours = convert.FamilyOf(family)
	switch {
	case kind == gobgp.TableType_VRF:
		err = checkTable(kind, name)
	case !knownFamily(convert.FamilyName(family)):
		err = fmt.Errorf("address family: %s not supported", convert.FamilyName(family))
	case kind == gobgp.TableType_ADJ_IN && name != "":
		q.View, q.Neighbor = speaker.Received, canonical(name)
	case kind == gobgp.TableType_ADJ_OUT && name != "":
		q.View, q.Neighbor = speaker.Advertised, canonical(name)
	case kind != gobgp.TableType_GLOBAL && kind != gobgp.TableType_LOCAL:
		err = fmt.Errorf("the table %s is not known, or needs a neighbour", kind)
	case name != "":
		err = fmt.Errorf("neighbor %s doesn't have local rib", name)
	}
	return q, ours, err
}

// narrow limits a query to some prefixes, and reports whether any can match.
func narrow(q *speaker.Query, lookups []*gobgp.TableLookupPrefix, exists func(netip.Prefix) bool) (bool, error) {
	if len(lookups) == 0 || q.Family.IsFlow() {
		return true, nil
	}
	var longer bart.Lite
	exact := map[netip.Prefix]bool{}
	for _, lookup := range lookups {
		prefix, ok := policy.ParseRange(lookup.GetPrefix())
		if !ok {
			return false, fmt.Errorf("%.60q is not a prefix or an address", lookup.GetPrefix())
		} else if wire.Unicast(prefix) != q.Family {
			continue
		}
		// An address asks for its longest match.
		address, _ := netip.ParseAddr(lookup.Prefix)
		switch {
		case lookup.Type == gobgp.TableLookupPrefix_LONGER:
			longer.Insert(prefix)
		case lookup.Type == gobgp.TableLookupPrefix_EXACT && !address.IsValid():
			exact[prefix] = true
		default:
			for bits := prefix.Bits(); bits >= 0; bits-- {
				above, _ := prefix.Addr().Prefix(bits)
				exact[above] = true
				if lookup.Type == gobgp.TableLookupPrefix_EXACT && exists(above) {
					break
				}
			}
		}
	}
	if longer.Size() > 0 {
		q.Match = func(n wire.NLRI) bool { return exact[n.Prefix] || longer.LookupPrefix(n.Prefix) }
		return true, nil
	}
	for prefix := range exact {
		q.Exact = append(q.Exact, wire.NLRI{Prefix: prefix})
	}
	return len(exact) > 0, nil
}

func (o *own) has(q speaker.Query, prefix netip.Prefix) bool {
	q.Exact = []wire.NLRI{{Prefix: prefix}}
	destinations, err := o.Paths(q)
	if err != nil {
		return false
	}
	for range destinations {
		return true
	}
	return false
}

func (s *Server) ListPath(r *gobgp.ListPathRequest, stream gobgp.GobgpApi_ListPathServer) error {
	o, now, err := s.running()
	if err != nil {
		return err
	}
	q, ours, err := s.query(r.TableType, r.Name, r.Family)
	if err != nil || !ours {
		return err
	}
	q.Sorted, q.WithFiltered = r.SortType == gobgp.ListPathRequest_PREFIX, r.EnableFiltered
	whole := q
	if possible, err := narrow(&q, r.Prefixes, func(p netip.Prefix) bool { return o.has(whole, p) }); !possible {
		return err
	}
	destinations, err := o.Paths(q)
	if err != nil {
		return neighborError(r.Name, err)
	}
	writer := convert.Writer{OnlyBinary: r.EnableOnlyBinary, BinaryNLRI: r.EnableNlriBinary, BinaryAttributes: r.EnableAttributeBinary}
	var unshown error
	for paths := range destinations {
		d := &gobgp.Destination{}
		for i := range paths {
			p := &paths[i]
			m, destination, err := writer.Path(p)
			if err != nil {
				unshown = fmt.Errorf("a FlowSpec rule is left out, which `carom show filters` lists: %w", err)
				break
			}
			m.Best, m.Filtered = q.View == speaker.Accepted && (p.Best || p.Multipath), r.EnableFiltered && p.Filtered
			if o.caches.Len() > 0 && !p.Family.IsFlow() {
				m.Validation = o.validation(p, now.File.Global.Config.As)
			}
			d.Prefix, d.Paths = destination, append(d.Paths, m)
		}
		if d.Paths == nil {
			continue
		} else if err := stream.Send(&gobgp.ListPathResponse{Destination: d}); err != nil {
			return err
		}
	}
	return unshown
}

func (o *own) validation(p *speaker.Path, localAS uint32) *gobgp.Validation {
	const maxListed = 100
	if p.From != nil && p.From.LocalAS != 0 {
		localAS = p.From.LocalAS
	}
	prefix, origin := p.NLRI.Prefix, policy.Origin(p.Attrs.ASPath(), localAS)
	v := &gobgp.Validation{State: gobgp.Validation_State(o.caches.Validate(prefix, origin))}
	for roa, server := range o.caches.Covering(prefix) {
		list := &v.UnmatchedAsn
		if roa.Authorises(prefix, origin) {
			list = &v.Matched
		} else if prefix.Bits() > roa.MaxLength {
			list = &v.UnmatchedLength
		}
		if len(*list) < maxListed {
			*list = append(*list, roaMessage(roa, server))
		}
	}
	if invalid := rpki.State(v.State) == rpki.Invalid; invalid && v.UnmatchedAsn != nil {
		v.Reason = gobgp.Validation_REASON_ASN
	} else if invalid {
		v.Reason = gobgp.Validation_REASON_LENGTH
	}
	return v
}

func (s *Server) GetTable(_ context.Context, r *gobgp.GetTableRequest) (*gobgp.GetTableResponse, error) {
	o, _, err := s.running()
	if err != nil {
		return nil, err
	}
	q, ours, err := s.query(r.TableType, r.Name, r.Family)
	size := &gobgp.GetTableResponse{}
	if err != nil || !ours {
		return size, err
	}
	destinations, err := o.Paths(q)
	if err != nil {
		return nil, neighborError(r.Name, err)
	}
	for paths := range destinations {
		size.NumDestination++
		size.NumPath += uint64(len(paths))
		for i := range paths {
			if q.View != speaker.Accepted && !paths[i].Filtered {
				size.NumAccepted++
			}
		}
	}
	return size, nil
}
