package speaker

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/rib"
	"carom/internal/lab/labtest"
)

// The model is a slow, plain reading of RFC 4271 (9.1) and RFC 4456, which keeps nothing but what was sent.
type model struct {
	*subject
	peers []*modelPeer
}

type modelPeer struct {
	*mock
	as      uint32
	client  bool
	sendMax int
	sent    map[wire.NLRI]wire.Attrs
}

type modelPath struct {
	from  *modelPeer
	id    uint32
	attrs wire.Attrs
}

func (p modelPath) get(code wire.Code, otherwise uint32) int {
	if n, ok := p.attrs.Number(code); ok {
		return int(n)
	}
	return int(otherwise)
}

func (m *model) reach(p modelPath) rib.Reach {
	return m.igp.Reach(rib.NextHop{Addr: p.attrs.NextHop()})
}

func judged(policy Policy, n wire.NLRI, attrs wire.Attrs) (wire.Attrs, bool) {
	if policy == nil {
		return attrs, true
	} else if policy.RejectsAll() {
		return "", false
	}
	verdict := policy.(*rule).judge(&Route{NLRI: n, Attrs: attrs})
	return verdict.Attrs, verdict.Accept
}

// ranked returns the usable paths to a prefix, the best first.
func (m *model) ranked(n wire.NLRI) (ranked []modelPath) {
	var left []modelPath
	for i, from := range m.peers {
		for sent, attrs := range from.sent {
			if sent.Prefix != n.Prefix || attrs.ASPath().Count(ourAS) > 0 {
				continue
			}
			if from.as != ourAS {
				attrs = attrs.Without(wire.LocalPref)
			}
			attrs, ok := judged(m.config.Neighbors[i].Import, n, attrs)
			if p := (modelPath{from, sent.ID, attrs}); ok && m.reach(p).Reachable {
				left = append(left, p)
			}
		}
	}
	for len(left) > 0 {
		best := m.best(slices.Clone(left))
		ranked, left = append(ranked, best), slices.DeleteFunc(left, func(p modelPath) bool { return p == best })
	}
	return ranked
}

func (m *model) best(all []modelPath) modelPath {
	keepLeast := func(value func(modelPath) int) {
		least := value(slices.MinFunc(all, func(a, b modelPath) int { return cmp.Compare(value(a), value(b)) }))
		all = slices.DeleteFunc(all, func(p modelPath) bool { return value(p) > least })
	}
	keepLeast(func(p modelPath) int { return -p.get(wire.LocalPref, 100) })
	keepLeast(func(p modelPath) int { return p.attrs.ASPath().Length() })
	keepLeast(func(p modelPath) int { return int(p.attrs.Origin()) })
	tied := slices.Clone(all)
	all = slices.DeleteFunc(all, func(p modelPath) bool {
		return slices.ContainsFunc(tied, func(q modelPath) bool {
			return q.attrs.ASPath().First() == p.attrs.ASPath().First() && q.get(wire.MED, 0) < p.get(wire.MED, 0)
		})
	})
	keepLeast(func(p modelPath) int { return map[bool]int{true: 1}[p.from.as == ourAS] })
	keepLeast(func(p modelPath) int { return int(m.reach(p).Metric) })
	keepLeast(func(p modelPath) int { return p.from.n })
	keepLeast(func(p modelPath) int { return int(p.id) })
	return all[0]
}

func (m *model) exported(i int, n wire.NLRI, p modelPath) (wire.Attrs, bool) {
	to, attrs := m.peers[i], p.attrs
	switch {
	case p.from == to || attrs.ASPath().Count(to.as) > 0:
		return "", false
	case to.as != ourAS:
		attrs = attrs.Without(wire.MED).WithNextHop(loopback).WithASPath(attrs.ASPath().Prepend(wire.Sequence, ourAS))
	case p.from.as == ourAS && !p.from.client && !to.client:
		return "", false
	case p.from.as == ourAS:
		attrs = attrs.WithNumber(wire.OriginatorID, number(hopOf(p.from.n))).WithList(wire.ClusterList, []uint32{number(ourID)})
	}
	attrs, ok := judged(m.config.Neighbors[i].Export, n, attrs.WithNumber(wire.LocalPref, uint32(p.get(wire.LocalPref, 100))))
	if to.as != ourAS {
		attrs = attrs.Without(wire.LocalPref)
	}
	return attrs, ok
}

func (m *model) check(prefixes []wire.NLRI) {
	m.t.Helper()
	for i, to := range m.peers {
		var want []string
		for _, n := range prefixes {
			paths, count := m.ranked(n), 0
			if to.sendMax == 0 {
				paths = paths[:min(len(paths), 1)]
			}
			for _, p := range paths {
				if attrs, ok := m.exported(i, n, p); ok && count < max(to.sendMax, 1) {
					want, count = append(want, fmt.Sprint(n.Prefix, show(attrs))), count+1
				}
			}
		}
		slices.Sort(want)
		soon(m.t, fmt.Sprint("the table of neighbour ", to.n), strings.Join(want, "\n"), func() string {
			var got []string
			for n, attrs := range to.table() {
				got = append(got, fmt.Sprint(n.Prefix, show(attrs)))
			}
			return strings.Join(slices.Sorted(slices.Values(got)), "\n")
		})
	}
	for _, n := range prefixes {
		if paths := m.ranked(n); len(paths) > 0 {
			want := fmt.Sprintf("[%s]", paths[0].attrs.NextHop())
			soon(m.t, fmt.Sprint("the next hop of ", n.Prefix), want, func() string { return strings.Split(m.via(n.Prefix), " ")[0] })
		}
	}
}

