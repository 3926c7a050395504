package dataplane

import (
	"time"

	"golang.org/x/sys/unix"

	"carom/dataplane/internal/pipeline"
	"carom/internal/traffic/filter"
)

// Guard is what a port checks of transit traffic.
type Guard = pipeline.Guard

// monotonic returns a quick way to read CLOCK_MONOTONIC.
func monotonic() func() time.Duration {
	var offset time.Duration
	start := time.Now()
	// The best of a few readings, since one may be interrupted.
	for range 8 {
		var ts unix.Timespec
		_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &ts)
		offset = max(offset, time.Duration(ts.Nano())-time.Since(start))
	}
	return func() time.Duration { return offset + time.Since(start) }
}

// OpenRules readies accounts for new rules, and returns what they have counted so far.
func (p *Plane) OpenRules(accounts []uint32) []filter.Count {
	for _, account := range accounts {
		p.ledger.Meters.Load()[account].Store(0)
	}
	return p.RuleCounts(accounts)
}

// RuleCounts returns what the filters' rules with these accounts have ever matched.
func (p *Plane) RuleCounts(accounts []uint32) []filter.Count {
	totals := make([]filter.Count, len(accounts))
	p.shortcut.AddRuleCounts(accounts, totals)
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, w := range p.workers {
		for i, account := range accounts {
			totals[i].Add(w.RuleCount(account))
		}
	}
	return totals
}
