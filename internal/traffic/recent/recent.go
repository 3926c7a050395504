// Package recent remembers losses for long enough that an operator sees them.
package recent

import "time"

// Memory is how long a loss stays a problem.
const Memory = time.Minute

// Losses follows a counter of losses. What it had counted at the first look is not recent.
type Losses struct {
	count uint64
	known bool
	at    time.Time
}

// Update takes the counter's present value.
func (l *Losses) Update(count uint64) {
	// Some counters start again from 0, as a driver's may when its link is reset.
	if l.known && count != l.count && count != 0 {
		l.at = time.Now()
	}
	l.count, l.known = count, true
}

// Any reports whether the counter has risen within Memory.
func (l *Losses) Any() bool { return time.Since(l.at) <= Memory }
