// Package filters gives the ports their guards: [[filter]], urpf, FlowSpec and the edges' policers.
package filters

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

// Subsystem compiles the filters, and counts for their rules.
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs

	mu       sync.Mutex // guards the rest
	accounts accounts
	config   *config.Config
	named    []*compiled // as in the configuration
	edges    map[string]*compiled
	flowSpec *compiled
	refused  []api.FilterRule
}

// Needs is what the filters take from the rest of the router.
type Needs struct {
	Plane interface {
		SyncPorts() error
		OpenRules(accounts []uint32) []filter.Count
		RuleCounts(accounts []uint32) []filter.Count
	}
	Publish subsystem.Publish
	State   func() dataplane.State
	// Ingress returns the bits a second that an edge port declares.
	Ingress func(config.Interface) uint64
}

// source is a filter before it is compiled, with its rules as they are shown.
type source struct {
	name, kind string
	rules      []filter.Rule
	shown      []api.FilterRule
	// lists has the digests of the files that its rules name.
	lists string
}

type compiled struct {
	source
	*filter.Filter
	accounts []*account
}

// New returns the subsystem, with no filter yet.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	return &Subsystem{env: env, Needs: needs, accounts: accounts{byKey: map[string]*account{}}}
}

func (s *source) add(r filter.Rule, shown api.FilterRule) {
	shown.Action = r.Action.String()
	switch rate := r.Rate; {
	case r.Action == filter.Mark:
		shown.Action += fmt.Sprint(" dscp ", r.DSCP)
	case r.Action == filter.Police && rate.Bytes:
		shown.Rate, shown.Burst = withPrefix(8*rate.PerSecond)+"bit", rate.Burst.String()
	case r.Action == filter.Police:
		shown.Rate, shown.Burst = withPrefix(rate.PerSecond)+"pps", rate.Burst.String()
	}
	s.rules, s.shown = append(s.rules, r), append(s.shown, shown)
}

func withPrefix(n float64) string {
	at := 0
	for ; n >= 1000 && at < 3; at++ {
		n /= 1000
	}
	return fmt.Sprintf("%.7g%s", n, []string{"", "k", "M", "G"}[at])
}

func configured(f config.Filter) source {
	s := source{name: f.Name, kind: "filter"}
	for i, r := range f.Rules {
		s.add(r.Parsed, api.FilterRule{Number: i + 1, Name: r.Name, Match: r.Match})
	}
	last := filter.Rule{Name: "default"}
	if f.Default == "drop" {
		last.Action = filter.Drop
	}
	s.add(last, api.FilterRule{Name: "default"})
	return s
}

// compile returns the old filter if nothing has changed. The result must be released.
func (s *Subsystem) compile(from source, old *compiled) *compiled {
	keys := make([]string, len(from.shown))
	for i, r := range from.shown {
		keys[i] = strings.Join([]string{from.kind, from.name, r.Name, r.Match, r.Action, r.Rate, r.Burst}, "\x00")
	}
	s.mu.Lock()
	list := s.accounts.acquire(keys, s.Plane.OpenRules)
	s.mu.Unlock()
	if old != nil && slices.Equal(list, old.accounts) && from.lists == old.lists {
		return old
	}
	for i, a := range list {
		from.rules[i].Account = a.number
	}
	return &compiled{from, filter.Compile(from.name, from.rules), list}
}

func (s *Subsystem) release(all ...*compiled) {
	for _, f := range all {
		if f != nil {
			s.accounts.release(f.accounts)
		}
	}
}

