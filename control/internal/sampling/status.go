package sampling

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"strconv"
	"time"

	"carom/control/internal/kernel"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

// leastWindow is how long a first question about the talkers waits for samples.
const leastWindow = 3 * time.Second

// report is what others may read of the task's work.
type report struct {
	samples, lost uint64
	collectors    []collectorReport
}

type collectorReport struct {
	format  string
	address netip.AddrPort
	sent    uint64
	// failure is nil unless sending has failed of late.
	failure error
}

func (s *Subsystem) noteCollectors() {
	const remembered = time.Minute
	s.mu.Lock()
	defer s.mu.Unlock()
	s.report.collectors = s.report.collectors[:0]
	note := func(format string, all collectors) {
		for _, c := range all {
			noted := collectorReport{format: format, address: c.address, sent: c.sent}
			if time.Since(c.failedAt) < remembered {
				noted.failure = c.failure
			}
			s.report.collectors = append(s.report.collectors, noted)
		}
	}
	note("sflow", s.sflow.collectors)
	note("ipfix", s.ipfix.collectors)
}

func (s *Subsystem) Serve(mux *mgmt.Mux) {
	mgmt.Handle(mux, "GET /talkers", func(request *http.Request) (api.Talkers, error) {
		by, text := cmp.Or(request.FormValue("by"), "source"), cmp.Or(request.FormValue("limit"), "20")
		limit, err := strconv.Atoi(text)
		if err != nil || limit < 1 || limit > api.MaxTalkers {
			return api.Talkers{}, fmt.Errorf("limit %q is not a number from 1 to %d", text, api.MaxTalkers)
		}
		if err := checkGrouping(by); err != nil {
			return api.Talkers{}, err
		}
		for {
			recent, span, ready := s.askForTalkers()
			if ready {
				host := s.env.Host()
				return rank(recent, span, by, limit, func(ifindex int) string { return host.LinkAt(ifindex).Name }), nil
			}
			select {
			case <-request.Context().Done():
				return api.Talkers{}, request.Context().Err()
			case <-time.After(100 * time.Millisecond):
			}
		}
	})
}

// askForTalkers has every port sampled for a while, and returns the samples once they cover a long enough time.
func (s *Subsystem) askForTalkers() (recent []sighted, span time.Duration, ready bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.askedAt = time.Now()
	if s.talkers.since.IsZero() || time.Since(s.talkers.since) < leastWindow {
		kernel.Signal(s.wake)
		return nil, 0, false
	}
	recent, span = s.talkers.recent(s.askedAt)
	return recent, span, true
}

func (s *Subsystem) Problems() (problems []problem.Problem) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.report.collectors {
		if c.failure != nil {
			problems = append(problems, problem.Collector.Of(c.address.String(),
				"samples do not reach the collector %s: %v; start it, or take it out of sampling.%s; "+
					"this passes a minute after the last failure", c.address, c.failure, c.format))
		}
	}
	return problems
}

func (s *Subsystem) Collect(m *subsystem.Metrics) {
	s.mu.Lock()
	defer s.mu.Unlock()
	m.Counter("samples", "Sampled packets that were read.", s.report.samples)
	m.Counter("samples_lost", "Samples that found no room or were thinned out. The others weigh more for them.", s.report.lost)
	for _, c := range s.report.collectors {
		m.Counter("collector_datagrams", "Datagrams sent to a collector.", c.sent, "format", c.format, "collector", c.address.String())
	}
}
