package policy

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/gaissmai/bart"
	"github.com/osrg/gobgp/v3/pkg/config/oc"

	"carom/control/internal/bgp/wire"
)

// lengths is a set of prefix lengths.
type lengths [3]uint64

// prefixSet matches what any of its lines does. Each prefix has its own
// lengths and those of the prefixes that cover it, so one look-up decides.
type prefixSet struct{ trie bart.Table[lengths] }

var lengthRange = regexp.MustCompile(`^\s*(\d{1,3})\.\.(\d{1,3})\s*$`)

// ParsePrefix reads a line of a prefix set.
func ParsePrefix(line oc.Prefix) (prefix netip.Prefix, least, most int, err error) {
	if prefix, err = netip.ParsePrefix(line.IpPrefix); err != nil {
		return prefix, 0, 0, fmt.Errorf("%q is not a prefix", line.IpPrefix)
	}
	if strings.TrimSpace(line.MasklengthRange) == "" {
		return prefix.Masked(), prefix.Bits(), prefix.Bits(), nil
	}
	m := lengthRange.FindStringSubmatch(line.MasklengthRange)
	if m == nil {
		return prefix, 0, 0, fmt.Errorf("%q is not a range of lengths, such as \"16..24\"", line.MasklengthRange)
	}
	least, _ = strconv.Atoi(m[1])
	most, _ = strconv.Atoi(m[2])
	return prefix.Masked(), least, most, nil
}

func newPrefixSet(lines []oc.Prefix) (*prefixSet, error) {
	var own bart.Table[lengths]
	for _, line := range lines {
		prefix, least, most, err := ParsePrefix(line)
		if err != nil {
			return nil, err
		}
		set, _ := own.Get(prefix)
		for n := least; n <= min(most, prefix.Addr().BitLen()); n++ {
			set[n/64] |= 1 << (n % 64)
		}
		own.Insert(prefix, set)
	}
	if own.Size4() > 0 && own.Size6() > 0 {
		return nil, errors.New("a set holds one family: make one for IPv4 and one for IPv6")
	}
	s := &prefixSet{}
	for prefix, set := range own.AllSorted() { // a prefix comes before those that it covers
		above, _ := s.trie.LookupPrefix(prefix)
		s.trie.Insert(prefix, lengths{set[0] | above[0], set[1] | above[1], set[2] | above[2]})
	}
	return s, nil
}

// concerns reports whether the set is of a route's family. If not, it fails even when inverted.
func (s *prefixSet) concerns(f wire.Family) bool {
	return f == wire.IPv4 && s.trie.Size4() > 0 || f == wire.IPv6 && s.trie.Size6() > 0
}

func (s *prefixSet) has(prefix netip.Prefix) bool {
	set, _ := s.trie.LookupPrefix(prefix)
	return set[prefix.Bits()/64]>>(prefix.Bits()%64)&1 == 1
}

// ranges is a set of addresses.
type ranges []netip.Prefix

// ParseRange reads a prefix, or an address as one.
func ParseRange(text string) (netip.Prefix, bool) {
	if addr, err := netip.ParseAddr(text); err == nil {
		addr = addr.Unmap().WithZone("")
		return netip.PrefixFrom(addr, addr.BitLen()), true
	}
	prefix, err := netip.ParsePrefix(text)
	return prefix.Masked(), err == nil
}

func newRanges(lines []string) (r ranges, _ error) {
	for _, line := range lines {
		prefix, ok := ParseRange(line)
		if !ok {
			return nil, fmt.Errorf("%q is not an address or a prefix", line)
		}
		r = append(r, prefix)
	}
	return r, nil
}

