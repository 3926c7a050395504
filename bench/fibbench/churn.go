package fibbench

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"carom/bench/internal/lookupload"
	"carom/bench/internal/median"
	"carom/fib"
	"carom/internal/linux/cpupin"
)

const (
	churnRate = 100_000 // updates a second
	// flapping prefixes are each withdrawn and announced again, and up to
	// absent of them are missing at a time.
	flapping = 200_000
	absent   = 1000
	// burst is the most updates between two looks at the clock.
	burst = 256
)

type update struct {
	prefix   netip.Prefix
	announce bool
}

// updatesOf lists the churn. In the default churn every update adds or removes a
// prefix, and the table ends as it began.
func updatesOf(opts Options) (updates []update) {
	if opts.Churn != nil {
		for prefix, announce := range opts.Churn {
			updates = append(updates, update{prefix, announce})
		}
		return updates
	}
	order := rand.New(rand.NewPCG(1, 6)).Perm(len(opts.Prefixes))
	order = order[:min(len(order), flapping)]
	lag := min(absent, len(order)/10)
	for i := range len(order) + lag {
		if i < len(order) {
			updates = append(updates, update{opts.Prefixes[order[i]], false})
		}
		if i >= lag {
			updates = append(updates, update{opts.Prefixes[order[i-lag]], true})
		}
	}
	return updates
}

// writer applies updates, starting again at the end. Announcements take the
// next hops in turn, so repeating one still changes the table.
type writer struct {
	table   fib.Table
	updates []update
	done    int
	// paced counts the updates that pace applied, in a time.
	paced    int
	pacedFor time.Duration
}

func (w *writer) applyUntil(done int) error {
	for ; w.done < done; w.done++ {
		if u := w.updates[w.done%len(w.updates)]; !u.announce {
			w.table.Delete(u.prefix)
		} else if err := w.table.Insert(u.prefix, fib.Group(1+w.done%lookupload.NextHops)); err != nil {
			return err
		}
	}
	return nil
}

// pace applies updates at churnRate until ctx ends.
func (w *writer) pace(ctx context.Context) error {
	start, first := time.Now(), w.done
	defer func() { w.paced, w.pacedFor = w.paced+w.done-first, w.pacedFor+time.Since(start) }()
	for ctx.Err() == nil {
		due := first + int(time.Since(start).Seconds()*churnRate)
		if err := w.applyUntil(min(due, w.done+burst)); err != nil {
			return err
		}
	}
	return nil
}

// during runs f while another CPU paces updates.
func (w *writer) during(ctx context.Context, f func()) error {
	writing, stop := context.WithCancel(ctx)
	started, finished := make(chan struct{}), make(chan error)
	go func() {
		err := cpupin.Pin(cpupin.Allowed()[0])
		if close(started); err == nil {
			err = w.pace(writing)
		}
		finished <- err
	}()
	<-started
	f()
	stop()
	return <-finished
}

func (b *bench) underChurn(ctx context.Context, w *writer, readers *fib.Readers, r *Result) error {
	reader := readers.NewReader()
	defer reader.Close()
	v4, share4, err4 := inPairs(ctx, w, b.IPv4, guarded(reader, w.table.Lookup4))
	v6, share6, err6 := inPairs(ctx, w, b.IPv6, guarded(reader, w.table.Lookup6))
	r.Churn = &Lookups{IPv4: v4.Best, IPv4Worst: v4.Worst, IPv6: v6.Best, IPv6Worst: v6.Worst, UpdatesPerSecond: float64(w.paced) / max(w.pacedFor, 1).Seconds()}
	r.IPv4ChurnShare, r.IPv6ChurnShare = share4, share6
	return errors.Join(err4, err6)
}

// inPairs alternates idle passes and passes under churn, so that a drift of the
// machine's speed touches both alike. A fast table gets more pairs than the five
// that t covers. share is the median of the rate under churn over the idle rate.
func inPairs[A any](ctx context.Context, w *writer, probes []A, lookup func([]A, []fib.Group)) (t lookupload.Timing, share float64, err error) {
	const mostPairs, extraTime = 41, 3 * time.Second
	if len(probes) == 0 {
		return t, 0, nil
	}
	var times, idles []float64
	for start := time.Now(); len(times) < lookupload.Passes || len(times) < mostPairs && time.Since(start) < extraTime; {
		idle, busy := lookupload.Pass(probes, lookup), 0.0
		if err := cmp.Or(w.during(ctx, func() { busy = lookupload.Pass(probes, lookup) }), ctx.Err()); err != nil {
			return t, 0, err
		}
		times, idles = append(times, busy), append(idles, idle)
	}
	return lookupload.Timing{Best: slices.Min(times[:lookupload.Passes]), Worst: slices.Max(times[:lookupload.Passes])}, median.Ratio(idles, times), nil
}

func guarded[A any](reader *fib.Reader, lookup func([]A, []fib.Group)) func([]A, []fib.Group) {
	return func(addrs []A, groups []fib.Group) {
		reader.Enter()
		lookup(addrs, groups)
		reader.Leave()
	}
}
