// Package sampling reads the dataplane's samples, adds their routes (routes.go), exports them
// (sflow.go and ipfix.go), and keeps the last ones to tell the talkers from (talkers.go).
package sampling

import (
	"context"
	"maps"
	"math/rand/v2"
	"net/netip"
	"sync"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/kernel"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/traffic/sample"
)

const (
	// readInterval is how often the samples are read. maxPerRead bounds the work: any more are thinned out.
	readInterval = 25 * time.Millisecond
	maxPerRead   = 500
	// counterInterval is how often sFlow reports the ports' counters.
	counterInterval = 20 * time.Second
	// A port without a rate is sampled for loanTime after a question about the talkers, at a rate that gives about loanSamples a second.
	loanTime    = 12 * time.Second
	loanSamples = 2000
)

// Subsystem runs [sampling].
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs
	// wake is signalled when sampling may have been turned on.
	wake chan struct{}

	// work is held while samples are read and exported, and guards the next fields.
	work   sync.Mutex
	router router
	sflow  sflowAgent
	ipfix  ipfixExporter
	buffer []sample.Sample
	// rates are those that the dataplane has, and exported has the indices of the ports whose samples go to the collectors.
	rates      map[string]uint32
	exported   map[int]bool
	countersAt time.Time
	// received is the dataplane's count of packets as of ratedAt, and loanRate the rate that was chosen then.
	received uint64
	ratedAt  time.Time
	loanRate uint32
	// followed is the configuration that the rates are from, and lending whether the talkers were wanted then.
	followed         *config.Config
	lending, stopped bool

	mu      sync.Mutex // guards the rest
	talkers talkers
	// askedAt is when the talkers were last asked for.
	askedAt time.Time
	report  report
}

// Needs is what sampling takes from the rest of the router.
type Needs struct {
	Plane interface {
		ReadSamples(to []sample.Sample) (_ []sample.Sample, lost uint64)
		SyncPorts() error
		Counters() dataplane.Counters
	}
	Publish    subsystem.Publish
	State      func() dataplane.State
	Interfaces func() []api.Interface
	// Route returns the prefix that an address matches, whether its route is BGP's, and the route's gateways.
	Route func(netip.Addr) (prefix netip.Prefix, isBGP bool, gateways []netip.Addr)
	// ASPaths calls each for those of some prefixes that BGP has. OwnAS is 0 without BGP.
	ASPaths func(ctx context.Context, prefixes []netip.Prefix, each func(netip.Prefix, []uint32))
	OwnAS   func() uint32
}

// New returns the subsystem, with sampling off.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	return &Subsystem{
		env: env, Needs: needs, wake: make(chan struct{}, 1), router: router{Needs: needs},
		sflow: sflowAgent{started: time.Now(), sources: map[int]*sflowSource{}}, ipfix: ipfixExporter{domains: map[uint32]*domain{}},
	}
}

func (s *Subsystem) Prepare(*config.Config) (subsystem.Change, error) {
	return subsystem.Change{Commit: func() { kernel.Signal(s.wake) }}, nil
}

// Start runs the task, which sleeps while no port is sampled.
func (s *Subsystem) Start() {
	on := s.step()
	s.env.Go(func() {
		for {
			var next <-chan time.Time
			if on {
				next = time.After(readInterval)
			}
			select {
			case <-s.env.Context.Done():
				return
			case <-next:
			case <-s.wake:
			}
			on = s.step()
		}
	})
}

// step reports whether any port is sampled.
func (s *Subsystem) step() bool {
	s.work.Lock()
	defer s.work.Unlock()
	if s.stopped {
		return false
	}
	c, now := s.env.Config(), time.Now()
	if len(s.rates) > 0 {
		s.read(now)
	}
	s.follow(c, now)
	if len(s.sflow.collectors) > 0 && now.Sub(s.countersAt) >= counterInterval {
		s.countersAt = now
		s.sendCounters(c)
	}
	s.sflow.flush()
	if now.Sub(s.ipfix.flushedAt) >= flowAge || len(s.rates) == 0 {
		s.ipfix.flush(now)
	}
	s.noteCollectors()
	return len(s.rates) > 0
}

