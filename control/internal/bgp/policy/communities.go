package policy

import (
	"encoding/binary"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	codec "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// How the three kinds of communities are written in a policy.

func communityText(c uint32) string {
	b := strconv.AppendUint(make([]byte, 0, 16), uint64(c>>16), 10)
	return string(strconv.AppendUint(append(b, ':'), uint64(c&0xffff), 10))
}

func largeText(c [3]uint32) string {
	b := make([]byte, 0, 40)
	for _, part := range c {
		b = append(strconv.AppendUint(b, uint64(part), 10), ':')
	}
	return string(b[:len(b)-1])
}

func wellKnown(name string) (uint32, bool) {
	c, ok := codec.WellKnownCommunityValueMap[name]
	return uint32(c), ok
}

var (
	plainCommunity = regexp.MustCompile(`^(\d+.)*\d+:\d+$`)
	plainLarge     = regexp.MustCompile(`\d+:\d+:\d+`)
	twoNumbers     = regexp.MustCompile(`(\d+):(\d+)`)
)

// CommunityPattern returns the regular expression that a line of a community set stands for.
func CommunityPattern(line string) string {
	if n, err := strconv.ParseUint(line, 10, 32); err == nil {
		line = communityText(uint32(n))
	} else if c, ok := wellKnown(strings.ReplaceAll(strings.ToLower(line), "_", "-")); ok {
		line = communityText(c)
	}
	if plainCommunity.MatchString(line) {
		return "^" + line + "$"
	}
	return line
}

// LargePattern is CommunityPattern for large communities.
func LargePattern(line string) string {
	if plainLarge.MatchString(line) && (!strings.HasPrefix(line, "^") || !strings.HasSuffix(line, "$")) {
		return "^" + line + "$"
	}
	return line
}

// ExtendedPattern is CommunityPattern for extended communities. It keeps their kind in front.
func ExtendedPattern(line string) string {
	kind, pattern, _ := strings.Cut(line, ":")
	return strings.ToLower(kind) + ":" + CommunityPattern(pattern)
}

func newCommunityPatterns(lines []string) (*patterns, error) {
	return newPatterns(lines, CommunityPattern)
}
func newLargePatterns(lines []string) (*patterns, error) { return newPatterns(lines, LargePattern) }

func parseCommunity(text string) (uint32, error) {
	if n, err := strconv.ParseUint(text, 10, 32); err == nil {
		return uint32(n), nil
	} else if c, ok := wellKnown(text); ok {
		return c, nil
	} else if m := twoNumbers.FindStringSubmatch(text); m != nil {
		high, badHigh := strconv.ParseUint(m[1], 10, 16)
		low, badLow := strconv.ParseUint(m[2], 10, 16)
		if badHigh == nil && badLow == nil {
			return uint32(high<<16 | low), nil
		}
	}
	return 0, fmt.Errorf("%q is not a community, such as \"64500:1\" or \"no-export\"", text)
}

func parseLarge(text string) ([3]uint32, error) {
	c, err := codec.ParseLargeCommunity(text)
	if err != nil {
		return [3]uint32{}, fmt.Errorf("%q is not a large community, such as \"64500:1:2\"", text)
	}
	return [3]uint32{c.ASN, c.LocalData1, c.LocalData2}, nil
}

var subtypes = map[string]codec.ExtendedCommunityAttrSubType{
	"rt": codec.EC_SUBTYPE_ROUTE_TARGET, "soo": codec.EC_SUBTYPE_ROUTE_ORIGIN,
	"encap": codec.EC_SUBTYPE_ENCAPSULATION, "lb": codec.EC_SUBTYPE_LINK_BANDWIDTH,
}

func notExtended(text string) error {
	return fmt.Errorf("%q is not an extended community: write rt, soo, encap or lb, a colon and a value", text)
}

func parseExtended(text string) (_ uint64, err error) {
	defer func() {
		if recover() != nil { // GoBGP's parser trusts its input
			err = notExtended(text)
		}
	}()
	kind, value, _ := strings.Cut(text, ":")
	subtype, known := subtypes[strings.ToLower(kind)]
	if state := strings.ToLower(kind); state == "valid" || state == "not-found" || state == "invalid" {
		subtype, value, known = codec.EC_SUBTYPE_ORIGIN_VALIDATION, kind, true
	}
	c, err := codec.ParseExtendedCommunity(subtype, value)
	if !known || err != nil {
		return 0, notExtended(text)
	}
	raw, err := c.Serialize()
	if err != nil {
		return 0, err
	}
	return binary.BigEndian.Uint64(raw), nil
}

// extendedSet has the patterns of each subtype.
type extendedSet map[uint8]*patterns

func newExtendedSet(lines []string) (extendedSet, error) {
	grouped := map[uint8][]string{}
	for _, line := range lines {
		kind, pattern, cut := strings.Cut(line, ":")
		subtype, known := subtypes[strings.ToLower(kind)]
		if !cut || !known {
			return nil, notExtended(line)
		}
		grouped[uint8(subtype)] = append(grouped[uint8(subtype)], pattern)
	}
	set := extendedSet{}
	for subtype, list := range grouped {
		var err error
		if set[subtype], err = newCommunityPatterns(list); err != nil {
			return nil, err
		}
	}
	return set, nil
}

// transitive is true of the only extended communities that a set can match (RFC 7153, 3).
func transitive(c uint64) bool { return c>>56 < 0x3f }

func (s extendedSet) match(c uint64) bool {
	p := s[uint8(c>>48)]
	return p != nil && transitive(c) && p.match(extendedText(c))
}

// extendedText writes the value of a route target, a route origin or an encapsulation as GoBGP does.
func extendedText(c uint64) string {
	const twoOctetAS, ipv4, fourOctetAS, encapsulation = 0, 1, 2, 0x030c
	switch {
	case c>>56 == twoOctetAS:
		return fmt.Sprintf("%d:%d", uint16(c>>32), uint32(c))
	case c>>56 == ipv4:
		return fmt.Sprintf("%d.%d.%d.%d:%d", uint8(c>>40), uint8(c>>32), uint8(c>>24), uint8(c>>16), uint16(c))
	case c>>56 == fourOctetAS:
		return fmt.Sprintf("%d.%d:%d", uint16(c>>32), uint16(c>>16), uint16(c))
	case c>>48 == encapsulation:
		return codec.NewEncapExtended(codec.TunnelType(c)).String()
	}
	return strconv.FormatUint(c&(1<<56-1), 10)
}
