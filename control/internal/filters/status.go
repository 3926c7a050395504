package filters

import (
	"maps"
	"net/http"
	"slices"

	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

func (s *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /filters", func(*http.Request) ([]api.Filter, error) { return s.list(), nil })
}

func (s *Subsystem) list() []api.Filter {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := []api.Filter{}
	if s.config == nil {
		return list
	}
	if s.flowSpec != nil || s.refused != nil {
		f := api.Filter{Name: "flowspec", Kind: "flowspec"}
		if s.flowSpec != nil {
			f = s.show(s.flowSpec)
		}
		for _, port := range s.config.Interfaces {
			f.In = append(f.In, port.Name)
		}
		f.Rules = append(f.Rules, s.refused...)
		list = append(list, f)
	}
	for _, named := range s.named {
		f := s.show(named)
		for _, port := range s.config.Interfaces {
			if port.FilterIn == f.Name {
				f.In = append(f.In, port.Name)
			}
			if port.FilterOut == f.Name {
				f.Out = append(f.Out, port.Name)
			}
		}
		list = append(list, f)
	}
	for _, port := range slices.Sorted(maps.Keys(s.edges)) {
		list = append(list, s.show(s.edges[port]))
		list[len(list)-1].In = []string{port}
	}
	return list
}

func (s *Subsystem) show(f *compiled) api.Filter {
	numbers, rules := make([]uint32, len(f.accounts)), slices.Clone(f.shown)
	for i, a := range f.accounts {
		numbers[i] = a.number
	}
	for i, now := range s.Plane.RuleCounts(numbers) {
		before := f.accounts[i].before
		rules[i].Packets, rules[i].Bytes, rules[i].Excess = now.Packets-before.Packets, now.Bytes-before.Bytes, now.Excess-before.Excess
	}
	return api.Filter{Name: f.name, Kind: f.kind, Rules: rules}
}

func (s *Subsystem) Problems() []problem.Problem {
	problems := Gaps(s.env.Config(), s.State().Ports)
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.refused) > 0 {
		problems = append(problems, problem.FlowSpecNotEnforced.Of("",
			"FlowSpec rules are not enforced, such as %s: %s; "+
				"have their senders change or withdraw those that `carom show filters` marks",
			s.refused[0].Match, s.refused[0].NotEnforced))
	}
	return problems
}

// Collect sums the rules by their action, since there may be very many. Named rules also have series of their own.
func (s *Subsystem) Collect(m *subsystem.Metrics) {
	for _, f := range s.list() {
		sums := map[[2]string]api.FilterRule{}
		for _, r := range f.Rules {
			if key := [2]string{r.Name, r.Action}; r.NotEnforced == "" {
				sum := sums[key]
				sum.Packets, sum.Bytes, sum.Excess = sum.Packets+r.Packets, sum.Bytes+r.Bytes, sum.Excess+r.Excess
				sums[key] = sum
			}
		}
		for key, sum := range sums {
			labels := []string{"filter", f.Name, "kind", f.Kind, "rule", key[0], "action", key[1]}
			m.Counter("filter_packets", "Packets that a filter's rules matched.", sum.Packets, labels...)
			m.Counter("filter_bytes", "Bytes that a filter's rules matched.", sum.Bytes, labels...)
			m.Counter("filter_excess_packets", "Packets that a filter's policers dropped.", sum.Excess, labels...)
		}
	}
}
