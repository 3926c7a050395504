package filter

import (
	"sync/atomic"
	"time"

	"carom/internal/traffic/abi"
)

// The rates that a policer can hold, in packets or bytes a second.
const (
	minRate        = 0.1
	maxPacketRate  = 500e6
	maxByteRate    = 50e9
	DefaultBurst   = 40 * time.Millisecond
	ticksInAMicros = 1000 * abi.TicksPerNanosecond
)

// InRange reports whether a policer can hold the rate.
func (r Rate) InRange() bool {
	return r.PerSecond >= minRate && (r.PerSecond <= maxPacketRate || r.Bytes && r.PerSecond <= maxByteRate)
}

// Limit returns a rule that holds traffic to any rate, as nearly as a policer can.
func Limit(name string, perSecond float64, bytes bool) Rule {
	switch rate := (Rate{perSecond, bytes, DefaultBurst}); {
	case rate.InRange():
		return Rule{Name: name, Action: Police, Rate: rate}
	case perSecond > minRate:
		return Rule{Name: name, Action: Accept}
	}
	return Rule{Name: name, Action: Drop}
}

// Meters have, by account, the time at which each policer will have paid for
// what it let through. All workers, and XDP, share them.
type Meters [abi.RuleAccounts]atomic.Uint64

// Admits reports whether a packet of a length is within a policing entry's rate,
// and if so charges for it. now is CLOCK_MONOTONIC.
func (m *Meters) Admits(e *Entry, length int, now time.Duration) bool {
	meter, cost, ticks := &m[e.Account%abi.RuleAccounts], e.cost, uint64(now)*abi.TicksPerNanosecond
	if e.bytes {
		cost *= uint64(length)
	}
	for {
		paid := meter.Load()
		if paid > ticks+uint64(e.burst)*ticksInAMicros {
			return false
		}
		if meter.CompareAndSwap(paid, max(paid, ticks)+cost>>abi.CostBits) {
			return true
		}
	}
}

// Count is what a rule has matched. Excess is the packets that its policer dropped.
type Count struct{ Packets, Bytes, Excess uint64 }

// Add adds another.
func (c *Count) Add(o Count) {
	*c = Count{c.Packets + o.Packets, c.Bytes + o.Bytes, c.Excess + o.Excess}
}

// Counts are by account.
type Counts [abi.RuleAccounts]Count
