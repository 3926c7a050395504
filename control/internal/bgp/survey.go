package bgp

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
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
		f.locked(func() {
			for _, problem := range v.Problems {
				if !slices.Contains(f.surveyed.Problems, problem) {
					f.log.Warn("BGP: " + problem)
				}
			}
			f.surveyed = v
		})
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

// Problems lists what stands wrong, each with its cure.
func (f *Follower) Problems() (problems []string) {
	add := func(format string, args ...any) { problems = append(problems, fmt.Sprintf(format, args...)) }
	problems = slices.Clone(*f.table.shortage.Load())
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.status.Connected && f.status.Error != "" {
		add("GoBGP at %s cannot be followed, so its routes may be out of date: %s", f.status.API, f.status.Error)
		return problems
	}
	for _, n := range f.surveyed.Neighbors {
		if n.Limited {
			add("%s passed its prefix limit and is held down: raise the limit, or run `carom bgp enable %[1]s` once it sends fewer", n.Name)
		}
	}
	if f.surveyed.Deferring {
		if awaited := f.surveyed.Awaited; len(awaited) > 0 {
			add("after the restart, our routes wait for %s, for at most bgp.stale_time: `carom bgp disable` ends the wait for one that is down",
				strings.Join(awaited[:min(len(awaited), 8)], ", "))
		}
	} else if _, withheld := f.announced(); len(withheld) > 0 && slices.ContainsFunc(f.surveyed.Neighbors, func(n Neighbor) bool { return n.Established }) {
		const shown = 8
		add("no neighbour has been sent %d of our prefixes (%s): they need a session of their family, and an export policy that accepts them",
			len(withheld), strings.Trim(fmt.Sprint(withheld[:min(len(withheld), shown)]), "[]"))
	}
	problems = append(problems, f.surveyed.Problems...)
	slices.Sort(problems)
	return problems
}
