package routefile

import (
	"net/netip"
	"strings"
)

// In a large table, most lines differ from an earlier one only in the prefix that they start with.
// Such a line is not read again: it gets the route that the earlier one got.

// precedent is what a line came to.
type precedent struct {
	route ranked
	rule  tie
}

// ending is the rest of a line, after a prefix of a family, under a header.
type ending struct {
	text    string
	is4     bool
	columns *columns
}

// plainLine is one that starts with a prefix which has no host bits.
type plainLine struct {
	whole  string
	number int
	prefix netip.Prefix
	ending
}

type repeats struct {
	known map[ending]precedent
	// candidate is the last line that was read in full, unless that can be no precedent.
	candidate plainLine
	// waiting is a repeat that is not added yet, because further next hops may follow it.
	waiting plainLine
	precedent
}

func (r *textReader) plainLineOf(line string) plainLine {
	end := strings.IndexAny(line, " ,;\t")
	if end < 0 || len(line) > 256 || r.section != "" || r.dump != nil {
		return plainLine{}
	}
	prefix, err := netip.ParsePrefix(line[:end])
	if err != nil || prefix != prefix.Masked() {
		return plainLine{}
	}
	return plainLine{line, r.line, prefix, ending{line[end:], prefix.Addr().Is4(), r.columns}}
}

// takeRepeat reports whether a line is one. It deals with the line before it, if that was.
func (r *textReader) takeRepeat(line string) (taken bool, err error) {
	next, last := r.plainLineOf(line), r.repeats.waiting
	r.repeats.waiting = plainLine{}
	found, known := r.repeats.known[next.ending]
	if last.number != 0 {
		number := r.line
		r.line = last.number
		switch {
		case next.number != 0:
			err = r.offerRepeat(last.prefix)
		case r.columns == nil:
			err = r.readLine(cutNote(last.whole))
		default:
			err = r.readLine(last.whole)
		}
		r.line = number
	}
	if err == nil && next.number != 0 {
		err = r.endRoute()
	}
	r.repeats.candidate = next
	if known && err == nil {
		r.repeats.waiting, r.repeats.precedent = next, found
	}
	return known, err
}

func (r *textReader) offerRepeat(prefix netip.Prefix) error {
	r.repeats.candidate = plainLine{}
	if err := r.offer(prefix, r.repeats.route, r.repeats.rule); err != nil {
		return r.errorf("%v", err)
	}
	return nil
}

// setPrecedent notes what the line in hand has come to, if another prefix would have come to the same.
func (r *textReader) setPrecedent(prefix netip.Prefix, p precedent) {
	line, c := r.repeats.candidate, r.columns
	if line.number != r.line || line.prefix != prefix || len(r.repeats.known) >= MaxTargets {
		return
	}
	// A mask must agree with its prefix, and the classic tools' rows depend on theirs.
	usesPrefix := c != nil && (c.classic || len(c.of[prefixRole]) > 1 || len(c.of[maskRole])+len(c.of[wildcardRole]) > 0)
	if !usesPrefix && !strings.Contains(line.text, `"`) { // a quoted cell can run on to the next line
		r.repeats.known[line.ending] = p
	}
}

// joinMask is for the line in hand, which is no precedent if it has a mask.
func (r *textReader) joinMask(words []string) ([]string, error) {
	joined, err := joinMask(words)
	if len(joined) != len(words) {
		r.repeats.candidate = plainLine{}
	}
	return joined, err
}
