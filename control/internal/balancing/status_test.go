package balancing

import (
	"net/netip"
	"strings"
	"testing"

	"carom/control/internal/config"
	"carom/control/internal/fabric"
	"carom/control/internal/ospf"
	"carom/control/internal/ospf/wire"
	"carom/control/internal/problem"
	"carom/internal/lab/labtest"
)

// largeArea is a triangle that needs detours for its demands, with so many further routers on its first corner.
func largeArea(leaves int) ospf.Snapshot {
	s := ospf.Snapshot{Self: 1, Routers: make([]ospf.AreaRouter, 3+leaves)}
	join := func(from, to ospf.ID) {
		link := ospf.AreaLink{Type: wire.LinkPointToPoint, To: to, Cost: 10, Data: from<<16 | to}
		s.Routers[from-1].Links = append(s.Routers[from-1].Links, link)
	}
	for id := ospf.ID(1); int(id) <= len(s.Routers); id++ {
		other := ospf.ID(1)
		if id <= 3 {
			other = id%3 + 1
		}
		s.Routers[id-1].ID = id
		s.Routers[id-1].Stubs = []ospf.AreaStub{{Prefix: netip.PrefixFrom(id.Addr(), 32)}}
		join(id, other)
		join(other, id)
	}
	for _, r := range s.Routers[:3] {
		var capacities []fabric.Capacity
		for _, link := range r.Links {
			capacities = append(capacities, fabric.Capacity{Data: link.Data, Rate: 800})
		}
		demand := fabric.Demand{
			Bounces: true, Scheme: fabric.SchemeCode("lb-pair"), Ingress: 1000, Egress: 1000,
			Wishes: &fabric.Wishes{Pairs: true, Headroom: 1250},
		}
		s.Opaques = append(s.Opaques,
			ospf.Opaque{Router: r.ID, Type: fabric.TypeCapacity, Data: fabric.EncodeCapacities(capacities)},
			ospf.Opaque{Router: r.ID, Type: fabric.TypeDemand, Data: demand.Encode()})
	}
	return s
}

func TestAnotherSchemeCuresAnAreaThatIsTooLargeForPairs(t *testing.T) {
	problems := func(leaves int, scheme string) string {
		a := &balancedArea{model: fabric.Build(largeArea(leaves)), scheme: scheme}
		var err error
		a.solution, err = fabric.Solve(t.Context(), a.model, scheme)
		labtest.Check(t, err)
		if a.solution.Plan == nil {
			t.Fatal(a.solution.Problem)
		}
		return strings.Join(problem.Texts(a.problems(&config.Config{Balance: &config.Balance{}}, 0)), "\n")
	}
	if text := problems(1030, "lb-pair"); !strings.HasSuffix(text, `set balance.scheme = "lb-ecr"`) {
		t.Errorf("the problems are %q", text)
	}
	if text := problems(1030, "lb-ecr") + problems(30, "lb-pair"); text != "" {
		t.Error(text)
	}
}
