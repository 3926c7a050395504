package routefile

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"regexp"
	"strings"
)

// This file knows how lists of prefixes are published: by Spamhaus, by FireHOL and by bgpq4.

// LoadList reads a file of prefixes. It fails for one that holds none.
func LoadList(ctx context.Context, path string) (prefixes []netip.Prefix, warnings []string, err error) {
	routes, err := LoadContext(ctx, path, Options{Kind: Blackhole})
	if err != nil {
		return nil, nil, err
	}
	prefixes = make([]netip.Prefix, 0, routes.Len())
	for prefix, target := range routes.All() {
		if target == nil {
			return nil, nil, fmt.Errorf("%s withdraws %s, which a list cannot: remove both of its lines", path, prefix)
		}
		prefixes = append(prefixes, prefix)
	}
	return prefixes, routes.Warnings, nil
}

// cutNote removes a comment that starts with a semicolon. That also divides the cells
// of CSV, so it starts a comment only where what follows cannot be a cell of a route.
func cutNote(line string) string {
	before, after, found := strings.Cut(line, ";")
	if !found || strings.Contains(before, "#") {
		return line
	}
	atStart := strings.TrimFunc(before, separates) == ""
	if !atStart && !strings.HasSuffix(before, " ") && !strings.HasSuffix(before, "\t") {
		return line
	}
	word := firstWord(after)
	switch {
	case word == "":
		return before
	case !atStart && !startsWithAddress(strings.TrimLeftFunc(before, separates)):
		return line
	case !atStart && couldBeCell(word):
		return line
	case atStart && strings.Contains(after, ";") && (parseHeader(line) != nil || couldBeCell(word)):
		return line
	}
	return before
}

// addressLike also matches an address with a typing mistake, which must stay an error, and a prefix's length.
var addressLike = regexp.MustCompile(`^(\d+\.\d+\.\d|[0-9a-fA-F]{0,4}:[0-9a-fA-F]{0,4}:|/?\d{1,3}$|0x)`)

func couldBeCell(word string) bool {
	_, isKind := ParseKind(word)
	mayBeAddress := strings.IndexByte("0123456789abcdefABCDEF:/", word[0]) >= 0
	return isKind || strings.EqualFold(word, "via") || mayBeAddress && addressLike.MatchString(word)
}

func firstWord(text string) string {
	text = strings.TrimLeftFunc(text, separates)
	if end := strings.IndexFunc(text, separates); end >= 0 {
		return text[:end]
	}
	return text
}

// prefixListEntry returns the prefix that a line of a Cisco prefix list permits, as bgpq4 writes them.
// It returns "" for the list's other lines, and the line itself if it is none of a list's.
func prefixListEntry(line string) (string, error) {
	if !strings.Contains(line, "prefix-list") {
		return line, nil
	}
	words := strings.FieldsFunc(line, separates)
	if words[0] == "!" || words[0] == "no" {
		return "", nil
	}
	if len(words) < 5 || words[0] != "ip" && words[0] != "ipv6" || words[1] != "prefix-list" {
		return line, nil
	}
	entry := words[3:]
	if entry[0] == "seq" && len(entry) > 3 {
		entry = entry[2:]
	}
	switch {
	case entry[0] == "permit":
		return entry[1], nil
	// That is how bgpq4 writes an empty list.
	case entry[0] == "description", entry[0] == "deny" && strings.HasSuffix(entry[1], "/0"):
		return "", nil
	}
	return "", errors.New("a prefix list may only permit, because its order is not kept")
}

// These are the starts of the two kinds of JSON. Any of a record's keys may come first, as after `jq --sort-keys`.
var (
	spamhausJSON = regexp.MustCompile(`^\s*\{\s*"((cidr|sblid|rir)"\s*:|type"\s*:\s*"metadata")`)
	bgpq4JSON    = regexp.MustCompile(`^\s*\{\s*"[^"]*"\s*:\s*\[\s*\{\s*"(prefix|exact|(less|greater)-equal)"\s*:`)
	// emptyJSON is bgpq4's for a set without routes. Any program may write that, so it counts only in a list.
	emptyJSON = regexp.MustCompile(`^\s*\{\s*"[^"]*"\s*:\s*\[\s*\]`)
)

func (r *textReader) isJSONList(in *bufio.Reader) bool {
	head, _ := in.Peek(512)
	return spamhausJSON.Match(head) || bgpq4JSON.Match(head) || r.opts.Kind != Unicast && emptyJSON.Match(head)
}

// listRecord is a line of Spamhaus's. The last has no prefix, and counts the others.
type listRecord struct {
	CIDR, Type string
	Records    int
}

// readJSONList reads Spamhaus's lines, or bgpq4's objects of named lists.
func (r *textReader) readJSONList(in *bufio.Reader) error {
	head, _ := in.Peek(512)
	named := !spamhausJSON.Match(head)
	counter := &lineCounter{LimitedReader: io.LimitedReader{R: in, N: maxFiller}, line: 1}
	decoder := json.NewDecoder(counter)
	add := func(text string) error {
		r.line, counter.N = counter.lineAt(decoder.InputOffset()), maxFiller
		prefix, err := r.prefix(text)
		if err != nil {
			return err
		}
		target, err := r.defaultTarget(prefix)
		if err != nil {
			return err
		}
		return r.overrule(prefix, target)
	}
	read := readRecords
	if named {
		read = readNamedLists
	}
	err := read(decoder, add)
	if err == nil {
		err = checkEnd(decoder)
	}
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field != "" {
		err = fmt.Errorf("%q has a value of the wrong type: %s", strings.ToLower(wrong.Field), wrong.Value)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errors.New("the file is cut short")
	}
	if err != nil {
		r.line = counter.lineAt(decoder.InputOffset())
		return r.errorf("%v", err)
	}
	return nil
}

// checkEnd fails unless the file has ended. A decoder also has no more values at a stray bracket, or if a read fails.
func checkEnd(decoder *json.Decoder) error {
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}

func readRecords(decoder *json.Decoder, add func(prefix string) error) error {
	for uncounted := 0; uncounted > 0 || decoder.More(); {
		var record listRecord
		if err := decoder.Decode(&record); err != nil {
			return err
		}
		if record.Type != "metadata" {
			if record.CIDR == "" {
				return errors.New(`a record has no "cidr", and its "type" is not "metadata"`)
			}
			uncounted++
			if err := add(record.CIDR); err != nil {
				return err
			}
			continue
		}
		if record.Records > uncounted {
			return fmt.Errorf("the file is cut short: it has %d of its %d records", uncounted, record.Records)
		}
		uncounted = 0
	}
	return nil
}

func readNamedLists(decoder *json.Decoder, add func(prefix string) error) error {
	for depth := 0; depth > 0 || decoder.More(); {
		if depth == 2 && decoder.More() {
			var entry struct{ Prefix string }
			if err := decoder.Decode(&entry); err != nil {
				return err
			}
			if entry.Prefix == "" {
				return errors.New(`an entry has no "prefix"`)
			}
			if err := add(entry.Prefix); err != nil {
				return err
			}
			continue
		}
		token, err := decoder.Token()
		if err != nil {
			return err
		}
		switch token {
		case json.Delim('{'), json.Delim('['):
			depth++
		case json.Delim('}'), json.Delim(']'):
			depth--
		}
	}
	return nil
}
