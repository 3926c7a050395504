package bgp

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/osrg/gobgp/v3/pkg/log"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"carom/control/internal/bgp/native"
)

// selection is the prefix that GoBGP is changing. It is opened just before the
// change, and settled when GoBGP turns to another or has finished its event.
type selection struct {
	prefix netip.Prefix
	// before is the best path that it had, and known whether it had any.
	before *native.Path
	known  bool
	// direct is set while the changes are our own, and need no listening for.
	direct bool

	candidates []candidate
}

// tableLog hears of withdrawals, which pass no policy. GoBGP has no other hook
// that sees those of paths that are not the best.
type tableLog struct {
	*native.Logger
	e *Embedded
}

func (t tableLog) GetLevel() log.LogLevel {
	if t.e.best.direct {
		return log.InfoLevel
	}
	return log.DebugLevel
}

func (t tableLog) Debug(msg string, fields log.Fields) {
	if msg == "Removing withdrawals" {
		text, _ := fields["Key"].(string)
		prefix, _ := netip.ParsePrefix(text)
		t.e.touch(prefix)
	}
}

// Warn drops the line that GoBGP has for each filtered path.
func (t tableLog) Warn(msg string, fields log.Fields) {
	if !strings.HasPrefix(msg, "No matching path") {
		t.Logger.Warn(msg, fields)
	}
}

func (e *Embedded) watchWithdrawals() {
	for _, family := range [...]wire.RouteFamily{unicast[0], unicast[1], flowFamilies[0], flowFamilies[1]} {
		if t := e.in.GlobalRib.Tables[family]; t != nil {
			if _, done := t.Logger.(tableLog); !done {
				t.Logger = tableLog{e.log, e}
			}
		}
	}
}

func (e *Embedded) pathsTo(prefix netip.Prefix) []*native.Path {
	t := e.in.GlobalRib.Tables[unicast[familyOf(prefix)]]
	if t == nil {
		return nil
	}
	var key [17]byte
	*(*[16]byte)(key[:]), key[16] = prefix.Addr().As16(), byte(prefix.Bits())
	if d := t.Destinations[string(key[16-prefix.Addr().BitLen()/8:])]; d != nil {
		return d.KnownPathList
	}
	return nil
}

func (e *Embedded) eachDestination(visit func(netip.Prefix, *native.Destination)) {
	for _, family := range unicast {
		if t := e.in.GlobalRib.Tables[family]; t != nil {
			for _, d := range t.Destinations {
				visit(prefixOf(d.NLRI), d)
			}
		}
	}
}

func bestOf(paths []*native.Path) *native.Path {
	if len(paths) == 0 || paths[0].IsNexthopInvalid {
		return nil
	}
	return paths[0]
}

func (e *Embedded) count(paths []*native.Path, change int) {
	for _, p := range paths {
		if s := e.sessions[native.Source(p)]; s != nil {
			s.accepted += change
		}
	}
}

// touch opens a prefix, unless it is open. One that is not valid stands for another family's route.
func (e *Embedded) touch(prefix netip.Prefix) {
	if !prefix.IsValid() && e.feed != nil {
		e.feed.FlowsChanged()
	}
	if prefix == e.best.prefix || !prefix.IsValid() {
		return
	}
	if e.settle(); e.dumped {
		e.collect() // what GoBGP has queued must go before what this change sends
	}
	paths := e.pathsTo(prefix)
	e.count(paths, -1)
	e.best.prefix, e.best.before, e.best.known = prefix, bestOf(paths), len(paths) > 0
}

// settle acts on the change to the open prefix, if there is one.
func (e *Embedded) settle() {
	prefix := e.best.prefix
	if !prefix.IsValid() {
		return
	}
	e.best.prefix = netip.Prefix{}
	if paths := e.pathsTo(prefix); len(paths) > 0 || e.best.known {
		e.count(paths, 1)
		e.decide(prefix, paths, true)
		e.advertise(prefix, paths, bestOf(paths) != e.best.before)
	}
}

var thisRouter origin

func (e *Embedded) candidates(prefix netip.Prefix, paths []*native.Path, complain bool) []candidate {
	all := e.best.candidates[:0]
	for _, p := range paths {
		from := &thisRouter
		if s := e.sessions[native.Source(p)]; s != nil {
			from = &s.origin
		}
		it, err := e.chooser.candidate(from, attributesOf(p), len(paths) > 1)
		if all = append(all, it); err != nil && complain && e.feed != nil {
			e.feed.Reject(fmt.Errorf("%s from %s: %w", prefix, from.address, err))
		}
	}
	e.best.candidates = all
	return all
}

// decide takes paths in GoBGP's order, moves the best to the front, where GoBGP
// will look for it, and has the prefix forwarded.
func (e *Embedded) decide(prefix netip.Prefix, paths []*native.Path, complain bool) {
	all := e.candidates(prefix, paths, complain)
	for i, p := range paths {
		if invalid := !all[i].usable(); invalid != p.IsNexthopInvalid { // the API may be reading it
			p.IsNexthopInvalid = invalid
		}
	}
	best, route := e.chooser.choose(all)
	if best > 0 {
		p := paths[best]
		copy(paths[1:], paths[:best])
		paths[0] = p
	}
	if e.feed != nil {
		e.feed.Set(prefix.Masked(), route)
	}
}

// rechoose decides again wherever a next hop has changed.
func (e *Embedded) rechoose() {
	e.collect()
	e.eachDestination(func(prefix netip.Prefix, d *native.Destination) {
		paths := d.KnownPathList
		if !slices.ContainsFunc(e.candidates(prefix, paths, false), func(it candidate) bool { return it.hop != nil && it.hop.epoch == e.chooser.epoch }) {
			return
		}
		before := bestOf(paths)
		for _, p := range paths {
			p.IsNexthopInvalid = false
		}
		if len(paths) > 1 {
			native.Sort(d)
		}
		e.decide(prefix, paths, false)
		e.advertise(prefix, paths, bestOf(paths) != before)
	})
}
