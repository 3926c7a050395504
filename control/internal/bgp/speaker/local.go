package speaker

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/bgp/wire"
)

// maxLocalSources bounds the routers that added paths may claim to be from.
const maxLocalSources = 1 << 14

// localKey names a source of paths that are added here.
type localKey struct {
	family            wire.Family
	exempt            bool
	address, routerID netip.Addr
	as                uint32
}

func (p *LocalPath) key() localKey {
	key := localKey{family: p.Family, exempt: p.Exempt}
	if p.From != nil {
		key.address, key.routerID, key.as = p.From.Address, p.From.RouterID, p.From.AS
	}
	return key
}

// checkNLRI reports why a table of a family cannot hold an NLRI.
func checkNLRI(f wire.Family, n wire.NLRI) error {
	switch {
	case f >= wire.Families:
		return fmt.Errorf("there is no family %d", f)
	case f.IsFlow() && (n.Flow == "" || len(n.Flow) > wire.MaxFlow):
		return fmt.Errorf("a FlowSpec rule must have from 1 to %d bytes", wire.MaxFlow)
	case !f.IsFlow() && (!n.Prefix.IsValid() || wire.Unicast(n.Prefix) != f):
		return fmt.Errorf("%s is not a prefix of %s", n.Prefix, f)
	}
	return nil
}

func (s *Speaker) localSource(key localKey) *source {
	if from := s.locals[key]; from != nil {
		return from
	}
	from := source{table: s.tables[key.family], exempt: key.exempt}
	if key.as != 0 || key.address.IsValid() || key.routerID.IsValid() {
		from.peer = &Peer{Address: key.address, AS: key.as, RouterID: key.routerID, LocalAS: s.config.AS}
		if key.address.IsValid() {
			from.kind = s.config.kindOf(key.as, s.config.AS)
		}
		from.peer.Kind = from.kind
	}
	s.locals[key] = s.newSource(from)
	return s.locals[key]
}

// Add adds paths, or replaces those with the same identity. If one is malformed, none is added.
// At a limit, those before it stay.
func (s *Speaker) Add(paths []LocalPath) error {
	for i := range paths {
		if err := checkNLRI(paths[i].Family, paths[i].NLRI); err != nil {
			return err
		} else if from := paths[i].From; from != nil && from.RouterID.IsValid() && !from.RouterID.Is4() {
			return fmt.Errorf("the router ID %s is not an IPv4 address", from.RouterID)
		}
	}
	for some := range slices.Chunk(paths, slice) {
		if err := s.addSome(some); err != nil {
			return err
		}
	}
	return nil
}

func (s *Speaker) addSome(paths []LocalPath) error {
	s.takeTurn()
	defer s.endTurn()
	im, now := importer{Speaker: s}, time.Now()
	defer im.flush()
	for i := range paths {
		p := &paths[i]
		key := p.key()
		if len(s.locals) >= maxLocalSources && s.locals[key] == nil && !p.Exempt {
			return fmt.Errorf("added paths may come from at most %d sources", maxLocalSources)
		}
		from := s.localSource(key)
		if from.weight > maxWeight {
			return errors.New("the paths that were added have reached their limit of 2 GiB")
		}
		if from != im.from || p.Attrs != s.sets.at(im.last.received).attrs {
			im.from = from
			im.begin(s.sets.intern(p.Attrs))
		}
		n, at := p.NLRI, p.Learned
		if n.Prefix = n.Prefix.Masked(); at.IsZero() {
			at = now
		}
		if !im.learn(n, at) {
			return fmt.Errorf("a destination may have at most %d paths from one source", maxPathsPerDest)
		}
	}
	return nil
}

// Delete removes paths that were added, and returns how many of them there were.
func (s *Speaker) Delete(paths []LocalPath) (deleted int) {
	for some := range slices.Chunk(paths, slice) {
		s.takeTurn()
		for i := range some {
			p := &some[i]
			n, from := p.NLRI, s.locals[p.key()]
			if n.Prefix = n.Prefix.Masked(); from != nil && checkNLRI(p.Family, n) == nil && s.withdraw(from, n) {
				deleted++
			}
		}
		s.endTurn()
	}
	return deleted
}

// DeleteAll removes a family's added paths, apart from those that are exempt. Settle waits for that.
func (s *Speaker) DeleteAll(f wire.Family) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for key, from := range s.locals {
		if key.family == f && !key.exempt {
			delete(s.locals, key)
			s.kill(from)
		}
	}
}

// Announced reports, for each prefix, whether some neighbour has been sent it.
func (s *Speaker) Announced(prefixes []netip.Prefix) map[netip.Prefix]bool {
	sent := make(map[netip.Prefix]bool, len(prefixes))
	for some := range slices.Chunk(prefixes, slice) {
		s.mu.Lock()
		outputs := slices.Collect(s.outputs())
		for _, prefix := range some {
			t := s.tables[wire.Unicast(prefix)]
			dest := t.find(wire.NLRI{Prefix: prefix.Masked()})
			sent[prefix] = slices.ContainsFunc(outputs, func(o *output) bool { return o.table == t && o.told.has(dest) })
		}
		s.mu.Unlock()
	}
	return sent
}
