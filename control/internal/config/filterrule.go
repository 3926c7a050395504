package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"carom/balancer/topology"
	"carom/internal/tables/routefile"
	"carom/internal/traffic/filter"
)

var (
	protocols = map[string]uint16{
		"icmp": 1, "igmp": 2, "ipip": 4, "tcp": 6, "udp": 17, "dccp": 33, "ipv6-route": 43, "ipv6-frag": 44, "rsvp": 46, "gre": 47, "esp": 50, "ah": 51,
		"icmpv6": 58, "ipv6-icmp": 58, "ipv6-opts": 60, "ospf": 89, "pim": 103, "vrrp": 112, "l2tp": 115, "sctp": 132, "udplite": 136,
	}
	icmpTypes = map[int]map[string]uint16{
		4: {"echo-reply": 0, "destination-unreachable": 3, "redirect": 5, "echo-request": 8, "time-exceeded": 11, "parameter-problem": 12, "timestamp-request": 13, "timestamp-reply": 14},
		6: {"destination-unreachable": 1, "packet-too-big": 2, "time-exceeded": 3, "parameter-problem": 4, "echo-request": 128, "echo-reply": 129, "redirect": 137},
	}
	classes = map[string]uint16{
		"cs0": 0, "cs1": 8, "cs2": 16, "cs3": 24, "cs4": 32, "cs5": 40, "cs6": 48, "cs7": 56, "le": 1, "ef": 46,
		"af11": 10, "af12": 12, "af13": 14, "af21": 18, "af22": 20, "af23": 22, "af31": 26, "af32": 28, "af33": 30, "af41": 34, "af42": 36, "af43": 38,
	}
	tcpFlags  = []string{"fin", "syn", "rst", "psh", "ack", "urg", "ece", "cwr"}
	fragments = map[string][]filter.Bits{
		"none":  {{Mask: filter.MoreFragments | filter.LaterFragment}},
		"first": {{Value: filter.MoreFragments, Mask: filter.MoreFragments | filter.LaterFragment}},
		"later": {{Value: filter.LaterFragment, Mask: filter.LaterFragment}},
		"any":   {{Value: filter.MoreFragments, Mask: filter.MoreFragments}, {Value: filter.LaterFragment, Mask: filter.LaterFragment}},
	}
	amount = regexp.MustCompile(`^(\d+(?:\.\d+)?) *([kmg]?)([a-z/]*)$`)
)

// parse fills in Parsed and Match for the rule with a number, or returns the key at fault.
func (r *FilterRule) parse(number int) (key string, err error) {
	var m filter.Match
	var types [2][]filter.Range
	var text []string
	for _, field := range []struct {
		key   string
		words Words
		add   func(word string) error
	}{
		{"source", r.Source, func(w string) error { return addPrefix(&m.Sources, w) }},
		{"destination", r.Destination, func(w string) error { return addPrefix(&m.Destinations, w) }},
		{"protocol", r.Protocol, func(w string) error { return addRange(&m.Protocols, w, 255, protocols) }},
		{"source_port", r.SourcePort, func(w string) error { return addRange(&m.SourcePorts, w, 65535, nil) }},
		{"destination_port", r.DestinationPort, func(w string) error { return addRange(&m.DestinationPorts, w, 65535, nil) }},
		{"icmp_type", r.ICMPType, func(w string) error {
			if err, err6 := addRange(&types[0], w, 255, icmpTypes[4]), addRange(&types[1], w, 255, icmpTypes[6]); err6 != nil {
				return err
			}
			return nil
		}},
		{"icmp_code", r.ICMPCode, func(w string) error { return addRange(&m.ICMPCodes, w, 255, nil) }},
		{"tcp_flags", r.TCPFlags, func(w string) error { return addFlags(&m.TCPFlags, w) }},
		{"dscp", r.DSCP, func(w string) error { return addClass(&m.DSCP, w) }},
		{"length", r.Length, func(w string) error { return addRange(&m.Lengths, w, 65535, nil) }},
		{"fragment", r.Fragment, func(w string) error {
			kind := fragments[cmp.Or(map[string]string{"true": "any", "false": "none"}[w], w)]
			if m.Fragments = append(m.Fragments, kind...); kind == nil {
				return fmt.Errorf(`%q is not known: use "any", "first", "later" or "none"`, w)
			}
			return nil
		}},
	} {
		if field.words != nil && len(field.words) == 0 {
			return field.key, errors.New("an empty list matches nothing: leave the key out to match everything")
		}
		for i, w := range field.words {
			if err := field.add(strings.ToLower(w.Text)); err != nil {
				return field.key, err
			} else if i == 0 {
				text = append(text, field.key)
			}
			text = append(text, strings.ToLower(w.Text))
		}
	}
	for _, list := range r.Lists() {
		text = append(text, list.Key, list.Path)
	}
	if r.Name = strings.TrimSpace(r.Name); r.Name != "" && !filterName.MatchString(r.Name) {
		return "name", fmt.Errorf("%q is not a name: give up to 64 printable characters", r.Name)
	}
	r.Match, r.Parsed = strings.Join(text, " "), filter.Rule{Name: "rule " + strconv.Itoa(number), Matches: []filter.Match{m}}
	if r.Name != "" {
		r.Parsed.Name += " (" + r.Name + ")"
	}
	if r.ICMPType != nil {
		r.Parsed.Matches = nil
		for i, version := range []int{4, 6} {
			if m.Version, m.ICMPTypes = version, types[i]; types[i] != nil {
				r.Parsed.Matches = append(r.Parsed.Matches, m)
			}
		}
	}
	return r.parseAction()
}

