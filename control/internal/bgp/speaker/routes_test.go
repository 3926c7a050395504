package speaker

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/rib"
	"carom/internal/lab/labtest"
)

const net1, net2, net3 = "10.0.1.0/24", "10.0.2.0/24", "10.0.3.0/24"

func withRaw(t *testing.T, attrs wire.Attrs, more string) wire.Attrs {
	var raw []byte
	for a := range attrs.All() {
		raw = a.Append(raw)
	}
	parsed, err := wire.ParseAttrs(append(raw, more...))
	labtest.Check(t, err)
	return parsed.WithNextHop(attrs.NextHop())
}

func TestWhatANeighbourIsSent(t *testing.T) {
	same := func(a wire.Attrs) wire.Attrs { return a }
	path := func(numbers ...uint32) func(wire.Attrs) wire.Attrs {
		return func(a wire.Attrs) wire.Attrs { return a.WithASPath(wire.ASPath("").Prepend(wire.Sequence, numbers...)) }
	}
	community := func(c uint32) func(wire.Attrs) wire.Attrs {
		return func(a wire.Attrs) wire.Attrs { return a.WithCommunity(c) }
	}
	otc := func(a wire.Attrs) wire.Attrs { return a.WithNumber(wire.OnlyToCustomer, 7) }
	for name, c := range map[string]struct {
		from, to Session
		export   Policy
		edit     func(wire.Attrs) wire.Attrs
		want     string
	}{
		"eBGP": {edit: same, want: "[64500 2] via 127.0.0.1"},
		"LOCAL_PREF and MED stay inside an AS": {
			edit: func(a wire.Attrs) wire.Attrs { return a.WithNumber(wire.MED, 5).WithNumber(wire.LocalPref, 500) },
			to:   Session{PeerAS: ourAS}, want: "[2] via 198.18.0.2 med 5 pref 100",
		},
		"only transitive unknown attributes go on": {
			edit: func(a wire.Attrs) wire.Attrs { return withRaw(t, a, "\xc0\x28\x02\x05\x00\x80\x63\x01\x07") },
			want: "[64500 2] via 127.0.0.1 40:0500",
		},
		"no-export":              {edit: community(wire.NoExport)},
		"no-export, inside":      {edit: community(wire.NoExport), to: Session{PeerAS: ourAS}, want: "[2] via 198.18.0.2 pref 100 8:ffffff01"},
		"no-advertise":           {edit: community(wire.NoAdvertise), to: Session{PeerAS: ourAS}},
		"no-export, by a policy": {edit: same, export: editing(community(wire.NoExport)), want: "[64500 2] via 127.0.0.1 8:ffffff01"},
		"graceful shutdown":      {edit: community(wire.GracefulShutdown), to: Session{PeerAS: ourAS}, want: "[2] via 198.18.0.2 pref 0 8:ffff0000"},
		"long-lived stale":       {edit: community(wire.LongLivedStale)},
		"its own AS":             {edit: path(2, 3)},
		"its AS replaced":        {edit: path(2, 3), to: Session{ReplacePeerAS: true}, want: "[64500 2 64500] via 127.0.0.1"},
		"our AS":                 {edit: path(2, ourAS)},
		"our AS allowed":         {edit: path(2, ourAS), from: Session{AllowOwnAS: 1}, want: "[64500 2 64500] via 127.0.0.1"},
		"private removed":        {edit: path(2, 65000, 9), to: Session{PrivateAS: RemovePrivate}, want: "[64500 2 9] via 127.0.0.1"},
		"private replaced":       {edit: path(2, 4200000000), to: Session{PrivateAS: ReplacePrivate}, want: "[64500 2 64500] via 127.0.0.1"},
		"a local AS":             {edit: same, to: Session{LocalAS: 77}, want: "[77 2] via 127.0.0.1"},
		"our own cluster": {
			edit: func(a wire.Attrs) wire.Attrs { return a.WithList(wire.ClusterList, []uint32{1, number(ourID)}) },
			from: Session{PeerAS: ourAS, Client: true},
		},
		"our own originator": {
			edit: func(a wire.Attrs) wire.Attrs { return a.WithNumber(wire.OriginatorID, number(ourID)) }, from: Session{PeerAS: ourAS},
		},
		"our address as the next hop": {edit: func(a wire.Attrs) wire.Attrs { return a.WithNextHop(loopback) }},
		"from provider to customer":   {edit: same, from: Session{Role: wire.Customer}, to: Session{Role: wire.Provider}, want: "[64500 2] via 127.0.0.1 otc 2"},
		"from provider to provider":   {edit: same, from: Session{Role: wire.Customer}, to: Session{Role: wire.Customer}},
		"from customer to peer":       {edit: same, from: Session{Role: wire.Provider}, to: Session{Role: wire.LateralPeer}, want: "[64500 2] via 127.0.0.1 otc 64500"},
		"a customer's leak":           {edit: otc, from: Session{Role: wire.Provider}},
		"a peer's leak":               {edit: otc, from: Session{Role: wire.LateralPeer}},
	} {
		t.Run(name, func(t *testing.T) {
			neighbor := func(n int, s Session) Neighbor {
				plain := passive(n, uint32(n))
				if s.Passive, s.Families = true, plain.Families; s.PeerAS == 0 {
					s.PeerAS = plain.PeerAS
				}
				return Neighbor{Address: plain.Address, Session: s, Export: c.export}
			}
			first, second := neighbor(2, c.from), neighbor(3, c.to)
			s := start(t, Options{}, first, second)
			from, to := s.peer(2, first.PeerAS), s.peer(3, second.PeerAS)
			from.announce(c.edit(from.attrs()), net1)
			s.quiet(from, to)
			to.gets(net1, c.want)
		})
	}
}

