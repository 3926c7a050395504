package kernelimport

import (
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/lab/labtest"
	"carom/internal/tables/algorithms"
)

// The test takes the follower's turns itself, since a running router is behind only for a moment.
func TestABacklogIsNamedUntilItIsWorkedOff(t *testing.T) {
	h, log := newHost(t), slog.New(slog.DiscardHandler)
	table, err := algorithms.New("direct", fib.Options{})
	labtest.Check(t, err)
	defer table.Close()
	im := &Importer{Log: log, RIB: rib.New(rib.Options{
		Table: table, MaxPrefixes: fib.DefaultMaxPrefixes, Log: log, Changed: func(netip.Prefix) {},
		Publish: func(fib.Table, []dataplane.Group) {}, Notify: func(rib.Source) bool { return false },
	})}
	f := im.newFollower(false)
	read := func() {
		f.beginReading()
		f.unloaded = new(h.list())
		for f.unloaded != nil {
			labtest.Check(t, f.loadSlice())
		}
		f.tellRIB()
	}
	read()
	const count = 3 * sliceSize
	var commands strings.Builder
	for i := range count {
		fmt.Fprintf(&commands, "route add blackhole 10.%d.%d.0/24\n", i/256, i%256)
	}
	h.ip(commands.String())
	read()
	if got := im.Problems(); len(got) != 1 || got[0].Kind != problem.KernelRoutesBehind {
		t.Errorf("the problems are %v", got)
	}
	for turn := 0; f.idleTime() <= 0 && turn < count; turn++ {
		f.tellRIB()
	}
	if got, routes := im.Problems(), im.RIB.Counts()[rib.Kernel]; len(got) > 0 || routes != count {
		t.Errorf("at rest, there are %d routes and the problems %v", routes, got)
	}
}
