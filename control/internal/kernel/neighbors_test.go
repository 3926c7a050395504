package kernel

import (
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// The watcher does not run here, as if it had fallen behind.
func TestUseSparesAnEntryThatHasJustBecomePermanent(t *testing.T) {
	l := labtest.New(t)
	n := labtest.Node(t, l, "router")
	labtest.Check(t, lab.Connect(lab.End{Node: n, Name: "p", Addrs: []string{"198.18.0.1/24", "2001:db8::1/64"}}, lab.End{Node: labtest.Node(t, l, "host"), Name: "eth0"}))
	link, err := n.Link("p")
	labtest.Check(t, err)
	cases := []struct{ addr, seen, then, want string }{
		{"198.18.0.2", "", "permanent", "PERMANENT"}, {"198.18.0.3", "stale", "permanent", "PERMANENT"}, {"2001:db8::3", "stale", "permanent", "PERMANENT"},
		{"198.18.0.4", "", "", "INCOMPLETE"}, {"198.18.0.6", "", "stale", "DELAY"}, {"198.18.0.5", "stale", "", "DELAY"}, {"2001:db8::5", "stale", "", "DELAY"},
	}
	set := func(addr, state string) {
		if state != "" {
			labtest.Run(t, n, "ip", "neigh", "replace", addr, "dev", "p", "lladdr", "02:00:00:00:00:01", "nud", state)
		}
	}
	for _, c := range cases {
		set(c.addr, c.seen)
	}
	var w *Watcher
	labtest.Check(t, n.Do(func() (err error) { w, err = Watch(slog.Default(), nil); return err }))
	defer w.conn.Close()
	for _, c := range cases {
		set(c.addr, c.then)
		err := n.Do(func() error { return w.Use(dataplane.NextHop{Ifindex: link.Index, Addr: netip.MustParseAddr(c.addr)}) })
		if entry := labtest.Run(t, n, "ip", "neigh", "show", c.addr); !strings.Contains(entry, c.want) {
			t.Errorf("%+v: %v, %s", c, err, entry)
		}
	}
}
