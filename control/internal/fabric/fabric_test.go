package fabric

import (
	"bytes"
	"encoding/hex"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"slices"
	"testing"

	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
)

// The formats are a promise to other versions.
func TestWireFormats(t *testing.T) {
	demand, capacities := Demand{true, 1, 2e9, 1, nil}, []Capacity{{0xc6120101, 1e10}}
	energy := Energy{Willing: true, PowersDown: true, Policy: Policy{1, true, 500000}, Plan: 7, Links: []EnergyLink{{Data: 1, Neighbor: 2, NeighborData: 3, Cost: 10, State: Asleep}}}
	confirming := energy
	confirming.Confirms, confirming.InUse = true, 9
	if got := confirming.Encode(); !bytes.Equal(got, append(energy.Encode(), 0, 0, 0, 0, 0, 0, 0, 9)) || !reflect.DeepEqual(*decodeEnergy(got), confirming) {
		t.Errorf("got %x, which reads as %+v", got, decodeEnergy(got))
	}
	for want, got := range map[string][]byte{
		"0101010000000000773594000000000000000001":                         demand.Encode(),
		"01000000c612010100000002540be400":                                 EncodeCapacities(capacities),
		"010d01000007a1200000000000000007000000010000000200000003000a0300": energy.Encode(),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("got %x, want %s", got, want)
		}
	}
	if *decodeDemand(demand.Encode()) != demand || decodeCapacities(EncodeCapacities(capacities))[0xc6120101] != 1e10 || !reflect.DeepEqual(*decodeEnergy(energy.Encode()), energy) {
		t.Error("an LSA does not read back")
	}
	if decodeDemand(append([]byte{2}, demand.Encode()[1:]...)) != nil {
		t.Error("another version was taken")
	}
}

// area joins routers 1 to n in a ring, with random costs and chords.
func area(rng *rand.Rand, n int) ospf.Snapshot {
	s := ospf.Snapshot{Self: 1}
	for id := range ospf.ID(n) {
		s.Routers = append(s.Routers, ospf.AreaRouter{ID: id + 1, Stubs: []ospf.AreaStub{{Prefix: netip.PrefixFrom((id + 1).Addr(), 32)}}})
		s.Opaques = append(s.Opaques, ospf.Opaque{Router: id + 1, Type: TypeDemand, Data: Demand{true, 1, 1e9, 1e9, nil}.Encode()})
	}
	for cable := range n + n/3 {
		a, b := cable%n, (cable+1)%n
		if cable >= n {
			b = (a + 2 + rng.IntN(n-3)) % n
		}
		for i, ends := range [][2]int{{a, b}, {b, a}} {
			link := ospf.AreaLink{Type: wire.LinkPointToPoint, To: ospf.ID(ends[1] + 1), Cost: uint16(1 + rng.IntN(20)), Data: ospf.ID(1000 + 4*cable + i)}
			s.Routers[ends[0]].Links = append(s.Routers[ends[0]].Links, link)
		}
	}
	return s
}

func TestCostsAreConfirmedByAllWhoCan(t *testing.T) {
	s := area(rand.New(rand.NewPCG(1, 1)), 4)
	old := Build(s).Costs()
	s.Routers[2].Links[0].Cost++
	costs := Build(s).Costs()
	for name, c := range map[string]struct {
		last              *Energy
		confirmed, silent bool
	}{
		"all":            {&Energy{Confirms: true, InUse: costs}, true, false},
		"one lags":       {&Energy{Confirms: true, InUse: old}, false, false},
		"one is busy":    {&Energy{Confirms: true}, false, false},
		"one never does": {&Energy{}, true, true},
		"one has no LSA": {nil, true, true},
	} {
		m := Build(s)
		for i := range m.Nodes {
			m.Nodes[i].Energy = &Energy{Confirms: true, InUse: costs}
		}
		m.Nodes[3].Energy = c.last
		if lagging, confirmed, silent := m.Confirmed(); confirmed != c.confirmed || confirmed != (lagging != 4) || silent != c.silent {
			t.Errorf("%s: confirmed %v, silent %v", name, confirmed, silent)
		}
	}
}

func FuzzOpaques(f *testing.F) {
	f.Add(Demand{true, 1, 1, 1, &Wishes{Behind: []LinkRates{{1000, 1, 1}}}}.Encode(), EncodeCapacities([]Capacity{{1000, 5}}),
		Energy{Willing: true, Links: []EnergyLink{{Data: 1000, Neighbor: 2, NeighborData: 1001, Cost: 3}}}.Encode(),
		Energy{Willing: true, Links: []EnergyLink{{Data: 1001, Neighbor: 1, NeighborData: 1000}}}.Encode())
	f.Fuzz(func(t *testing.T, demand, capacity, energy, peer []byte) {
		s := area(rand.New(rand.NewPCG(1, 1)), 4)
		s.Opaques = append(s.Opaques, ospf.Opaque{Router: 1, Type: TypeDemand, Data: demand}, ospf.Opaque{Router: 1, Type: TypeCapacity, Data: capacity},
			ospf.Opaque{Router: 1, Type: TypeEnergy, Data: energy}, ospf.Opaque{Router: 2, Type: TypeEnergy, Data: peer})
		if solution, err := Solve(t.Context(), Build(s), "lb-ecr"); err != nil || (solution.Plan == nil) != (solution.Problem != "") {
			t.Fatalf("%+v, %v", solution, err)
		}
		m := BuildAwake(s)
		m.MarkStayAwake()
		choice, _ := Choose(t.Context(), m)
		m.Turn(choice)
	})
}

