package pipeline

import "time"

// The steps that benchmarks time, beside those that the table of features names.
const (
	lapTags     = "tags"
	lapTunnels  = "tunnels"
	lapFilter   = "filter"
	lapParse    = "parse"
	lapLookup   = "lookup"
	lapRewrite  = "rewrite"
	lapTransmit = "transmit"
)

// laps is a stopwatch for the steps.
type laps struct {
	total map[string]time.Duration
	last  time.Duration
}

// lap ends a step.
func (p *Pipeline) lap(step string) {
	if p.laps != nil {
		p.laps.add(step, p.Now)
	}
}

func (l *laps) add(step string, clock func() time.Duration) {
	now := clock()
	l.total[step] += now - l.last
	l.last = now
}