func TestConfederation(t *testing.T) {
	s := start(t, Options{})
	s.change(func(c *Config) {
		c.Confederation, c.Members = 100, []uint32{64501, 64502}
		c.Neighbors = []Neighbor{passive(2, 64501), passive(3, 64502), passive(4, 4)}
	})
	member, other, outside := s.peer(2, 64501), s.peer(3, 64502), s.peer(4, 4)
	inside := member.attrs().WithASPath(wire.ASPath("").Prepend(wire.Sequence, 9).Prepend(wire.ConfedSequence, 64501))
	member.announce(inside.WithNumber(wire.LocalPref, 200), net1)
	member.announce(inside.WithCommunity(wire.NoExport), net2)
	member.announce(member.attrs(), net3) // it lacks its confederation segment
	outside.announce(outside.attrs(100), net3)
	s.quiet(member, other, outside)
	other.gets(net1, "[(64500 64501) 9] via 127.0.0.1 pref 200")
	other.gets(net2, "[(64500 64501) 9] via 127.0.0.1 pref 100 8:ffffff01")
	other.gets(net3, "")
	outside.gets(net1, "[100 9] via 127.0.0.1")
	outside.gets(net2, "")
	if got := []uint32{outside.has().theirs.AS, member.has().theirs.AS}; !slices.Equal(got, []uint32{100, ourAS}) {
		t.Errorf("we said that we are %v", got)
	}
}

func TestBackupsAndMultipath(t *testing.T) {
	s := start(t, Options{}, passive(2, 2), passive(3, 3), passive(4, 4), passive(5, 5))
	for n, link := range map[int]int{2: 1, 3: 1, 4: 1, 5: 2} {
		s.igp.set(hopOf(n), rib.Reach{Reachable: true, Ifindex: link})
		m := s.peer(n, uint32(n))
		m.announce(m.attrs(make9(max(n-3, 0))...), net1)
	}
	s.forwards(net1, "[198.18.0.2] [198.18.0.3 198.18.0.5]")
	s.change(func(c *Config) { c.Multipath = true })
	s.forwards(net1, "[198.18.0.2 198.18.0.3] [198.18.0.4 198.18.0.5]")
	s.igp.set(hopOf(2), rib.Reach{Reachable: true, Ifindex: 1, Metric: 5})
	s.forwards(net1, "[198.18.0.3] [198.18.0.2 198.18.0.5]")
	s.igp.set(hopOf(3), rib.Reach{})
	s.forwards(net1, "[198.18.0.2] [198.18.0.4 198.18.0.5]")
	got := s.explained(net1)
	want := []string{"it has a shorter AS path", "the best path has a shorter AS path", "the best path has a shorter AS path", "its next hop 198.18.0.3 is unreachable"}
	if !slices.Equal(got, want) {
		t.Errorf("the reasons are %q", got)
	}
}