func TestOnlyCaromsInServiceAreIntermediates(t *testing.T) {
	s := area(rand.New(rand.NewPCG(1, 1)), 6)
	s.Opaques = s.Opaques[1:]           // router 1 is no Carom
	s.Routers[1].Stubs = nil            // 2 cannot be reached at its ID
	for i := range s.Routers[2].Links { // 3 is stopping
		s.Routers[2].Links[i].Cost = MaxCost
	}
	first, err := Solve(t.Context(), Build(s), "valiant")
	s.Self = 5
	if second, _ := Solve(t.Context(), Build(s), "valiant"); err != nil || len(first.Weights) != 3 || first.Weights[4] == 0 || first.Digest != second.Digest {
		t.Errorf("%+v, %v", first, err)
	}
}

// nextHops is the obvious way: Floyd and Warshall's distances, and every link on a shortest path.
func nextHops(m *Model) func(from, to int) []int {
	n := len(m.Nodes)
	d := slices.Repeat([]int{1 << 30}, n*n)
	for i := range n {
		d[i*n+i] = 0
	}
	links := slices.Clone(m.Links)
	for _, l := range links {
		d[l.From*n+l.To] = min(d[l.From*n+l.To], int(l.Cost))
	}
	for k := range n {
		for i := range n * n {
			d[i] = min(d[i], d[i/n*n+k]+d[k*n+i%n])
		}
	}
	return func(from, to int) (hops []int) {
		for _, l := range links {
			if l.From == from && d[from*n+to] == int(l.Cost)+d[l.To*n+to] {
				hops = append(hops, l.To)
			}
		}
		return hops
	}
}

// canLoop reports whether a packet can go round when each router has either set of routes.
func canLoop(n int, before, after func(from, to int) []int) bool {
	for to := range n {
		at := map[int]bool{}
		for from := range n {
			at[from] = true
		}
		for range n {
			next := map[int]bool{}
			for from := range at {
				for _, hop := range append(before(from, to), after(from, to)...) {
					next[hop] = true
				}
			}
			at = next
		}
		if len(at) > 0 {
			return true
		}
	}
	return false
}

func TestCostsMoveWithoutLoops(t *testing.T) {
	rng, needed := rand.New(rand.NewPCG(3, 1)), 0
	for range 30 {
		m := Build(area(rng, 5+rng.IntN(8)))
		link := rng.IntN(len(m.Links))
		for _, target := range []uint32{MaxCost, m.Links[link].Cost} {
			for steps := 0; m.Links[link].Cost != target; steps++ {
				before := nextHops(m)
				if m.Links[link].Cost = m.NextCost(link, target); canLoop(len(m.Nodes), before, nextHops(m)) || steps > 2*len(m.Nodes) {
					t.Fatalf("step %d, to cost %d, can loop or is one too many", steps, m.Links[link].Cost)
				}
				needed += min(steps, 1)
			}
		}
	}
	if needed == 0 {
		t.Error("no case needed more than one step")
	}
}

// ring joins routers 1 to n with cost 10, and gives router 1 its local links.
func ring(n int) ospf.Snapshot {
	s := ospf.Snapshot{Self: 1}
	for id := ospf.ID(1); id <= ospf.ID(n); id++ {
		r := ospf.AreaRouter{ID: id}
		for _, to := range []ospf.ID{id%ospf.ID(n) + 1, (id+ospf.ID(n)-2)%ospf.ID(n) + 1} {
			l := ospf.AreaLink{Type: wire.LinkPointToPoint, To: to, Cost: 10, Data: id<<8 | to}
			if id == 1 {
				l.Local = &ospf.LocalLink{Neighbors: map[ospf.ID]netip.Addr{to: (to<<8 | id).Addr()}}
			}
			r.Links = append(r.Links, l)
		}
		s.Routers = append(s.Routers, r)
	}
	return s
}

func TestHazards(t *testing.T) {
	if got := hex.EncodeToString(Health{true, 0xc6120001}.Encode()); got != "01010000c6120001" {
		t.Error(got)
	}
	s := ring(6) // in which 5 and 6 are foreign
	for id, h := range map[ospf.ID]Health{1: {Suspect: 2}, 2: {}, 3: {InteriorOnly: true}, 4: {Suspect: 3}} {
		s.Opaques = append(s.Opaques, ospf.Opaque{Router: id, Type: TypeHealth, Data: h.Encode()})
	}
	m := Build(s)
	if want := map[netip.Addr]ospf.ID{ospf.ID(0x201).Addr(): 2, ospf.ID(4).Addr(): 4}; !reflect.DeepEqual(m.Watched(), want) {
		t.Errorf("watches %v, want %v", m.Watched(), want)
	}
	if got := [3]ospf.ID{m.Suspect(), m.InteriorOnly(), m.Unvouched()}; got != [3]ospf.ID{3, 3, 5} {
		t.Error(got)
	}
}

func TestALinkIsNotSpareBehindAStubRouter(t *testing.T) {
	s, link := ring(4), EnergyLink{Data: 0x102, Neighbor: 2}
	if !Build(s).Spare(link) {
		t.Error("a ring needs every link")
	}
	s.Routers[2].Links[0].Cost, s.Routers[2].Links[1].Cost = MaxCost, MaxCost
	if Build(s).Spare(link) {
		t.Error("the only way round is through a stub router")
	}
}
