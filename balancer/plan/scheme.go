package plan

import (
	"fmt"
	"slices"
	"strings"

	"carom/internal/text/suggest"
)

// Scheme is a way to route traffic.
type Scheme string

// The direct schemes follow shortest paths to the destination. The two-phase
// ones follow them to an intermediate, chosen by weight, and on from there.
const (
	SPR     Scheme = "spr"     // one path: the next hop with the first name, or port
	SPRm    Scheme = "sprm"    // one path: the next hop that the fewest have chosen
	ECMP    Scheme = "ecmp"    // an even split over the next hops, at each hop
	Valiant Scheme = "valiant" // equal weights over ECMP
	LBSPR   Scheme = "lb-spr"  // optimal weights over SPR
	LBSPRm  Scheme = "lb-sprm" // optimal weights over SPRm
	LBECR   Scheme = "lb-ecr"  // optimal weights over ECMP
	LBPair  Scheme = "lb-pair" // each pair's own weights over ECMP, with the direct path as one choice
)

// Schemes returns every scheme but LBPair, whose plan has Pairs and takes far longer on a large network.
func Schemes() []Scheme { return []Scheme{SPR, SPRm, ECMP, Valiant, LBSPR, LBSPRm, LBECR} }

// ParseScheme returns the scheme of a name, in any case.
func ParseScheme(name string) (Scheme, error) {
	s := Scheme(strings.ToLower(strings.TrimSpace(name)))
	return s, s.check()
}

func (s Scheme) check() error {
	all := append(Schemes(), LBPair)
	if slices.Contains(all, s) {
		return nil
	}
	var names []string
	for _, known := range all {
		names = append(names, string(known))
	}
	return fmt.Errorf("unknown scheme %q; did you mean %q? There are %s", s, suggest.Nearest(string(s), names), strings.Join(names, ", "))
}

// base returns the direct scheme that carries each phase.
func (s Scheme) base() Scheme {
	switch s {
	case Valiant, LBECR, LBPair:
		return ECMP
	case LBSPR:
		return SPR
	case LBSPRm:
		return SPRm
	}
	return s
}

func (s Scheme) twoPhase() bool { return s != s.base() }

func (s Scheme) optimised() bool { return s.twoPhase() && s != Valiant && s != LBPair }