func (s *Subsystem) read(now time.Time) {
	var lost uint64
	s.buffer, lost = s.Plane.ReadSamples(s.buffer[:0])
	kept := thin(s.buffer)
	records, ownAS := s.router.describe(s.env.Context, kept), s.OwnAS()
	for i := range records {
		if r := &records[i]; s.exported[r.In] {
			if len(s.sflow.collectors) > 0 {
				s.sflow.addFlow(r, ownAS)
			}
			if len(s.ipfix.collectors) > 0 {
				s.ipfix.add(r, now)
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range records {
		s.talkers.add(&records[i], now)
	}
	s.report.samples += uint64(len(kept))
	s.report.lost += lost + uint64(len(s.buffer)-len(kept))
}

// thin keeps at most maxPerRead samples, at random, and gives them the weight of all.
func thin(all []sample.Sample) []sample.Sample {
	if len(all) <= maxPerRead {
		return all
	}
	for i := range maxPerRead {
		other := i + rand.IntN(len(all)-i)
		all[i], all[other] = all[other], all[i]
		all[i].Weight *= float64(len(all)) / maxPerRead
	}
	return all[:maxPerRead]
}

// follow gives the dataplane the rates of the configuration, and lends the other ports one while the talkers are wanted.
func (s *Subsystem) follow(c *config.Config, now time.Time) {
	s.mu.Lock()
	wanted, known := now.Sub(s.askedAt) < loanTime, !s.talkers.since.IsZero()
	s.mu.Unlock()
	if c == s.followed && wanted == s.lending && now.Sub(s.ratedAt) < time.Second {
		return
	}
	s.chooseLoanRate(now)
	rates, host := map[string]uint32{}, s.env.Host()
	s.followed, s.lending, s.exported = c, wanted, map[int]bool{}
	for _, port := range c.Interfaces {
		if rate := c.SampleRate(&port); rate != 0 {
			rates[port.Name], s.exported[host.Link(port.Name).Index] = rate, true
		} else if wanted {
			rates[port.Name] = s.loanRate
		}
	}
	if !maps.Equal(rates, s.rates) {
		s.rates = rates
		s.Publish(func(state *dataplane.State) { state.SampleRates = rates })
		_ = s.Plane.SyncPorts() // the ports report their own failures
	}
	s.sflow.address, s.sflow.collectors = c.RouterID, s.sflow.with(c.Sampling.SFlow)
	if !sameAddresses(s.ipfix.collectors, c.Sampling.IPFIX) {
		s.ipfix.flush(now)
		s.ipfix.collectors = s.ipfix.with(c.Sampling.IPFIX)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if complete := len(rates) == len(c.Interfaces); !complete {
		s.talkers = talkers{}
	} else if !known {
		s.talkers = talkers{since: time.Now()}
	}
}

// chooseLoanRate follows the traffic, in powers of two so that the rate seldom changes.
func (s *Subsystem) chooseLoanRate(now time.Time) {
	received, elapsed := s.Plane.Counters().Received, now.Sub(s.ratedAt)
	perSecond := float64(received-s.received) / elapsed.Seconds()
	s.received, s.ratedAt = received, now
	// After a pause the traffic is not known. The start is then safe for a flood, and finds something in a trickle.
	if elapsed > 2*time.Second || s.loanRate == 0 {
		s.loanRate = 16
		return
	}
	for perSecond > 2*loanSamples*float64(s.loanRate) && s.loanRate < config.MaxSampleRate {
		s.loanRate *= 2
	}
	for perSecond < loanSamples/2*float64(s.loanRate) && s.loanRate > 1 {
		s.loanRate /= 2
	}
}

func sameAddresses(have collectors, want []netip.AddrPort) bool {
	for i := range min(len(have), len(want)) {
		if have[i].address != want[i] {
			return false
		}
	}
	return len(have) == len(want)
}

func (s *Subsystem) sendCounters(c *config.Config) {
	for _, port := range s.Interfaces() {
		if configured := c.Interface(port.Name); configured != nil && port.Index != 0 {
			s.sflow.addCounters(port, configured.Capacity.BitsPerSecond)
		}
	}
}

// Stop sends what is pending.
func (s *Subsystem) Stop() {
	s.work.Lock()
	defer s.work.Unlock()
	if len(s.rates) > 0 {
		s.read(time.Now())
		if len(s.sflow.collectors) > 0 {
			s.sendCounters(s.env.Config())
		}
	}
	s.sflow.flush()
	s.ipfix.flush(time.Now())
	s.sflow.collectors, s.ipfix.collectors, s.stopped = s.sflow.with(nil), s.ipfix.with(nil), true
}
