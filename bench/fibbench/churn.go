package fibbench

import (
	"context"
	"math/rand/v2"
	"net/netip"
	"time"

	"carom/bench/internal/lookupload"
	"carom/fib"
	"carom/internal/cpupin"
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
}

func (w *writer) applyUntil(done int) error {
	for ; w.done < done; w.done++ {
		if u := w.updates[w.done%len(w.updates)]; !u.announce {
			w.table.Delete(u.prefix)
		} else if err := w.table.Insert(u.prefix, lookupload.GroupOf(w.done)); err != nil {
			return err
		}
	}
	return nil
}

// pace applies updates at churnRate until ctx ends, and returns the rate reached.
func (w *writer) pace(ctx context.Context) (float64, error) {
	start, first := time.Now(), w.done
	for ctx.Err() == nil {
		due := first + int(time.Since(start).Seconds()*churnRate)
		if err := w.applyUntil(min(due, w.done+burst)); err != nil {
			return 0, err
		}
	}
	return float64(w.done-first) / time.Since(start).Seconds(), nil
}

func (b *bench) underChurn(ctx context.Context, w *writer, readers *fib.Readers) (*Lookups, error) {
	reader := readers.NewReader()
	defer reader.Close()
	writing, stop := context.WithCancel(ctx)
	started, finished := make(chan struct{}), make(chan error)
	var rate float64
	go func() {
		err := cpupin.Pin(cpupin.Allowed()[0])
		if close(started); err == nil {
			rate, err = w.pace(writing)
		}
		finished <- err
	}()
	<-started
	result := b.lookups(ctx, guarded(reader, w.table.Lookup4), guarded(reader, w.table.Lookup6))
	stop()
	err := <-finished
	result.UpdatesPerSecond = rate
	return &result, err
}

func guarded[A any](reader *fib.Reader, lookup func([]A, []fib.Group)) func([]A, []fib.Group) {
	return func(addrs []A, groups []fib.Group) {
		reader.Enter()
		lookup(addrs, groups)
		reader.Leave()
	}
}
