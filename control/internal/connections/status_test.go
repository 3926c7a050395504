package connections

import (
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"

	"carom/control/internal/problem"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/conntable"
)

func nthCandidate(n int) candidate {
	client, server := netip.AddrFrom4([4]byte{10, 0, byte(n >> 8), byte(n)}), netip.MustParseAddr("198.18.2.2")
	flow := conntrack.NewFlow(unix.IPPROTO_UDP, 0, client, server, 1000, 2000, 30, 0)
	return candidate{flow: &flow}
}

func TestLimitsPassOnceThereIsRoom(t *testing.T) {
	node := labtest.Node(t, labtest.New(t), "router")
	for subject, silent := range map[string]bool{"events": true, "table": false} {
		a, capacity := &accelerator{}, conntable.MinCapacity
		if silent {
			capacity = 4 * maxSilent
		}
		var err error
		a.table, err = conntable.NewShared(capacity)
		labtest.Check(t, err, node.Do(func() (err error) { a.tracking, err = openTracking(); return err }))
		defer a.table.Close()
		defer a.closeSockets()
		synctest.Test(t, func(t *testing.T) {
			has := func(want ...string) {
				t.Helper()
				var got []string
				for _, p := range (&Subsystem{running: a}).Problems() {
					got = append(got, p.Name())
				}
				if !slices.Equal(got, want) {
					t.Errorf("the problems are %q, want %q", got, want)
				}
			}
			for n := range 2 * max(maxSilent, conntable.MinCapacity) {
				a.add(nthCandidate(n), silent)
			}
			// A table that cannot get memory is as full as one of the greatest size.
			a.fail(unix.ENOMEM)
			labtest.Check(t, a.enter([]candidate{nthCandidate(0)}))
			a.failure = nil
			has(problem.ConnectionLimit.Of(subject, "").Name())

			for _, r := range slices.Collect(a.table.All()) {
				a.remove(r)
			}
			a.table.Reuse(func() {})
			time.Sleep(time.Minute)
			if a.add(nthCandidate(0), silent) == nil {
				t.Error("a new connection is not taken")
			}
			labtest.Check(t, a.enter([]candidate{nthCandidate(0)}))
			has()
		})
	}
}