func (r *FilterRule) parseAction() (key string, err error) {
	r.Action = strings.ToLower(strings.TrimSpace(r.Action))
	var names []string
	for _, action := range actions {
		names = append(names, action.String())
	}
	at := slices.Index(names, r.Action)
	switch {
	case r.Action == "":
		return "", fmt.Errorf("the rule needs an action, one of %q", names)
	case at < 0:
		return "action", fmt.Errorf("%q is not known: use one of %q", r.Action, names)
	}
	switch r.Parsed.Action = actions[at]; {
	case r.Parsed.Action == filter.Police && r.Rate.Text == "":
		return "action", errors.New(`police needs a rate, such as "1000pps" or "10Mbit"`)
	case r.Parsed.Action == filter.Police:
		if r.Parsed.Rate, err = parsePolicer(r.Rate.Text); err != nil || r.Burst.Text == "" {
			return "rate", err
		}
		return "burst", setBurst(&r.Parsed.Rate, r.Burst.Text)
	case r.Rate.Text != "":
		return "rate", errors.New(`it applies only with action = "police"`)
	case r.Burst.Text != "":
		return "burst", errors.New(`it applies only with action = "police"`)
	}
	return "", nil
}

func addPrefix(list *[]netip.Prefix, word string) error {
	p, err := routefile.ParsePrefix(word)
	if *list = append(*list, p); err == nil && p != p.Masked() {
		return fmt.Errorf("%s has host bits set: write %s", p, p.Masked())
	}
	return err
}

func addRange(list *[]filter.Range, word string, limit uint64, names map[string]uint16) error {
	if n, ok := names[word]; ok {
		*list = append(*list, filter.Range{First: n, Last: n})
		return nil
	}
	from, to, isRange := strings.Cut(word, "-")
	if !isRange {
		to = from
	}
	first, err1 := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	last, err2 := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	switch {
	case (err1 != nil || err2 != nil || last > limit) && names != nil:
		return fmt.Errorf("%q is not known: give a number up to %d, or one of %s", word, limit, strings.Join(slices.Sorted(maps.Keys(names)), ", "))
	case err1 != nil || err2 != nil || last > limit:
		return fmt.Errorf(`%q is not a number up to %d, or a range such as "10-20"`, word, limit)
	case first > last:
		return fmt.Errorf(`%q runs backwards: write "%d-%d"`, word, last, first)
	}
	*list = append(*list, filter.Range{First: uint16(first), Last: uint16(last)})
	return nil
}

func addClass(list *[]filter.Bits, word string) error {
	var r []filter.Range
	err := addRange(&r, word, 63, classes)
	if err == nil {
		*list = append(*list, filter.BitsWhere(6, func(v uint32) bool { return uint16(v) >= r[0].First && uint16(v) <= r[0].Last })...)
	}
	return err
}

// addFlags narrows the list's one element, since all flags must fit.
func addFlags(list *[]filter.Bits, words string) error {
	if *list == nil {
		*list = make([]filter.Bits, 1)
	}
	for word := range strings.SplitSeq(strings.Join(strings.Fields(strings.ReplaceAll(words, ",", " ")), " "), " ") {
		name, cleared := strings.CutPrefix(word, "!")
		at, flags := slices.Index(tcpFlags, name), &(*list)[0]
		if at < 0 {
			return fmt.Errorf("%q is not a flag: use %s, with ! before one that must be clear", word, strings.Join(tcpFlags, ", "))
		} else if flags.Mask&(1<<at) != 0 {
			return fmt.Errorf("%s is given twice", name)
		}
		if flags.Mask |= 1 << at; !cleared {
			flags.Value |= 1 << at
		}
	}
	return nil
}

// parseAmount splits a word such as "10kpps".
func parseAmount(word string) (n float64, unit string, ok bool) {
	m := amount.FindStringSubmatch(strings.ToLower(word))
	if m == nil {
		return 0, "", false
	}
	n, _ = strconv.ParseFloat(m[1], 64)
	return n * map[string]float64{"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[m[2]], m[3], true
}

func parsePolicer(word string) (r filter.Rate, err error) {
	n, unit, _ := parseAmount(word)
	if r.PerSecond, r.Burst = n, filter.DefaultBurst; unit != "pps" {
		if n, err = topology.ParseRate(word); err != nil || !strings.ContainsAny(word, "bB") {
			return r, fmt.Errorf(`%q is not a rate such as "1000pps" or "10Mbit"`, word)
		}
		r.PerSecond, r.Bytes = n/8, true
	}
	if r.PerSecond < 1 || !r.InRange() {
		return r, fmt.Errorf(`%q is outside 1pps to 500Mpps, and 8bit to 400Gbit; to let nothing through, use action = "drop"`, word)
	}
	return r, nil
}

func setBurst(r *filter.Rate, word string) error {
	const longest = time.Hour
	n, unit, ok := parseAmount(word)
	burst, err := time.ParseDuration(word)
	switch {
	case err == nil && burst > 0 && unit != "": // "1m" is a million
		n = burst.Seconds()
	case ok && n >= 1 && r.Bytes && slices.Contains([]string{"", "b", "bytes"}, unit):
		n /= r.PerSecond
	case ok && n >= 1 && !r.Bytes && slices.Contains([]string{"", "p", "packets"}, unit):
		n = (n - 0.999) / r.PerSecond // the first packet needs no savings
	default:
		return fmt.Errorf(`%q is not a burst: give a time such as "100ms", or the number of packets for a rate in pps and of bytes for one in bits`, word)
	}
	if n > longest.Seconds() {
		return fmt.Errorf("%q is more than the limit of an hour's traffic", word)
	}
	r.Burst = time.Duration(n * float64(time.Second))
	return nil
}
