package routefile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"strings"
)

// textReader reads the forms with one route a line.
type textReader struct {
	*Routes
	opts Options
	name string
	line int

	dump     *bgpDump // once a line of bgpdump is seen
	dumped   int      // such lines
	words    []string
	columns  *columns // from a header, or nil
	titles   int      // lines before the first route that were not understood
	titleErr error    // about the first of them
	defaults [2]uint32
	// recent remembers the targets of texts, which mostly repeat.
	recent      map[string]uint32
	multipath   *ipRoute // a route whose nexthop lines may still follow
	lastIPRoute netip.Prefix
	lastMetric  int
	masked      int
	maskedAt    string
}

// colours are what `ip -color` adds.
var colours = regexp.MustCompile("\x1b\\[[0-9;]*m")

// maxTitles is how many lines of title may stand above a header.
const maxTitles = 5

func readText(in io.Reader, name string, opts Options) (*Routes, error) {
	r := &textReader{Routes: newRoutes(), opts: opts, name: name, recent: map[string]uint32{}}
	lines, filler := bufio.NewScanner(in), 0
	lines.Buffer(make([]byte, maxLine), maxLine)
	for lines.Scan() {
		r.line++
		line, before := lines.Bytes(), r.n+r.dumped
		if at := bytes.IndexByte(line, '#'); at >= 0 {
			line = line[:at]
		}
		if bytes.IndexByte(line, '\x1b') >= 0 {
			line = colours.ReplaceAll(line, nil)
		}
		if err := r.readLine(string(line)); err != nil {
			if lines.Scan(); lines.Err() != nil && !errors.Is(lines.Err(), bufio.ErrTooLong) {
				break // the line was cut short by a failed read
			}
			return nil, err
		}
		if filler += len(lines.Bytes()) + 1; r.n+r.dumped > before {
			filler = 0
		} else if filler > maxFiller {
			return nil, r.errorf("more than the limit of %d MiB without a route", maxFiller>>20)
		}
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		r.line++
		return nil, r.errorf("the line is longer than the limit of %d KiB", maxLine>>10)
	} else if err != nil {
		return nil, r.errorf("the file is damaged or cut short here: %v", err)
	}
	if err := errors.Join(r.titleErr, r.endMultipath()); err != nil {
		return nil, err
	}
	if r.dump != nil {
		if err := r.dump.finish(); err != nil {
			return nil, err
		}
	} else if opts.Peer != "" {
		r.Warnings = append(r.Warnings, name+" is not a BGP dump, so the choice of peer is ignored")
	}
	if r.masked > 0 {
		r.Warnings = append(r.Warnings, fmt.Sprintf("%s has host bits set and was masked (%d such in all)", r.maskedAt, r.masked))
	}
	return r.Routes, nil
}

func (r *textReader) errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s", r.name, r.line, fmt.Sprintf(format, args...))
}

func (r *textReader) readLine(line string) error {
	if trimmed := strings.TrimFunc(line, separates); isBGPDump(trimmed) {
		r.dumped++
		if err := r.readBGPDump(trimmed); err != nil {
			return r.errorf("%v", err)
		}
		return r.titleErr
	}
	if r.split(line); len(r.words) == 0 {
		return nil
	}
	if r.dump != nil {
		return r.errorf("%q is not a line of bgpdump -m, as those before it are: put other routes in a file of their own", clip(line))
	}
	if r.multipath != nil && r.words[0] != "nexthop" {
		if err := r.endMultipath(); err != nil {
			return err
		}
	}
	err := r.readRoute(line)
	switch {
	case err == nil:
		return r.titleErr
	case r.readHeader(line):
		r.titleErr = nil
		return nil
	}
	if r.titleErr == nil {
		r.titleErr = r.errorf("%v", err)
	}
	// A title is forgiven only if a header follows.
	if r.titles++; r.n == 0 && r.columns == nil && r.titles <= maxTitles && !strings.Contains(r.words[0], "/") {
		return nil
	}
	return r.titleErr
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
	case ' ', '\t', ',', ';', '"', '\'', '\\', '\f', '\v', 0x1a, '\u00a0', '\ufeff', '\u200b', '\u202f', '\u201c', '\u201d':
		return true
	}
	return false
}

func (r *textReader) readRoute(line string) error {
	if r.columns != nil {
		r.split(r.columns.reorder(line))
		if len(r.words) == 0 {
			return errors.New("the prefix column is empty")
		}
	}
	words, withdraw := r.words, false
	if len(words) > 1 {
		switch strings.ToUpper(words[0]) {
		case "A", "ANNOUNCE":
			words = words[1:]
		case "W", "WITHDRAW":
			words, withdraw = words[1:], true
		}
	}
	if isIPRoute(words) {
		return r.readIPRoute(words, withdraw)
	}
	prefix, err := r.prefix(words[0])
	if err != nil {
		return err
	}
	if words = words[1:]; len(words) > 1 && strings.EqualFold(words[0], "via") {
		words = words[1:]
	}
	var target uint32
	if len(words) > 0 {
		target, err = r.target(words)
	} else if !withdraw {
		target, err = r.defaultTarget(prefix)
	}
	if err != nil {
		return err
	}
	if withdraw {
		target = withdrawn
	}
	return r.add(prefix, target)
}

func (r *textReader) prefix(text string) (netip.Prefix, error) {
	prefix, err := ParsePrefix(text)
	if err != nil {
		return prefix, err
	}
	if prefix != prefix.Masked() {
		if r.masked++; r.masked == 1 {
			r.maskedAt = fmt.Sprintf("%s:%d: %s", r.name, r.line, prefix)
		}
	}
	return prefix.Masked(), nil
}

func (r *textReader) target(words []string) (id uint32, err error) {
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
	if id, err = r.intern(t); err == nil && len(r.recent) < MaxTargets && len(key) < 256 {
		r.recent[strings.Clone(key)] = id
	}
	return id, err
}

func (r *textReader) defaultTarget(prefix netip.Prefix) (id uint32, err error) {
	cached := &r.defaults[prefix.Addr().BitLen()/128]
	if *cached == 0 {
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
