package bgp

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"carom/control/internal/bgp/rpki"
	"carom/control/internal/problem"
)

// survey keeps f.surveyed current, so that nobody who asks waits for a busy speaker.
func (f *Follower) survey(ctx context.Context) {
	for again := time.Duration(0); pause(ctx, again); {
		var wanted []netip.Prefix
		f.locked(func() { wanted = f.wanted })
		v, err := f.speaker.Survey(ctx, wanted)
		if again = v.Again; err != nil {
			f.log.Debug("cannot ask GoBGP what it has sent", "error", err)
			continue
		}
		for _, prefix := range v.Absent {
			f.doubt(prefix)
		}
		f.locked(func() { f.surveyed = v })
	}
}

// announced divides our prefixes into those that some neighbour was sent, and the rest.
func (f *Follower) announced() (sent, withheld []netip.Prefix) {
	sent, withheld = []netip.Prefix{}, []netip.Prefix{}
	for _, prefix := range slices.Compact(slices.SortedFunc(slices.Values(f.wanted), netip.Prefix.Compare)) {
		if f.surveyed.Sent[prefix] {
			sent = append(sent, prefix)
		} else {
			withheld = append(withheld, prefix)
		}
	}
	return sent, withheld
}

// External returns the addresses of the eBGP neighbours.
func (f *Follower) External() (addrs []netip.Addr) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, n := range f.surveyed.Neighbors {
		if addr, err := netip.ParseAddr(n.Name); err == nil && n.External {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Unreachable returns the next hops of neighbours' paths that no route leads to, as far as the speaker tells them.
func (f *Follower) Unreachable() []netip.Addr {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.surveyed.Unreachable
}

// Caches describes GoBGP's RPKI caches. None counts as connected while GoBGP cannot be asked.
func (f *Follower) Caches() []rpki.Status {
	f.mu.Lock()
	defer f.mu.Unlock()
	caches := slices.Clone(f.surveyed.Caches)
	for i := range caches {
		caches[i].Connected = caches[i].Connected && f.status.Connected
	}
	return caches
}

// Problems lists what stands wrong, each with its cure.
func (f *Follower) Problems() (problems []problem.Problem) {
	add := func(kind problem.Kind, subject, format string, args ...any) {
		problems = append(problems, kind.Of(subject, format, args...))
	}
	problems = slices.Clone(*f.table.shortage.Load())
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.status.Connected && f.status.Error != "" {
		add(problem.BGPSpeakerLost, "", "GoBGP at %s cannot be followed, so its routes may be out of date: %s; "+
			"Carom tries again by itself, so see that GoBGP runs and listens there", f.status.API, f.status.Error)
		return problems
	}
	for _, n := range f.surveyed.Neighbors {
		if n.Limited {
			add(problem.BGPPrefixLimit, n.Name,
				"%s passed its prefix limit and is held down: raise the limit, "+
					"or run `carom bgp enable %[1]s` once it sends fewer", n.Name)
		}
	}
	if f.surveyed.Deferring {
		if awaited := f.surveyed.Awaited; len(awaited) > 0 {
			add(problem.BGPRestartWaits, "",
				"after the restart, our routes wait for %s, for at most bgp.stale_time: "+
					"`carom bgp disable` ends the wait for one that is down",
				strings.Join(awaited[:min(len(awaited), 8)], ", "))
		}
	} else if _, withheld := f.announced(); len(withheld) > 0 &&
		slices.ContainsFunc(f.surveyed.Neighbors, func(n Neighbor) bool { return n.Established }) {
		const shown = 8
		add(problem.BGPWithheld, "",
			"no neighbour has been sent %d of our prefixes (%s): they need a session of their family, "+
				"and an export policy that accepts them",
			len(withheld), strings.Trim(fmt.Sprint(withheld[:min(len(withheld), shown)]), "[]"))
	}
	problems = append(problems, f.surveyed.Problems...)
	// GoBGP does not tell a first attempt to connect from one that has failed.
	problems = append(problems, f.patience.Lasting(rpki.Problems(f.surveyed.Caches))...)
	problem.Sort(problems)
	return problems
}
