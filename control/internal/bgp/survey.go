package bgp

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// survey is how a speaker stands.
type survey struct {
	neighbors []neighbor
	// sent tells, of each of our prefixes that was asked about, whether some
	// neighbour has it. absent are those that the speaker itself lacks.
	sent     map[netip.Prefix]bool
	absent   []netip.Prefix
	problems []string
	// again is when to ask next.
	again time.Duration
}

type neighbor struct {
	name                  string
	external, established bool
	limited               bool // held down by its prefix limit
	multihop              bool
	source                string // our address, if it is configured
}

// survey keeps f.surveyed current, so that nobody who asks waits for a busy speaker.
func (f *Follower) survey(ctx context.Context) {
	for again := time.Duration(0); pause(ctx, again); {
		var wanted []netip.Prefix
		f.locked(func() { wanted = f.wanted })
		v, err := f.speaker.survey(ctx, wanted)
		if again = v.again; err != nil {
			f.log.Debug("cannot ask GoBGP what it has sent", "error", err)
			continue
		}
		for _, prefix := range v.absent {
			f.doubt(prefix)
		}
		f.locked(func() {
			for _, problem := range v.problems {
				if !slices.Contains(f.surveyed.problems, problem) {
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
		if f.surveyed.sent[prefix] {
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
	for _, n := range f.surveyed.neighbors {
		if addr, err := netip.ParseAddr(n.name); err == nil && n.external {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// Problems lists what stands wrong, each with its cure.
func (f *Follower) Problems() (problems []string) {
	add := func(format string, args ...any) { problems = append(problems, fmt.Sprintf(format, args...)) }
	if over := f.table.overLimit.Load(); over > 0 {
		add("%d prefixes are over the limit, and not forwarded: raise bgp.max_prefixes or dataplane.max_prefixes", over)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if !f.status.Connected && f.status.Error != "" {
		add("GoBGP at %s cannot be followed, so its routes may be out of date: %s", f.status.API, f.status.Error)
		return problems
	}
	for _, n := range f.surveyed.neighbors {
		if n.limited {
			add("%s passed its prefix limit and is held down: reload once it sends fewer, or the limit is raised", n.name)
		}
	}
	if _, withheld := f.announced(); len(withheld) > 0 && slices.ContainsFunc(f.surveyed.neighbors, func(n neighbor) bool { return n.established }) {
		const shown = 8
		add("no neighbour has been sent %d of our prefixes (%s): they need a session of their family, and an export policy that accepts them",
			len(withheld), strings.Trim(fmt.Sprint(withheld[:min(len(withheld), shown)]), "[]"))
	}
	problems = append(problems, f.surveyed.problems...)
	slices.Sort(problems)
	return problems
}