func (s *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	sources, noted, err := readFilters(s.env.Interrupted, c)
	if err != nil {
		return subsystem.Change{}, err
	}
	old := map[string]*compiled{}
	for _, f := range s.named { // only a commit changes it
		old[f.name] = f
	}
	var named []*compiled
	var plain []*filter.Filter
	for _, from := range sources {
		named = append(named, s.compile(from, old[from.name]))
		plain = append(plain, named[len(named)-1].Filter)
	}
	if s.env.Phase() == subsystem.Starting {
		// The ports open before the routes are loaded, and must know which of them to keep from Linux.
		s.Publish(func(state *dataplane.State) { state.Guards = s.guardsOf(c, named) })
	}
	return subsystem.Change{
		Warnings: append(noted, warnings(c, plain)...),
		Abort:    func() { s.change(false, func() []*compiled { return named }) },
		Commit: func() {
			s.change(true, func() (replaced []*compiled) {
				replaced, s.named, s.config = s.named, named, c
				return replaced
			})
		},
	}, nil
}

// HostChanged follows the edges' speeds.
func (s *Subsystem) HostChanged(*kernel.Host) {
	c, edges := s.env.Config(), map[string]*compiled{}
	for _, port := range c.Interfaces {
		if port.Edge != nil && c.Balance != nil && c.Balance.Police {
			policer := source{name: "ingress of " + port.Name, kind: "edge"}
			policer.add(filter.Limit("declared rate", float64(s.Ingress(port))/8, true), api.FilterRule{Name: "default"})
			edges[port.Name] = s.compile(policer, s.edges[port.Name])
		}
	}
	s.change(!maps.Equal(edges, s.edges), func() (replaced []*compiled) {
		replaced, s.edges = slices.Collect(maps.Values(s.edges)), edges
		return replaced
	})
}

// SetFlowSpec enforces rules, whose names say what they match, on every port's
// way in, and lists those that were refused. Calls must not overlap.
func (s *Subsystem) SetFlowSpec(rules []filter.Rule, refused []api.FilterRule) {
	var next *compiled
	if len(rules) > 0 {
		from := source{name: "flowspec", kind: "flowspec"}
		for i, r := range rules {
			from.add(r, api.FilterRule{Number: i + 1, Match: r.Name})
		}
		from.add(filter.Rule{Name: "default"}, api.FilterRule{Name: "default"})
		next = s.compile(from, s.flowSpec)
	}
	s.change(next != s.flowSpec, func() (replaced []*compiled) {
		replaced, s.flowSpec, s.refused = []*compiled{s.flowSpec}, next, refused
		return replaced
	})
}

// change makes an edit, publishes all guards in one step if need be, and then releases what the edit replaced.
func (s *Subsystem) change(publish bool, edit func() (replaced []*compiled)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.release(edit()...)
	if !publish || s.config == nil {
		return
	}
	guards, newlyGuarded := s.guardsOf(s.config, s.named), false
	s.Publish(func(state *dataplane.State) {
		for _, port := range state.Ports {
			before := state.Guards[port.Name]
			// A port that a reload removes forwards for a moment longer.
			if now, listed := guards[port.Name]; !listed && before.ChecksIn() || !listed && before.Out != nil {
				guards[port.Name] = before
			} else if now.ChecksIn() != before.ChecksIn() || (now.Out == nil) != (before.Out == nil) {
				newlyGuarded = true
			}
		}
		state.Guards = guards
	})
	if newlyGuarded {
		s.env.Go(func() { _ = s.Plane.SyncPorts() }) // it logs what fails
	}
}

func (s *Subsystem) guardsOf(c *config.Config, filters []*compiled) map[string]dataplane.Guard {
	guards, named := map[string]dataplane.Guard{}, map[string]*compiled{}
	for _, f := range filters {
		named[f.name] = f
	}
	for _, port := range c.Interfaces {
		g := dataplane.Guard{Reverse: map[string]uint8{"loose": abi.ReverseLoose, "strict": abi.ReverseStrict}[port.URPF]}
		g.Learned = s.flowSpec != nil
		for _, f := range [abi.FiltersIn]*compiled{s.flowSpec, named[port.FilterIn], s.edges[port.Name]} {
			if f != nil {
				g.In = append(g.In, f.Filter)
			}
		}
		if f := named[port.FilterOut]; f != nil {
			g.Out = f.Filter
		}
		guards[port.Name] = g
	}
	return guards
}
