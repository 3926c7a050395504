package connections

import (
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/audit"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/internal/api"
	"carom/internal/traffic/conntable"
)

// with calls f with the accelerator locked, if one runs. It returns why none could start, or nil.
func (s *Subsystem) with(f func(*accelerator)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a := s.running; a != nil {
		a.mu.Lock()
		defer a.mu.Unlock()
		f(a)
	}
	return s.err
}

func (s *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /connections", func(request *http.Request) (api.Connections, error) {
		text := cmp.Or(request.URL.Query().Get("limit"), "0")
		limit, err := strconv.Atoi(text)
		if err != nil || limit < 0 || limit > api.MaxFlows {
			return api.Connections{}, fmt.Errorf("limit %q is not a number from 0 to %d", text, api.MaxFlows)
		}
		return s.status(limit), nil
	})
}

func (s *Subsystem) status(limit int) api.Connections {
	status := api.Connections{Limit: conntable.MaxCapacity, Connections: []api.Connection{}}
	_ = s.with(func(a *accelerator) {
		status.Active, status.Count, status.Bytes = true, a.table.Len(), conntable.Size(a.table.Capacity())
		status.Taken, status.LostEvents = a.taken, a.lostEvents
		for r := range a.table.All() {
			if len(status.Connections) == limit {
				break
			}
			status.Connections = append(status.Connections, api.Connection{
				Protocol: map[uint8]string{unix.IPPROTO_TCP: "tcp", unix.IPPROTO_UDP: "udp"}[r.Tuple(conntable.Original).Protocol()],
				Original: a.describe(r, conntable.Original), Reply: a.describe(r, conntable.Reply),
			})
		}
	})
	return status
}

func (a *accelerator) describe(r *conntable.Record, d conntable.Direction) api.Direction {
	tuple, way := r.Tuple(d), r.Way(d)
	return api.Direction{Source: tuple.Source(), Destination: tuple.Destination(), In: a.ports[way.In].Name, Out: a.ports[way.Out].Name}
}

func (s *Subsystem) Problems() (problems []problem.Problem) {
	const remembered, named = time.Minute, 20
	var failure error
	startErr := s.with(func(a *accelerator) {
		failure = a.unreadable
		if time.Since(a.failedAt) < remembered {
			failure = cmp.Or(failure, a.failure)
		}
		for i := 0; a.judge != nil && i < min(len(a.judge.Keeping), named); i++ {
			rule := a.judge.Keeping[i]
			problems = append(problems, problem.RuleKeepsTraffic.Of(subjectOf(rule),
				"%s must see every packet, so Linux forwards the established traffic that could meet it; "+
					"accept established traffic before it, or acknowledge this", rule))
		}
		if time.Since(a.fullAt) < remembered {
			problems = append(problems, problem.ConnectionLimit.Of("table",
				"the table of %d connections is full, so Linux forwards the others; "+
					"this passes a minute after there is room again, or acknowledge it if Linux keeps up",
				a.table.Capacity()))
		}
		if time.Since(a.silentAt) < remembered {
			problems = append(problems, problem.ConnectionLimit.Of("events",
				"Linux will not announce the end of connections that began before Carom listened, so Carom takes over only %d of them; "+
					"run `sysctl net.netfilter.nf_conntrack_events=1`, and wait for them to end", maxSilent))
		}
	})
	if err := cmp.Or(startErr, failure); err != nil {
		problems = append(problems, problem.NotAccelerated.Of("",
			"Linux forwards connections that Carom should take over: %v; mend that, or %s", err, audit.Yielding))
	}
	return problems
}

// subjectOf keeps those of the words for a rule that tell it from others.
func subjectOf(rule string) string {
	filler := strings.NewReplacer("the ", "", "rule ", "", "with handle ", "", "of ", "", "in ", "", "chain ", "", "'s table", "")
	return strings.Join(strings.Fields(filler.Replace(rule)), "-")
}

func (s *Subsystem) Collect(m *subsystem.Metrics) {
	if s.env.Config().Kernel.Conflicts != "accelerate" {
		return
	}
	status := s.status(0)
	m.Gauge("connections", "Tracked connections that Carom forwards.", float64(status.Count))
	m.Counter("connections_taken", "Times that Carom took a connection over from Linux.", status.Taken)
	m.Counter("connection_events_lost", "Times that events were lost, and all connections went back to Linux.", status.LostEvents)
}