func make9(n int) []uint32 { return slices.Repeat([]uint32{9}, n) }

func (s *subject) explained(p string) (reasons []string) {
	all, err := s.Paths(Query{View: All, Exact: nlris(p), Explain: true})
	labtest.Check(s.t, err)
	for paths := range all {
		for _, path := range paths {
			reasons = append(reasons, path.Reason)
		}
	}
	return reasons
}

func TestPolicyRunsOnceForASetAndAChangeSendsOnlyTheDifference(t *testing.T) {
	const prefixes = 900
	in, out := editing(func(a wire.Attrs) wire.Attrs { return a.WithCommunity(1) }), editing(func(a wire.Attrs) wire.Attrs { return a })
	s := start(t, Options{}, passive(2, 2, func(n *Neighbor) { n.Import = in }), passive(3, 3, func(n *Neighbor) { n.Export = out }))
	from, to := s.peer(2, 2), s.peer(3, 3)
	from.announceAll(wire.IPv4, from.attrs(), many(prefixes))
	s.quiet(from, to)
	s.locked(func() {
		if in.calls != 1 || out.calls != 1 || to.has().updates != 1 {
			t.Errorf("%d import and %d export calls made %d UPDATEs, want one of each", in.calls, out.calls, to.has().updates)
		}
	})
	s.change(func(c *Config) {
		c.Neighbors[1].Export = rejecting(func(p netip.Prefix) bool { return p == nth(7).Prefix })
	})
	s.quiet(from, to)
	if got := to.has(); got.announced != prefixes || len(to.table()) != prefixes-1 {
		t.Errorf("it was sent %d announcements, and has %d routes", got.announced, len(to.table()))
	}
	to.send(wire.AppendRefresh(nil, wire.IPv4))
	soon(t, "the count of announcements after a refresh", 2*prefixes-1, func() int { return to.has().announced })
}

// Neither configuration lets the routes through, but the old import policy with the new export policy would.
func TestAReloadLeaksNothingOnTheWay(t *testing.T) {
	s := start(t, Options{}, passive(2, 2), passive(3, 3, func(n *Neighbor) { n.Export = &rule{} }))
	from, to := s.peer(2, 2), s.peer(3, 3)
	from.announceAll(wire.IPv4, from.attrs(), many(50000))
	s.quiet(from, to)
	s.change(func(c *Config) { c.Neighbors[0].Import, c.Neighbors[1].Export = &rule{}, nil })
	s.quiet(from, to)
	if got := to.has().announced; got > 0 {
		t.Errorf("%d routes leaked", got)
	}
}

func TestRevalidationTouchesOnlyTheRoutesOfChangedROAs(t *testing.T) {
	var revoked atomic.Bool
	policy := rejecting(func(netip.Prefix) bool { return revoked.Load() })
	policy.rpki = true
	s := start(t, Options{}, passive(2, 2, func(n *Neighbor) { n.Import = policy }), passive(3, 3), passive(4, 4, func(n *Neighbor) { n.Export = policy }))
	checked, plain, to := s.peer(2, 2), s.peer(3, 3), s.peer(4, 4)
	checked.announce(checked.attrs(), net1, net2)
	plain.announce(plain.attrs(), net3)
	s.quiet(checked, plain, to)
	revoked.Store(true)
	s.Revalidate([]netip.Prefix{prefix("10.0.2.0/23")})
	s.forwards(net2, "")
	to.gets(net3, "")
	s.forwards(net1, "[198.18.0.2] []")
	if got := s.explained(net2); !slices.Equal(got, []string{"the test's rule"}) {
		t.Errorf("the reasons are %q", got)
	}
}

