package routefile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"

	"carom/internal/text/sheet"
	"carom/internal/text/textfile"
)

func (r *textReader) readLines(in io.Reader) error {
	lines, filler, number := bufio.NewScanner(in), 0, 0
	lines.Buffer(make([]byte, maxLine), maxLine)
	next := func() (string, bool) {
		if !lines.Scan() {
			return "", false
		}
		line := lines.Bytes()
		if number, filler = number+1, filler+len(line)+1; bytes.IndexByte(line, '\x1b') >= 0 {
			line = colours.ReplaceAll(line, nil)
		}
		return string(line), true
	}
	for line, ok := next(); ok; line, ok = next() {
		r.line = number
		before := r.n + r.dumped
		repeated, err := r.takeRepeat(line)
		if err != nil {
			return err
		}
		if r.columns == nil && !repeated {
			line = cutNote(line)
		}
		if line != "" && !repeated {
			line, err := r.wholeRow(line, next)
			if err == nil {
				err = r.readLine(line)
			}
			if err != nil {
				if lines.Scan(); lines.Err() != nil && !errors.Is(lines.Err(), bufio.ErrTooLong) {
					break // the line was cut short by a failed read
				}
				return err
			}
		}
		if r.n+r.dumped > before {
			filler = max(0, filler-len(line)-fillerPerRoute)
		} else if filler > maxFiller {
			return r.errorf("more than the limit of %d MiB without a route", maxFiller>>20)
		}
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		r.line = number + 1
		return r.errorf("the line is longer than the limit of %d KiB", maxLine>>10)
	} else if err != nil {
		return r.readError(err)
	}
	if _, err := r.takeRepeat(""); err != nil {
		return err
	}
	// A download that ends inside a length leaves a far shorter prefix.
	last := r.lastMasked
	if r.opts.Kind != Unicast && r.masked > 0 && last.line == number && last.prefix.Bits() < last.prefix.Addr().BitLen()/8 {
		return r.errorf("%s has host bits set, so the list may be cut short", last.prefix)
	}
	return errors.Join(r.titleErr, r.endRoute())
}

// wholeRow adds to a line those that a quoted cell runs on to.
func (r *textReader) wholeRow(line string, next func() (string, bool)) (string, error) {
	if r.windows && r.section == "Active Routes:" && len(strings.Fields(line)) == 3 && strings.Contains(line, "/") {
		gateway, _ := next() // which a long IPv6 prefix pushes to the next line
		return line + " " + gateway, nil
	}
	quote := strings.IndexByte(line, '"')
	if quote < 0 {
		return line, nil
	}
	separators := "\t;,|"
	if r.columns != nil {
		separators = string(r.columns.separator)
	}
	if before, _, commented := strings.Cut(line[:quote], "#"); commented && (r.columns == nil || strings.TrimSpace(before) == "" ||
		len(r.columns.row(line).cells) < len(sheet.Split(line, r.columns.separator))) { // the quote is in a comment
		return line, nil
	}
	for count := 1; ; count++ {
		open, err := sheet.Continues(line, separators)
		if !open && err == nil {
			return line, nil
		}
		more, ok := next()
		if line += "\n" + more; err != nil || !ok || count == sheet.MaxLines || len(line) > maxLine {
			return "", r.errorf("%v", sheet.ErrQuote)
		}
	}
}

func (r *textReader) readError(err error) error {
	if errors.Is(err, textfile.ErrLimit) {
		return r.errorf("%v", err)
	}
	return r.errorf("the file is damaged or cut short here: %v", err)
}

func (r *textReader) errorf(format string, args ...any) error {
	return fmt.Errorf("%s:%d: %s", r.name, r.line, fmt.Sprintf(format, args...))
}

