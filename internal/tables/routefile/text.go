package routefile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"slices"
	"strings"
)

// textReader reads the forms with one route a line.
type textReader struct {
	*Routes
	opts Options
	name string
	line int

	dump     *bgpDump // once a line of bgpdump is seen
	dumped   int      // such lines that are about a route
	words    []string
	columns  *columns // from a header, or nil
	headers  int      // seen so far
	headed   int      // routes before that header
	comment  string   // the last one before the first route, which may be a header
	titles   int      // lines before the first route that were not understood
	titleErr error    // about the first of them
	section  string   // the last caption of a classic tool
	windows  bool
	defaults [2]uint32
	// recent remembers the targets of texts, which mostly repeat.
	recent map[string]uint32

	// A route stays open while nexthop lines may follow. Most such are only a prefix.
	multipath *ipRoute
	bare      struct {
		prefix netip.Prefix
		line   int
		action action
	}
	repeats     repeats
	best        map[record]ranked
	lastOffered netip.Prefix
	lastPlain   struct {
		prefix netip.Prefix
		target uint32
	}

	notes    []note
	masked   int
	maskedAt string
	// lastMasked is the last prefix that had host bits set, and its line.
	lastMasked struct {
		prefix netip.Prefix
		line   int
	}
}

// note is a warning that many lines may earn.
type note struct {
	text        string
	line, count int
}

func (r *textReader) note(text string) {
	const most = 50
	r.repeats.candidate = plainLine{} // each such line must be counted
	if i := slices.IndexFunc(r.notes, func(n note) bool { return n.text == text }); i >= 0 {
		r.notes[i].count++
	} else if len(r.notes) < most {
		r.notes = append(r.notes, note{text, r.line, 1})
	}
}

// action is what a line says of its route, if anything.
type action uint8

const (
	unstated action = iota
	announce
	withdraw
)

func parseAction(word string) (action, bool) {
	if word != "" && word[0] > '9' {
		switch strings.ToUpper(word) {
		case "A", "ANNOUNCE":
			return announce, true
		case "W", "WITHDRAW":
			return withdraw, true
		}
	}
	return unstated, false
}

// colours are what `ip -color` adds.
var colours = regexp.MustCompile("\x1b\\[[0-9;]*m")

// maxTitles is how many lines of title may stand above a header.
const maxTitles = 5

// maxHeaders bounds the headers with no route under them, which are slow to read.
const maxHeaders = 1000

func readText(routes *Routes, text io.Reader, name string, opts Options) (*Routes, error) {
	r := &textReader{Routes: routes, opts: opts, name: name, recent: map[string]uint32{}, best: map[record]ranked{}}
	r.repeats.known = map[ending]precedent{}
	in := bufio.NewReader(text)
	head, err := in.Peek(in.Size())
	if head = bytes.Clone(head); err != nil && !errors.Is(err, io.EOF) {
		r.line = 1 + bytes.Count(head, []byte("\n"))
		return nil, r.readError(err)
	}
	if isJSON(in) {
		err = r.readJSON(in)
	} else if r.isJSONList(in) {
		err = r.readJSONList(in)
	} else if err = r.readLines(in); err != nil && nameForm(head) != "" {
		err = fmt.Errorf("%w; the file seems to be %s", err, nameForm(head))
	}
	if err == nil && r.dump != nil {
		err = r.dump.finish()
	}
	if err != nil {
		return nil, err
	}
	if r.dump == nil && opts.Peer != "" {
		r.Warnings = append(r.Warnings, name+" is not a BGP dump, so the choice of peer is ignored")
	}
	for _, n := range r.notes {
		if n.count > 1 {
			n.text += fmt.Sprintf(" (%d such in all)", n.count)
		}
		r.Warnings = append(r.Warnings, fmt.Sprintf("%s:%d: %s", name, n.line, n.text))
	}
	if r.masked > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%s has host bits set and was masked (%d such in all)", r.maskedAt, r.masked))
	}
	return r.Routes, nil
}