func (m *model) connect(p *modelPeer, n int) {
	p.sent = map[wire.NLRI]wire.Attrs{}
	p.mock = m.peer(n, p.as, func(o *wire.Open) {
		o.FourByteAS = n != 3
		for f := range o.Families {
			o.Families[f].ReceivePaths, o.Families[f].SendPaths = p.sendMax > 0, p.sendMax > 0
		}
	})
}

func randomPolicy(dice *rand.Rand) Policy {
	n := dice.Uint32N(3)
	return []Policy{
		nil, nil, &rule{},
		rejecting(func(p netip.Prefix) bool { return uint32(p.Addr().As16()[14]+p.Addr().As16()[5])%3 == n }),
		editing(func(a wire.Attrs) wire.Attrs { return a.WithNumber(wire.LocalPref, 99+n) }),
		editing(func(a wire.Attrs) wire.Attrs { return a.WithCommunity(n) }),
	}[dice.IntN(6)]
}

func (m *model) step(dice *rand.Rand, prefixes []wire.NLRI) {
	i := dice.IntN(len(m.peers))
	p, n := m.peers[i], prefixes[dice.IntN(len(prefixes))]
	if p.sendMax > 0 {
		n.ID = dice.Uint32N(3)
	}
	switch family, roll := wire.Unicast(n.Prefix), dice.IntN(100); {
	case roll < 60:
		path := []uint32{64502, 64503, 70000, 70000, 70001, ourAS}[dice.IntN(5):][:dice.IntN(3)]
		attrs := p.attrs(path...).WithOrigin(uint8(dice.IntN(5) / 4)).WithNextHop(hopOf(100 + dice.IntN(4)))
		attrs = attrs.WithNumber(wire.MED, dice.Uint32N(3)).WithNumber(wire.LocalPref, 100+dice.Uint32N(6)/5)
		p.sent[n] = attrs
		p.announceAll(family, attrs, []wire.NLRI{n})
	case roll < 85:
		delete(p.sent, n)
		p.send(p.out.AppendWithdrawals(nil, family, []wire.NLRI{n}))
	case roll < 89:
		m.change(func(c *Config) { c.Neighbors[i].Import = randomPolicy(dice) })
	case roll < 94:
		m.change(func(c *Config) { c.Neighbors[i].Export = randomPolicy(dice) })
	case roll < 96:
		m.igp.set(hopOf(100+dice.IntN(4)), rib.Reach{Reachable: dice.IntN(4) > 0, Metric: dice.Uint32N(2)})
	case roll < 98:
		p.send(wire.AppendRefresh(nil, family))
	default:
		labtest.Check(m.t, p.conn.Close())
		m.connect(p, p.n)
	}
}

// Whatever happens, each neighbour and the RIB end with what the model says, and nothing is kept that is not needed.
func TestSpeakerAgreesWithAPlainModel(t *testing.T) {
	prefixes := append(many(6), nlris("0.0.0.0/0", "2001:db8:1::/48", "2001:db8:2::/48", "2001:db8:2::/47")...)
	for seed := range uint64(8) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			m := &model{peers: []*modelPeer{
				{as: 64502}, {as: 64503}, {as: 64502, sendMax: 2}, {as: ourAS}, {as: ourAS}, {as: ourAS, client: true}, {as: ourAS, client: true, sendMax: 3},
			}}
			var neighbors []Neighbor
			for i, p := range m.peers {
				neighbors = append(neighbors, passive(2+i, p.as, func(n *Neighbor) {
					for f := range n.Families {
						n.Client, n.Families[f].ReceivePaths, n.Families[f].SendMax = p.client, true, uint8(p.sendMax)
					}
				}))
			}
			m.subject = start(t, Options{}, neighbors...)
			for i, p := range m.peers {
				m.connect(p, 2+i)
			}
			dice := rand.New(rand.NewPCG(seed, 1))
			for range 40 {
				for range dice.IntN(60) {
					m.step(dice, prefixes)
				}
				m.check(prefixes)
			}
			m.change(func(c *Config) { c.Neighbors = nil })
			m.checkEmpty()
		})
	}
}

func (s *subject) checkEmpty() {
	s.t.Helper()
	labtest.Check(s.t, s.Settle(context.Background()))
	soon(s.t, "the count of paths, sets, hops, sources, destinations and routes", [6]int{4: 2}, func() (n [6]int) {
		s.forwardedMu.Lock()
		n[5] = len(s.forwarded)
		s.forwardedMu.Unlock()
		s.mu.Lock()
		defer s.mu.Unlock()
		n[0], n[1], n[2], n[3] = s.paths.len(), s.sets.len(), s.hops.len(), s.sources.len()
		for _, t := range s.tables {
			n[4] += t.dests.len() + t.occupied + t.accepted
		}
		return n
	})
}

func TestBitsetAgreesWithAMap(t *testing.T) {
	dice, want := rand.New(rand.NewPCG(1, 2)), map[uint32]bool{}
	var set bitset
	for range 200000 {
		switch id := 1 + dice.Uint32N(3)*20000 + dice.Uint32N(5000); dice.IntN(4) {
		case 0:
			if set.remove(id) != want[id] {
				t.Fatalf("remove(%d) is wrong", id)
			}
			delete(want, id)
		case 1:
			if id = set.pop(); id != 0 && !want[id] {
				t.Fatalf("pop gave %d, which is not in the set", id)
			}
			delete(want, id)
		default:
			if set.add(id) == want[id] {
				t.Fatalf("add(%d) is wrong", id)
			}
			want[id] = true
		}
	}
	var got []uint32
	for all := set.clone(); all.n > 0; {
		got = append(got, all.pop())
	}
	if !slices.Equal(got, slices.Sorted(maps.Keys(want))) {
		t.Fatalf("the set has %d numbers, want %d", len(got), len(want))
	}
}