func TestASlowReaderGetsOnlyTheLastState(t *testing.T) {
	const prefixes, rounds = 20000, 40
	s := start(t, Options{}, passive(2, 2), passive(3, 3))
	from, slow := s.peer(2, 2), s.peer(3, 3)
	s.locked(func() { labtest.Check(t, s.neighbors[host(3).String()].established.SetWriteBuffer(4096)) })
	slow.reading.Lock()
	for round := range uint32(rounds) {
		from.announceAll(wire.IPv4, from.attrs(100+round), many(prefixes))
		s.quiet(from)
	}
	slow.reading.Unlock()
	s.quiet(slow)
	slow.gets(net1, fmt.Sprintf("[64500 2 %d] via 127.0.0.1", 99+rounds))
	if got := slow.has().announced; got > prefixes*rounds/4 {
		t.Errorf("it was sent %d announcements for %d prefixes", got, prefixes)
	}
}

func TestARouteThatFitsInNoMessageIsWithdrawn(t *testing.T) {
	extended := func(o *wire.Open) { o.Extended = true }
	s := start(t, Options{}, passive(2, 2), passive(3, 3), passive(4, 4))
	from, small, large := s.peer(2, 2, extended), s.peer(3, 3), s.peer(4, 4, extended)
	from.announce(from.attrs(), net1)
	small.gets(net1, "[64500 2] via 127.0.0.1")
	from.announce(from.attrs().WithList(wire.Communities, make9(5000)), net1)
	from.announce(from.attrs().WithNextHop(addr("2001:db8::2")), net2)
	s.quiet(from, small, large)
	small.gets(net1, "")
	large.gets(net2, "[64500 2] via 127.0.0.1")
	if got := large.table()[nlris(net1)[0]].List(wire.Communities); len(got) != 5000 || s.statusOf(3).Unsendable != 1 {
		t.Errorf("%d communities came through, and %d routes count as unsendable", len(got), s.statusOf(3).Unsendable)
	}
}

func TestLocalPathsAndOwnDefault(t *testing.T) {
	s := start(t, Options{}, passive(2, 2), passive(3, ourAS), passive(4, 4, func(n *Neighbor) { n.Export, n.SendDefault[wire.IPv4] = &rule{}, true }))
	external, internal, customer := s.peer(2, 2), s.peer(3, ourAS), s.peer(4, 4)
	ours := LocalPath{NLRI: nlris(net1)[0], Exempt: true}
	added := LocalPath{NLRI: nlris(net2)[0], Attrs: wire.Attrs("").WithNextHop(hopOf(9)).WithNumber(wire.MED, 4)}
	labtest.Check(t, s.Add([]LocalPath{ours, added}))
	external.announce(external.attrs(), net1, "0.0.0.0/0")
	s.quiet(external, internal, customer)
	external.gets(net1, "[64500] via 127.0.0.1")
	internal.gets(net1, "[] via 127.0.0.1 pref 100")
	external.gets(net2, "[64500] via 198.18.0.9 med 4")
	customer.gets("0.0.0.0/0", "[64500] via 127.0.0.1")
	s.forwards("0.0.0.0/0", "[198.18.0.2] []")
	s.forwards(net2, "[198.18.0.9] []")
	s.forwards(net1, "")
	if err := s.Add([]LocalPath{{NLRI: nlris(net3)[0]}, {Family: wire.IPv6, NLRI: nlris(net3)[0]}}); err == nil || s.explained(net3) != nil {
		t.Errorf("a list with a prefix of the wrong family gave %v", err)
	}
	s.change(func(c *Config) { c.Local, c.Neighbors[2].SendDefault[wire.IPv4] = &rule{}, false })
	external.gets(net2, "")
	customer.gets("0.0.0.0/0", "")
	s.DeleteAll(wire.IPv4)
	if s.Delete([]LocalPath{ours, added}) != 1 {
		t.Error("DeleteAll should leave exactly the exempt path")
	}
	s.forwards(net1, "[198.18.0.2] []")
}

func TestDrainWithdrawsNothing(t *testing.T) {
	s := start(t, Options{}, passive(2, 2), passive(3, ourAS), passive(4, 4))
	upstream, internal, customer := s.peer(2, 2), s.peer(3, ourAS), s.peer(4, 4)
	upstream.announce(upstream.attrs(), net1)
	s.Drain(true)
	internal.gets(net1, "[2] via 198.18.0.2 pref 0 8:ffff0000")
	customer.gets(net1, "[64500 2] via 127.0.0.1 8:ffff0000")
	s.Drain(false)
	internal.gets(net1, "[2] via 198.18.0.2 pref 100")
	customer.gets(net1, "[64500 2] via 127.0.0.1")
	if got := s.statusOf(4).Sent.WithdrawnPrefixes; got > 0 {
		t.Errorf("%d prefixes were withdrawn", got)
	}
}