func (r ranges) has(addr netip.Addr) bool {
	return slices.ContainsFunc(r, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// pathSet has the patterns about one AS apart from the regular expressions.
// GoBGP tries those only on the sequences of a path.
type pathSet struct {
	singles     map[single]bool
	expressions []*regexp.Regexp
}

// single is "_N_", "^N_", "_N$" or "^N$".
type single struct {
	as          uint32
	first, last bool
}

var singleAS = regexp.MustCompile(`^([\^_])(\d+)([$_])$`)

// boundary is what "_" stands for in a pattern.
const boundary = "(^|[,{}() ]|$)"

// PathPattern returns a line of an AS path set as GoBGP lists it, and whether it is about one AS.
func PathPattern(line string) (pattern string, isSingle bool) {
	if singleAS.MatchString(line) {
		return line, true
	}
	return strings.ReplaceAll(line, "_", boundary), false
}

func newPathSet(lines []string) (*pathSet, error) {
	s := &pathSet{singles: map[single]bool{}}
	for _, line := range lines {
		if m := singleAS.FindStringSubmatch(line); m != nil {
			as, err := strconv.ParseUint(m[2], 10, 32)
			if err != nil {
				return nil, fmt.Errorf("AS %s is above the limit of 4294967295", m[2])
			}
			s.singles[single{uint32(as), m[1] == "^", m[3] == "$"}] = true
			continue
		}
		pattern, _ := PathPattern(line)
		expression, err := regexp.Compile(pattern)
		if err != nil {
			return nil, fmt.Errorf("%q is an invalid regular expression", line)
		}
		s.expressions = append(s.expressions, expression)
	}
	return s, nil
}

// appendSequence appends the ASes of a path's sequences, and 0 for each other segment.
func appendSequence(list []uint32, path wire.ASPath) []uint32 {
	for segment := range path.Segments() {
		if segment.Type != wire.Sequence {
			list = append(list, 0)
			continue
		}
		for i := range segment.Len() {
			list = append(list, segment.At(i))
		}
	}
	return list
}

func (s single) matches(list []uint32) bool {
	switch {
	case len(list) == 0 || s.first && s.last && len(list) > 1:
		return false
	case s.first:
		return list[0] == s.as
	case s.last:
		return list[len(list)-1] == s.as
	}
	return slices.Contains(list, s.as)
}

func (s *pathSet) matchesAny(path wire.ASPath) bool {
	if len(s.singles) > 0 {
		list := appendSequence(make([]uint32, 0, 32), path)
		for i, as := range list {
			first, last := i == 0, i == len(list)-1
			if s.singles[single{as: as}] || first && s.singles[single{as, true, false}] ||
				last && s.singles[single{as, false, true}] || first && last && s.singles[single{as, true, true}] {
				return true
			}
		}
	}
	if len(s.expressions) == 0 {
		return false
	}
	text := path.AppendText(nil)
	return slices.ContainsFunc(s.expressions, func(e *regexp.Regexp) bool { return e.Match(text) })
}

func (s *pathSet) matchesAll(path wire.ASPath) bool {
	list, text := appendSequence(nil, path), path.AppendText(nil)
	for it := range s.singles {
		if !it.matches(list) {
			return false
		}
	}
	return !slices.ContainsFunc(s.expressions, func(e *regexp.Regexp) bool { return !e.Match(text) })
}

// patterns matches the text of communities. Those that name one community need no regular expression.
type patterns struct {
	exact       map[string]bool
	expressions []*regexp.Regexp
}

var literal = regexp.MustCompile(`^\^([\d:]+)\$$`)

func newPatterns(lines []string, expand func(string) string) (*patterns, error) {
	p := &patterns{exact: map[string]bool{}}
	for _, line := range lines {
		if m := literal.FindStringSubmatch(expand(line)); m != nil {
			p.exact[m[1]] = true
			continue
		}
		expression, err := regexp.Compile(expand(line))
		if err != nil {
			return nil, fmt.Errorf("%q is an invalid regular expression: %w", line, err)
		}
		p.expressions = append(p.expressions, expression)
	}
	return p, nil
}

func (p *patterns) match(text string) bool {
	return p.exact[text] || slices.ContainsFunc(p.expressions, func(e *regexp.Regexp) bool { return e.MatchString(text) })
}

// matchAll reports whether there are patterns, and each matches some community.
func (p *patterns) matchAll(texts []string) bool {
	for text := range p.exact {
		if !slices.Contains(texts, text) {
			return false
		}
	}
	for _, e := range p.expressions {
		if !slices.ContainsFunc(texts, e.MatchString) {
			return false
		}
	}
	return cmp.Or(len(p.exact), len(p.expressions)) > 0
}
