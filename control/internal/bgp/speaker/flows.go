package speaker

import (
	"slices"

	"carom/control/internal/bgp/wire"
)

// FlowsChanged is signalled when a FlowSpec path has changed.
func (s *Speaker) FlowsChanged() <-chan struct{} { return s.flowsChanged }

// ValidateFlows says whether a neighbour's FlowSpec rule must wait for Validated before it is chosen or passed on.
func (s *Speaker) ValidateFlows(on bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.validatesFlows == on {
		return
	}
	s.validatesFlows = on
	for _, t := range s.tables[wire.Flow4:] {
		s.decideAll(t)
	}
}

func (s *Speaker) decideAll(t *table) {
	s.start(&job{table: t, dests: t.live.clone(), visit: func(dest uint32) { s.decide(t, dest, 0) }})
}

// Validated takes FlowSpec paths as Paths gave them, with Unusable set to the result of their
// validation (RFC 8955, 6). It ignores those that have changed since.
func (s *Speaker) Validated(paths []Path) {
	for some := range slices.Chunk(paths, slice) {
		s.mu.Lock()
		for i := range some {
			s.validated(&some[i])
		}
		s.mu.Unlock()
	}
}

func (s *Speaker) validated(result *Path) {
	t, mark := s.tables[result.Family], validFlow
	if result.Unusable {
		mark = 0
	}
	dest := t.find(result.NLRI)
	if dest == 0 {
		return
	}
	for id, p := range s.pathsTo(t, dest) {
		same := id == result.LocalID && p.accepted != 0 && s.sets.at(p.accepted).attrs == result.Attrs && s.sourceOf(p).peer == result.From
		if same && p.hop != mark {
			p.hop = mark
			s.decide(t, dest, 0)
			return
		}
	}
}