func TestAFlowGoesOnOnlyWhenItIsValidAndWellFormed(t *testing.T) {
	s := start(t, Options{}, passive(2, 2), passive(3, 3))
	s.ValidateFlows(true)
	from, to := s.peer(2, 2), s.peer(3, 3)
	long := wire.NLRI{Flow: "\x01\x08\x0a\x05" + strings.Repeat("\x11\x03\xe8", 90) + "\x81\x50"}
	from.announceAll(wire.Flow4, from.attrs(), []wire.NLRI{long, {Flow: "\x01\x08\x0b\x63\x81\x01"}})
	judge := func(valid bool, want int) {
		t.Helper()
		s.quiet(from)
		all, err := s.Paths(Query{Family: wire.Flow4})
		labtest.Check(t, err)
		for paths := range all {
			paths[0].Unusable = !valid
			s.Validated(paths)
		}
		s.quiet(to)
		if got := to.table(); len(got) != want || want > 0 && got[long] == "" {
			t.Fatalf("the neighbour has %v, want %d rules", got, want)
		}
	}
	judge(false, 0)
	judge(true, 1)
	judge(false, 0)
	s.change(func(c *Config) { c.Neighbors = nil })
	s.checkEmpty()
}

func TestWatchers(t *testing.T) {
	s := start(t, Options{}, passive(2, 2, func(n *Neighbor) { n.Import = rejecting(func(p netip.Prefix) bool { return p == prefix(net3) }) }))
	from := s.peer(2, 2)
	from.announce(from.attrs(), net1)
	s.quiet(from)
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	w, late := s.Watch(Interest{Best: true, Received: true, Accepted: true, Sessions: true, Initial: true}), s.Watch(Interest{Best: true})
	expect := func(w *Watcher, want ...string) {
		t.Helper()
		var got []string
		for len(got) < len(want) {
			events, err := w.Next(ctx)
			labtest.Check(t, err)
			for _, e := range events {
				name := [...]string{"best", "received", "accepted", "update", "session", "end", "done"}[e.Kind]
				for _, p := range e.Paths {
					got = append(got, fmt.Sprint(name, " ", p.NLRI.Prefix, " ", !p.Withdrawn))
				}
				if e.Paths == nil {
					got = append(got, name)
				}
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("the events are %q, want %q", got, want)
		}
	}
	expect(w, "session", "received "+net1+" true", "accepted "+net1+" true", "best "+net1+" true", "done")
	from.announce(from.attrs(), net3)
	from.withdraw(net1)
	s.quiet(from)
	expect(w, "best "+net1+" false", "received "+net3+" true", "received "+net1+" false", "accepted "+net1+" false")
	expect(late, "best "+net1+" false")

	for range 5 {
		from.announceAll(wire.IPv4, from.attrs(), many(80000))
	}
	s.quiet(from)
	if _, err := w.Next(ctx); !errors.Is(err, ErrOverflow) {
		t.Errorf("a watcher that did not read ends with %v", err)
	}
	late.Close()
	s.change(func(c *Config) { c.Neighbors = nil })
	s.checkEmpty()
}

func TestOnlyASolePathFromTheMeshIsUnanimous(t *testing.T) {
	s := start(t, Options{}, passive(2, ourAS), passive(3, ourAS))
	unanimous := func() bool {
		s.forwardedMu.Lock()
		defer s.forwardedMu.Unlock()
		route := s.forwarded[netip.MustParsePrefix(net1)]
		return route != nil && route.Unanimous
	}
	first, second := s.peer(2, ourAS), s.peer(3, ourAS)
	first.announce(first.attrs(9), net1)
	soon(t, "with one path", true, unanimous)
	second.announce(second.attrs(8, 9), net1)
	soon(t, "with a second exit", false, unanimous)
	second.withdraw(net1)
	soon(t, "without it again", true, unanimous)
	first.announce(first.attrs(9).WithNumber(wire.OriginatorID, 77), net1)
	soon(t, "once it is reflected", false, unanimous)
}