// split cuts a line into words at blanks, and at the punctuation of CSV.
func (r *textReader) split(line string) {
	r.words = r.words[:0]
	start := -1
	for i, c := range line {
		if separates(c) {
			if start >= 0 {
				r.words, start = append(r.words, line[start:i]), -1
			}
		} else if start < 0 {
			start = i
		}
	}
	if start >= 0 {
		r.words = append(r.words, line[start:])
	}
}

func separates(c rune) bool {
	if c > ';' && c < 0x80 && c != '\\' {
		return false
	}
	switch c {
	case ' ', '\t', '\n', ',', ';', '"', '\'', '\\', '\f', '\v', 0x1a, '\u00a0', '\ufeff', '\u200b', '\u202f', '\u201c', '\u201d':
		return true
	}
	return false
}

// readRoute reads the words of a line that stands under no header.
func (r *textReader) readRoute() error {
	words := r.words
	act, stated := parseAction(words[0])
	if stated && len(words) > 1 {
		words = words[1:]
	} else if words[0][0] > '9' {
		words = command(words)
	}
	words, err := r.joinMask(words)
	if err != nil {
		return err
	}
	if isIPRoute(words) {
		return r.readIPRoute(words, act)
	}
	prefix, err := r.prefix(words[0])
	if err != nil {
		return err
	}
	var target uint32
	if len(words) > 1 {
		if target, err = r.target(words[1:]); err != nil {
			return err
		}
	} else if act != withdraw {
		r.bare.prefix, r.bare.line, r.bare.action = prefix, r.line, act
		return nil
	}
	if act == withdraw {
		target = withdrawn
	} else if !stated && prefix == r.lastPlain.prefix && target != r.lastPlain.target {
		r.note(listedAgain)
	}
	if r.lastPlain.prefix, r.lastPlain.target = prefix, target; stated {
		r.lastPlain.prefix = netip.Prefix{}
	}
	return r.overrule(prefix, target)
}

func (r *textReader) prefix(text string) (netip.Prefix, error) {
	prefix, err := ParsePrefix(text)
	return r.mask(prefix), err
}

func (r *textReader) mask(prefix netip.Prefix) netip.Prefix {
	if prefix != prefix.Masked() {
		r.lastMasked.prefix, r.lastMasked.line = prefix, r.line
		if r.masked++; r.masked == 1 {
			r.maskedAt = fmt.Sprintf("%s:%d: %s", r.name, r.line, prefix)
		}
	}
	return prefix.Masked()
}

func (r *textReader) target(words []string) (id uint32, err error) {
	if len(words) > 1 && strings.EqualFold(words[0], "via") {
		words = words[1:]
	}
	key := strings.Join(words, " ")
	if id, ok := r.recent[key]; ok {
		return id, nil
	}
	var t Target
	if kind, ok := ParseKind(key); ok && kind != Unicast {
		t.Kind = kind
	} else if t.NextHops, err = ParseNextHops(words); err != nil {
		return 0, err
	}
	if i := slices.IndexFunc(words, isNetmask); i >= 0 {
		return 0, fmt.Errorf("next hop %s is a netmask, not a neighbour's address", words[i])
	}
	if id, err = r.intern(t); err == nil && len(r.recent) < MaxTargets && len(key) < 256 {
		r.recent[strings.Clone(key)] = id
	}
	return id, err
}

func (r *textReader) defaultTarget(prefix netip.Prefix) (id uint32, err error) {
	cached := &r.defaults[prefix.Addr().BitLen()/128]
	if *cached == 0 && r.opts.Kind != Unicast {
		*cached, err = r.intern(Target{Kind: r.opts.Kind})
	}
	if *cached == 0 && err == nil {
		hops, borrowed := r.opts.viaFor(prefix.Addr().Is4())
		if len(hops) == 0 && !r.opts.NoNextHops {
			return 0, fmt.Errorf("%s has no next hop: add one to the line, or give one for the file with via", prefix)
		}
		if borrowed {
			r.Warnings = append(r.Warnings, r.errorf("via has no address of the family of %s, so such routes use the other family's", prefix).Error())
		}
		*cached, err = r.intern(Target{NextHops: hops})
	}
	return *cached, err
}
