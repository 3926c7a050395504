package routefile

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// The fields of a line of `bgpdump -m`. ADD-PATH puts an identifier after the prefix.
const (
	fieldType = iota
	fieldTime
	fieldEvent
	fieldPeer
	fieldPeerAS
	fieldPrefix
	fieldASPath
	fieldOrigin
	fieldNextHop
)

func isBGPDump(line string) bool {
	return (strings.HasPrefix(line, "TABLE_DUMP") || strings.HasPrefix(line, "BGP4MP")) && strings.Contains(line, "|")
}

func (r *textReader) readBGPDump(line string) (err error) {
	if r.dump == nil {
		if r.dump, err = newBGPDump(r.Routes, r.name, r.opts); err != nil {
			return err
		}
	}
	f := r.words[:0]
	for field := range strings.SplitSeq(line, "|") {
		if f = append(f, strings.TrimSpace(field)); len(f) > fieldNextHop+2 {
			break
		}
	}
	if r.words = f; strings.Contains(f[fieldType], "LOCAL") { // what the collector sent
		return nil
	}
	extra, need := 0, fieldPrefix+1
	if strings.HasSuffix(f[fieldType], "_AP") {
		extra = 1
	}
	if len(f) >= need {
		switch f[fieldEvent] {
		case "A", "B":
			need = fieldNextHop + extra + 2 // a field after it shows that the next hop is whole
		case "W":
			need += extra
		case "STATE":
			need++
		default:
			return fmt.Errorf("%q is not one of bgpdump's events: A, B, W or STATE", clip(f[fieldEvent]))
		}
	}
	if len(f) < need {
		return fmt.Errorf("the line is cut short: it has %d of bgpdump's fields and needs %d", len(f), need)
	}
	return r.readEvent(f, extra)
}

func (r *textReader) readEvent(f []string, extra int) (err error) {
	number := func(what, text string) uint32 {
		n, bad := strconv.ParseUint(text, 10, 32)
		if bad != nil {
			err = fmt.Errorf("%s %q is not a number", what, clip(text))
		}
		return uint32(n)
	}
	addr, err := netip.ParseAddr(f[fieldPeer])
	if err != nil {
		return fmt.Errorf("peer %q is not an address", clip(f[fieldPeer]))
	}
	var path bgpPath
	as := number("AS", f[fieldPeerAS])
	if extra > 0 && f[fieldEvent] != "STATE" {
		path.id = number("path identifier", f[fieldPrefix+1])
	}
	if err == nil {
		path.peer, err = r.dump.peer(addr, as)
	}
	if err != nil {
		return err
	}
	if f[fieldEvent] == "STATE" {
		path.peer.stateChange(number("state", f[fieldPrefix]), number("state", f[fieldPrefix+1]))
		return err
	}
	prefix, err := r.prefix(f[fieldPrefix])
	if err != nil {
		return err
	}
	if f[fieldEvent] == "W" {
		return r.dump.update(prefix, path)
	}
	hop, err := netip.ParseAddr(f[fieldNextHop+extra])
	if err != nil && f[fieldNextHop+extra] != "" {
		return fmt.Errorf("next hop %q is not an address", clip(f[fieldNextHop+extra]))
	}
	if path.length = textPathLength(f[fieldASPath+extra]); f[fieldEvent] == "B" {
		return r.dump.entry(prefix, path, hop.WithZone(""))
	}
	return r.dump.announce(prefix, path, hop.WithZone(""))
}

// textPathLength counts an AS path in which {a,b} is a set, and (a b) and [a,b]
// are segments of a confederation.
func textPathLength(path string) (length uint32) {
	within := false
	for word := range strings.FieldsSeq(path) {
		if within = within || word[0] == '(' || word[0] == '['; !within {
			length++
		}
		within = within && !strings.ContainsAny(word, ")]")
	}
	return length
}
