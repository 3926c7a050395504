package routefile

import (
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// This file knows the habits of route and netstat on Linux, BSD, macOS and Windows.

var captions = []string{"Kernel IP routing table", "Kernel IPv6 routing table", "Routing tables", "Internet:", "Internet6:",
	"IPv4 Route Table", "IPv6 Route Table", "Active Routes:", "Persistent Routes:", "Interface List", "None"}

// prompt matches a shell's line that was pasted with the table that it printed.
var prompt = regexp.MustCompile(`^(\$|\[?\w+@[^$#,;]*[$#]) (sudo )?(ip|route|netstat)( -?\w+)*\s*$`)

// headless matches a row of `route -n` whose header was cut off, as by grep.
var headless = regexp.MustCompile(`^\s*[\d.]{7,}\s+\S+\s+[\d.]{7,}\s+[A-Z!]+(\s+[\d-]+){3}\s+\S+\s*$`)

const routeHeader = "Destination Gateway Genmask Flags Metric Ref Use Iface"

// readCaption reports whether a line only frames a table.
func (r *textReader) readCaption(line string) bool {
	if r.section == "" && line != "" && line[0] >= '0' && line[0] <= '9' {
		return false
	}
	line = strings.TrimSpace(line)
	switch {
	case strings.HasPrefix(line, "===") || strings.HasPrefix(line, "---") || strings.HasPrefix(line, "|-"):
		return strings.Trim(line, "=-+|: \t") == ""
	case slices.Contains(captions, line):
		if line != "None" {
			r.section = line
		}
		r.windows = r.windows || line == "Active Routes:"
		return true
	case r.section == "Persistent Routes:":
		r.note("persistent routes are left out: those in use are among the active ones")
		return true
	}
	return r.section == "Interface List" || r.windows && strings.HasPrefix(line, "Default Gateway:")
}

func isOnLink(gateway string) bool {
	switch strings.ToLower(gateway) {
	case "0.0.0.0", "::", "[::]", "*", "on-link", "direct", "connected", "directly connected":
		return true
	}
	if len(gateway) > 17 || strings.Count(gateway, ":") != 5 || strings.Contains(gateway, "::") {
		return strings.HasPrefix(gateway, "link#")
	}
	_, err := net.ParseMAC(shortOctet.ReplaceAllString(gateway, "0$0"))
	return err == nil
}

var (
	shortOctet = regexp.MustCompile(`\b\w\b`)
	zone       = regexp.MustCompile(`%[^/]*`)
)

// spellOut undoes the abbreviations of a destination: default, [::]/0, fe80::%lo0/64, 10/8 and 192.168.1.
func (w row) spellOut(cell string) string {
	if strings.EqualFold(cell, "default") {
		if strings.Contains(w.hops(), ":") || len(w.of[maskRole]) == 0 && w.ipv6 {
			return "::/0"
		}
		return "0.0.0.0/0"
	}
	if strings.Contains(cell, ":") {
		return zone.ReplaceAllString(strings.Replace(cell, "[::]", "::", 1), "")
	}
	addr, length, hasLength := strings.Cut(cell, "/")
	if bits, _ := strconv.Atoi(length); bits >= 96 { // as older versions of route write an IPv4-mapped prefix
		return "::ffff:" + cell
	}
	if dots := strings.Count(addr, "."); dots < 3 && addr != "" && strings.Trim(addr, "0123456789.") == "" {
		if !hasLength {
			length = fmt.Sprint(8 * (dots + 1))
		}
		return addr + strings.Repeat(".0", 3-dots) + "/" + length
	}
	return cell
}

func (w row) classicKind(prefix netip.Prefix, gateway string) (Kind, tie) {
	switch flags := w.first(flagsRole); {
	case strings.Contains(flags, "!") || strings.Contains(flags, "R") && len(w.of[metricRole]) == 0:
		return Unreachable, firstWins
	case strings.Contains(flags, "B") || w.first(interfaceRole) == "*":
		return Blackhole, firstWins
	case prefix.Addr().Is6() && !isOnLink(gateway) && w.first(metricRole) != "" && !strings.ContainsAny(flags, "A"):
		return Unicast, bothWin
	}
	return Unicast, firstWins
}

// isOwn reports whether a row is about the host itself, and not about forwarding.
func (w row) isOwn(prefix netip.Prefix) bool {
	flags := w.first(flagsRole)
	return prefix.Addr().Is4In6() || prefix.Addr().IsMulticast() || prefix.Addr().IsLoopback() ||
		prefix.Addr() == netip.AddrFrom4([4]byte{255, 255, 255, 255}) ||
		flags == "Un" || flags == "!n" && w.first(metricRole) == "-1"
}

// command turns a line that would add a static route into the words of one:
// `ip route add`, `route add -net`, and the `ip route` of IOS and FRR.
func command(words []string) []string {
	start := 0
	for start < len(words)-1 && slices.Contains([]string{"ip", "ipv6", "-4", "-6", "-p", "route", "add", "-net", "-host"}, strings.ToLower(words[start])) {
		start++
	}
	if !slices.ContainsFunc(words[:start], func(w string) bool { return strings.EqualFold(w, "route") }) {
		return words
	}
	if _, err := ParsePrefix(words[start]); err != nil && !isIPRoute(words[start:]) {
		return words
	}
	for i, word := range words {
		if word == "gw" {
			words[i] = "via"
		} else if strings.EqualFold(word, "null0") {
			words[i] = "blackhole"
		}
	}
	return words[start:]
}
