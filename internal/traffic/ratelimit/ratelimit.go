// Package ratelimit has a token bucket of one word, for arrays of them.
package ratelimit

import "time"

// Bucket keeps the time until which it is in debt. The zero value is full.
type Bucket struct{ until time.Duration }

// Take reports whether one more event is allowed, at a rate in a second. Times
// count from any moment before the first.
func (b *Bucket) Take(now time.Duration, rate, burst int) bool {
	interval := time.Second / time.Duration(rate)
	until := max(b.until, now) + interval
	if until > now+time.Duration(burst)*interval {
		return false
	}
	b.until = until
	return true
}
