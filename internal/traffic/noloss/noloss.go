// Package noloss searches for the highest rate at which a router loses nothing (RFC 2544 26.1).
package noloss

// Trial is what came of sending at one rate. Rates are in packets a second.
type Trial struct {
	// Asked is the rate that the search wanted, or 0 for as much as possible.
	Asked   float64 `json:"asked_pps"`
	Seconds float64 `json:"seconds"`
	Sent    uint64  `json:"sent"`
	Lost    uint64  `json:"lost"`
	// Missed is the part of the loss that happened in the generator's own receiver.
	Missed uint64 `json:"missed"`
}

// Offered returns the rate that the generator reached.
func (t Trial) Offered() float64 { return float64(t.Sent) / max(t.Seconds, 1e-9) }

// A Try runs a trial. It need not set Asked.
type Try func(rate float64) (Trial, error)

// Limit is what kept the rate from being higher.
type Limit string

// With any limit but Router, the router may be able to do more.
const (
	// Router lost packets at a higher rate.
	Router Limit = "router"
	// Ceiling is the highest rate that was to be tried.
	Ceiling Limit = "ceiling"
	// Sender could not send faster, or could not keep the pace.
	Sender Limit = "sender"
	// Receiver is the generator's own, which accounts for the loss at the next higher rate.
	Receiver Limit = "receiver"
)

// The shares of a rate that the generator must reach, to have met the ceiling and to have kept the pace.
const metCeiling, keptPace = 0.99, 0.95

// Search says how closely to search.
type Search struct {
	// Steps is the most trials that a bisection takes.
	Steps int
	// Resolution ends it sooner, once the bounds differ by this fraction of the upper one.
	Resolution float64
	// Tolerance is the fraction of its packets that a trial may lose, and still pass.
	Tolerance float64
}

// Found is the end of a search.
type Found struct {
	// Rate is the most that was really offered in a trial that passed, or 0 if none did.
	Rate   float64
	Limit  Limit
	Trials []Trial
}

// Passes reports whether a trial lost no more than it may.
func (s Search) Passes(t Trial) bool { return float64(t.Lost) <= s.Tolerance*float64(t.Sent) }

// From asks for a first rate, and searches below it if the router loses packets there. The first rate is the
// ceiling, or 0 for as much as possible. A ceiling of 0 means that none is known.
func (s Search) From(first, ceiling float64, try Try) (Found, error) {
	top, err := try(first)
	if err != nil {
		return Found{}, err
	}
	top.Asked = first
	found := Found{Rate: top.Offered(), Limit: Sender, Trials: []Trial{top}}
	if !s.Passes(top) {
		return s.bisect(Found{Limit: s.blame(top), Trials: found.Trials}, top.Offered(), try)
	}
	if ceiling > 0 && found.Rate >= metCeiling*ceiling {
		found.Limit = Ceiling
	}
	return found, nil
}

// Below searches below a rate that is known to be too high.
func (s Search) Below(high float64, try Try) (Found, error) {
	return s.bisect(Found{Limit: Router}, high, try)
}

func (s Search) bisect(found Found, high float64, try Try) (Found, error) {
	low := 0.0
	for step := 0; step < s.Steps && high-low > s.Resolution*high; step++ {
		rate := (low + high) / 2
		trial, err := try(rate)
		if err != nil {
			return Found{}, err
		}
		trial.Asked = rate
		found.Trials = append(found.Trials, trial)
		if s.Passes(trial) {
			// A short trial can round its rate up by a packet.
			low, found.Rate = rate, max(found.Rate, min(trial.Offered(), rate))
		} else {
			high, found.Limit = rate, s.blame(trial)
		}
	}
	if found.Rate < keptPace*low {
		found.Limit = Sender
	}
	return found, nil
}

// blame says who made a trial fail.
func (s Search) blame(t Trial) Limit {
	t.Lost -= min(t.Missed, t.Lost)
	if s.Passes(t) {
		return Receiver
	}
	return Router
}
