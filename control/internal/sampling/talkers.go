package sampling

import (
	"cmp"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"carom/internal/api"
)

// The talkers are worked out from the last samples. Those lie in a ring, so a flood from any number of sources takes the same memory.

const (
	window     = 10 * time.Second
	maxSighted = 1 << 15
)

// sighted is what the talkers need of a sample.
type sighted struct {
	at time.Time
	flow
	from, to       netip.Prefix
	in             int
	packets, bytes float64
	dropped        bool
}

type talkers struct {
	ring []sighted
	// next is where the ring's oldest entry is, once it is full.
	next int
	// since is when every port began to be sampled.
	since time.Time
}

func (t *talkers) add(r *record, now time.Time) {
	s := sighted{now, r.flow, r.from.prefix, r.to.prefix, r.In, r.Weight, r.Weight * float64(r.Length), r.Drop != ""}
	if len(t.ring) < maxSighted {
		t.ring = append(t.ring, s)
		return
	}
	t.ring[t.next], t.next = s, (t.next+1)%maxSighted
}

// grouping returns the talker that a sample counts for, and that talker's other end.
type grouping func(s *sighted, nameOf func(ifindex int) string) (talker, other string)

var groupings = map[string]grouping{
	"source": func(s *sighted, _ func(int) string) (string, string) {
		return s.source.String(), s.destination.String()
	},
	"destination": func(s *sighted, _ func(int) string) (string, string) {
		return s.destination.String(), s.source.String()
	},
	"prefix": func(s *sighted, _ func(int) string) (string, string) {
		return prefixText(s.from), prefixText(s.to)
	},
	"port": func(s *sighted, nameOf func(int) string) (string, string) {
		return nameOf(s.in) + " " + s.service(), s.destination.String()
	},
	"interface": func(s *sighted, nameOf func(int) string) (string, string) {
		return nameOf(s.in), s.destination.String()
	},
	"mac": func(s *sighted, nameOf func(int) string) (string, string) {
		return net.HardwareAddr(s.sourceMAC[:]).String() + " " + nameOf(s.in), s.destination.String()
	},
}

func prefixText(p netip.Prefix) string {
	if !p.IsValid() {
		return "no route"
	}
	return p.String()
}

var protocolNames = map[uint8]string{
	unix.IPPROTO_TCP: "tcp", unix.IPPROTO_UDP: "udp", unix.IPPROTO_SCTP: "sctp", unix.IPPROTO_ICMP: "icmp", unix.IPPROTO_ICMPV6: "icmpv6",
}

// service names the protocol, with the destination port if it has ports.
func (f *flow) service() string {
	name := cmp.Or(protocolNames[f.protocol], "protocol "+strconv.Itoa(int(f.protocol)))
	if f.protocol == unix.IPPROTO_TCP || f.protocol == unix.IPPROTO_UDP || f.protocol == unix.IPPROTO_SCTP {
		return name + "/" + strconv.Itoa(int(f.destinationPort))
	}
	return name
}

// recent returns a copy of the samples in the window, and how long a time they cover.
func (t *talkers) recent(now time.Time) ([]sighted, time.Duration) {
	start := now.Add(-window)
	if t.since.After(start) {
		start = t.since
	}
	// The ring's oldest samples may be only part of those that were read together.
	if len(t.ring) == maxSighted && t.ring[t.next].at.After(start) {
		start = t.ring[t.next].at
	}
	return slices.DeleteFunc(slices.Clone(t.ring), func(s sighted) bool { return !s.at.After(start) }), now.Sub(start)
}

// rank returns the largest talkers by their bits a second.
func rank(all []sighted, span time.Duration, by string, limit int, nameOf func(int) string) api.Talkers {
	type tally struct {
		api.Talker
		others map[string]float64
	}
	seconds, tallies := max(span.Seconds(), 0.001), map[string]*tally{}
	answer := api.Talkers{By: by, Seconds: seconds, Samples: len(all), Talkers: []api.Talker{}}
	for i := range all {
		s := &all[i]
		name, other := groupings[by](s, nameOf)
		if tallies[name] == nil {
			tallies[name] = &tally{api.Talker{Name: name}, map[string]float64{}}
		}
		t := tallies[name]
		t.Samples++
		t.PacketsPerSecond += s.packets / seconds
		t.BitsPerSecond += 8 * s.bytes / seconds
		t.others[other] += s.bytes
		if s.dropped {
			t.DroppedPerSecond += s.packets / seconds
		}
		answer.PacketsPerSecond += s.packets / seconds
		answer.BitsPerSecond += 8 * s.bytes / seconds
	}
	ranked := slices.SortedFunc(maps.Values(tallies), func(a, b *tally) int {
		return cmp.Or(cmp.Compare(b.BitsPerSecond, a.BitsPerSecond), cmp.Compare(a.Name, b.Name))
	})
	for _, t := range ranked[:min(len(ranked), limit)] {
		t.Other = slices.MaxFunc(slices.Sorted(maps.Keys(t.others)), func(a, b string) int { return cmp.Compare(t.others[a], t.others[b]) })
		t.Others = len(t.others)
		answer.Talkers = append(answer.Talkers, t.Talker)
	}
	return answer
}

func checkGrouping(by string) error {
	if groupings[by] == nil {
		return fmt.Errorf("talkers cannot be grouped by %q: use one of %v", by, api.TalkerGroupings)
	}
	return nil
}
