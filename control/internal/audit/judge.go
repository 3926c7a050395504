package audit

import (
	"errors"
	"reflect"
	"slices"

	"golang.org/x/sys/unix"
)

// Firewall follows the rules of nftables and iptables. One goroutine at a time may use it.
type Firewall struct {
	nftables ruleset
	legacy   []*legacyTable
	// judged means that a Judge has been made of these.
	judged bool
}

// Changed reads the rules, and reports whether they differ from those of the last Judge.
func (f *Firewall) Changed() (bool, error) {
	generation := f.nftables.generation
	legacy, err := readLegacy()
	err = errors.Join(err, f.nftables.refresh())
	if err != nil || generation != f.nftables.generation || !reflect.DeepEqual(legacy, f.legacy) {
		f.legacy, f.judged = legacy, false
	}
	return !f.judged, err
}

// Judge tells which established streams a firewall keeps with Linux. It never changes.
type Judge struct {
	entries []entry
	// Keeping names the rules that could keep any.
	Keeping []string
}

// Judge returns one for the rules as they were last read, and the streams between some ports.
func (f *Firewall) Judge(ports []Interface) (*Judge, error) {
	entries, err := f.nftables.entries()
	if err != nil {
		return nil, err
	}
	for _, table := range f.legacy {
		entries = append(entries, table.entries()...)
	}
	// With many ports, trying each pair would take too long.
	const most = 8
	if len(ports) > most {
		ports = []Interface{{}}
	}
	j := &Judge{entries: entries}
	for _, s := range []Stream{
		{Protocol: unix.IPPROTO_TCP}, {Protocol: unix.IPPROTO_UDP},
		{Protocol: unix.IPPROTO_TCP, Is6: true}, {Protocol: unix.IPPROTO_UDP, Is6: true},
	} {
		for pair := range len(ports) * len(ports) {
			s.In, s.Out = ports[pair/len(ports)], ports[pair%len(ports)]
			j.Keeping = append(j.Keeping, try(entries, s)...)
		}
	}
	slices.Sort(j.Keeping)
	j.Keeping, f.judged = slices.Compact(j.Keeping), true
	return j, nil
}

// Keeps reports whether a rule does more to a stream between the Judge's ports than accept or drop all of it, and count.
func (j *Judge) Keeps(s Stream) bool { return len(j.Keeping) > 0 && len(try(j.entries, s)) > 0 }
