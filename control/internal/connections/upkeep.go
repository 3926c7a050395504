package connections

import (
	"net/netip"
	"slices"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/ti-mo/conntrack"

	"carom/internal/traffic/conntable"
)

// Keeping the table true to Linux, which sees none of the connections' packets.

// maxUnchecked is the longest that a connection goes without a look at it.
const maxUnchecked = 30 * time.Second

// tick is the unit of a record's Due.
const tick = 100 * time.Millisecond

func (a *accelerator) now() uint32 { return uint32(time.Since(a.started) / tick) }

// dueWithin returns when to look again at a connection that Linux will forget in so many seconds.
func (a *accelerator) dueWithin(seconds uint32) uint32 {
	return a.now() + uint32(min(time.Duration(seconds)*time.Second/3, maxUnchecked)/tick)
}

// sweep renews the busy connections that are due, and gives the idle and the ended ones back.
func (a *accelerator) sweep() {
	var due []conntable.Tuple
	timeouts, err := readTimeouts()
	a.mu.Lock()
	a.timeouts = timeouts
	now := a.now()
	for r := range a.table.All() {
		switch {
		case r.Ended.Load():
			a.remove(r)
		case r.Due > now:
		case r.Used.Swap(false) && err == nil:
			due = append(due, r.Tuple(conntable.Original))
		default:
			a.remove(r)
		}
	}
	a.table.Reuse(func() {
		a.table.WaitForXDP()
		a.Readers.Wait()
	})
	a.mu.Unlock()
	a.ask(due, func(r *conntable.Record, f *conntrack.Flow) []netlink.Message {
		seconds := max(a.timeouts.of(f), f.Timeout)
		r.Due = a.dueWithin(seconds)
		return []netlink.Message{renewal(f, seconds)}
	})
}

// checkSilent finds out whether Linux still has the connections whose end it would not announce.
func (a *accelerator) checkSilent() {
	var silent []conntable.Tuple
	a.mu.Lock()
	for r := range a.table.All() {
		if len(silent) == a.silent {
			break
		} else if r.Silent {
			silent = append(silent, r.Tuple(conntable.Original))
		}
	}
	a.mu.Unlock()
	a.ask(silent, func(*conntable.Record, *conntrack.Flow) []netlink.Message { return nil })
}

// ask removes those of some connections that are no longer established in Linux. For each other it sends what then returns.
func (a *accelerator) ask(tuples []conntable.Tuple, then func(*conntable.Record, *conntrack.Flow) []netlink.Message) {
	for batch := range slices.Chunk(tuples, batchSize) {
		var requests []netlink.Message
		a.mu.Lock()
		flows, err := a.tracking.get(batch)
		a.fail(err)
		for _, tuple := range batch {
			switch r, _ := a.table.Find(tuple); {
			case r == nil:
			case flows[tuple] == nil || flows[tuple].ID != r.ID || !isPlain(flows[tuple]):
				a.remove(r)
			default:
				requests = append(requests, then(r, flows[tuple])...)
			}
		}
		_, err = a.tracking.exchange(requests)
		a.fail(err)
		a.mu.Unlock()
	}
}

// checkSources gives back the connections that no longer come in by the route to their source, since a
// reverse-path rule may now drop them. It takes the version of the routes that it has checked, and returns the new one.
// The dataplane checks the way out for each packet.
func (a *accelerator) checkSources(checked uint64) uint64 {
	version := a.RoutesVersion()
	if version == checked {
		return version
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for batch := range slices.Chunk(slices.Collect(a.table.All()), batchSize) {
		a.Plane.Routes(func(leadsBy func(netip.Addr, int) bool) {
			for _, r := range batch {
				strays := func(d conntable.Direction) bool {
					return r.Way(d).In != 0 && !leadsBy(r.Tuple(d).Source().Addr(), int(r.Way(d).In))
				}
				if strays(conntable.Original) || strays(conntable.Reply) {
					a.remove(r)
				}
			}
		})
	}
	return version
}