func (r *textReader) readLine(whole string) error {
	whole, err := prefixListEntry(whole)
	if err != nil {
		return r.errorf("%v", err)
	}
	line, _, commented := strings.Cut(whole, "#")
	trimmed := strings.TrimFunc(line, separates)
	if isBGPDump(trimmed) {
		if !strings.Contains(trimmed, "LOCAL") && !strings.Contains(trimmed, "|STATE|") {
			r.dumped++
		}
		if err := r.readBGPDump(trimmed); err != nil {
			return r.errorf("%v", err)
		}
		return r.titleErr
	}
	if trimmed == "" && (!commented || !r.isRow(whole, line)) {
		if commented && r.n == 0 {
			r.comment = whole
		}
		return nil
	}
	if r.dump != nil {
		return r.errorf("%q is not a line of bgpdump -m, as those before it are: put other routes in a file of their own", clip(line))
	}
	if r.columns != nil && whole == r.columns.header || r.n == 0 && strings.HasPrefix(trimmed, "sep=") || r.readCaption(line) ||
		strings.ContainsAny(whole, "$#") && prompt.MatchString(whole) {
		return nil
	}
	r.split(line)
	// Before Linux 4.2, `ip -6 route` also listed the routes that it had cloned for single hosts, with this line below each.
	if r.multipath != nil && len(r.words) > 0 && r.words[0] == "cache" {
		r.multipath = nil
		return nil
	}
	if len(r.words) == 0 || !continuesRoute(r.words[0]) {
		if err := r.endRoute(); err != nil {
			return err
		}
	}
	if r.columns != nil {
		r.columns.ipv6 = r.section == "Internet6:"
		if err = r.readRow(whole); err != nil && len(r.columns.roles) == 1 { // a title, such as "Network", over plain lines
			if r.split(line); len(r.words) > 1 {
				err = r.readRoute()
			}
		}
	} else if err = r.readRoute(); err != nil && r.n == 0 && headless.MatchString(line) && r.readHeader(routeHeader) {
		err = r.readRow(line)
	} else if err != nil && r.n == 0 && r.comment != "" {
		// A header that starts with #, as that of a column of row numbers does.
		if c := parseHeader(r.comment); c != nil && len(c.of[nextHopRole]) > 0 {
			if _, bad := r.destination(c.row(whole)); bad == nil && r.readHeader(r.comment) {
				err = r.readRow(whole)
			}
		}
	}
	switch {
	case err == nil:
		return r.titleErr
	case r.isHeaderHere(whole) && r.readHeader(whole):
		if r.titleErr, r.headers = nil, r.headers+1; r.headers > maxHeaders+r.n {
			return r.errorf("more than the limit of %d headers without a route", maxHeaders)
		}
		return nil
	}
	if r.titleErr == nil {
		r.titleErr = r.errorf("%v", err)
	}
	// A title is forgiven only if a header follows, and only if it is no route.
	if r.titles++; r.n == 0 && r.titles <= maxTitles && !startsWithAddress(trimmed) {
		return nil
	}
	return r.titleErr
}

// isHeaderHere reports whether a line may be a header. After routes, it must
// be more than a bad row that has a word such as "network" in a note.
func (r *textReader) isHeaderHere(line string) bool {
	if r.columns == nil || r.n == r.headed && len(r.columns.of[nextHopRole]) == 0 {
		return true
	}
	c := parseHeader(line)
	return c != nil && (len(c.of[nextHopRole]) > 0 || len(c.of[ignored]) == 0)
}

func startsWithAddress(line string) bool {
	word := line
	if end := strings.IndexFunc(line, separates); end >= 0 {
		word = line[:end]
	}
	if strings.Contains(word, "/") {
		return true
	}
	_, err := ParsePrefix(word)
	return err == nil
}

// isRow reports whether a line with nothing but punctuation before its first #
// is a row all the same, whose first text is a note such as "#4".
func (r *textReader) isRow(whole, before string) bool {
	c := r.columns
	if c == nil || c.separator == sheet.Blanks || c.roles[0] != ignored || !strings.ContainsAny(whole, ".:") {
		return false
	}
	if _, err := ParsePrefix(c.row(whole).first(prefixRole)); err != nil {
		return false
	}
	if strings.Trim(before, " ") == "" {
		r.note("a row that starts with # is a comment and is left out: quote the cell if it is not")
		return false
	}
	return true
}
