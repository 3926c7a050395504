package rib_test

import (
	"net/netip"
	"testing"

	"carom/control/internal/rib"
	"carom/dataplane"
)

// Link 1 fails under a next hop. Whatever else covers that, the backup takes
// over, unless the next hop is one for blackholing.
func TestBackupTakesOver(t *testing.T) {
	discard := &rib.Path{Action: dataplane.Unreachable}
	for name, c := range map[string]struct {
		source rib.Source
		prefix string
		path   *rib.Path
		want   int // the link, or 0 for a discard
	}{
		"nothing":               {rib.Static, "10.0.0.0/8", discard, 2},
		"a default route":       {rib.Static, "0.0.0.0/0", byLink(3), 2},
		"another upstream":      {rib.BGP, "198.18.0.0/16", byLink(3), 2},
		"an announced prefix":   {rib.Announced, "198.18.0.0/16", discard, 2},
		"a static aggregate":    {rib.Static, "198.18.0.0/16", discard, 2},
		"a blackhole for it":    {rib.Static, "198.18.1.2/32", discard, 0},
		"another way by an IGP": {rib.OSPF, "198.18.0.0/16", byLink(3), 3},
	} {
		f, target := newFailover(t, 1), netip.MustParsePrefix("198.19.1.0/24")
		links := func(first bool) {
			f.SetLinks(map[int]rib.Link{1: {Running: first, Port: true}, 2: {Running: true, Port: true}, 3: {Running: true, Port: true}})
		}
		apply := func(source rib.Source, prefix netip.Prefix, p *rib.Path) {
			if err := f.Apply(source, rib.One(prefix, p)); err != nil {
				t.Fatal(err)
			}
		}
		link := func() int {
			if best, _ := f.Best(target); len(best.NextHops) > 0 {
				return best.NextHops[0].Ifindex
			}
			return 0
		}
		links(true)
		primary := rib.NextHop{Addr: byLink(1).NextHops[0].Addr, Adjacent: true}
		apply(rib.Connected, netip.MustParsePrefix("198.18.1.0/24"), &rib.Path{NextHops: []rib.NextHop{{Ifindex: 1}}, Metric: 7})
		apply(rib.BGP, target, &rib.Path{NextHops: []rib.NextHop{primary}, Backups: append([]rib.NextHop{{Ifindex: 9}}, byLink(2).NextHops...)})
		if reach := f.Reach(primary); link() != 1 || reach != (rib.Reach{Reachable: true, Metric: 7, Ifindex: 1}) {
			t.Errorf("%s: link %d at first, %+v", name, link(), reach)
		}
		apply(c.source, netip.MustParsePrefix(c.prefix), c.path)
		version := f.Version()
		if links(false); link() != c.want || f.Reach(primary).Reachable != (c.want != 2) || f.Version() == version {
			t.Errorf("under %s: link %d, want %d; %+v", name, link(), c.want, f.Reach(primary))
		}
	}
}
