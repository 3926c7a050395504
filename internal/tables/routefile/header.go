package routefile

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"carom/internal/text/sheet"
)

// role is what a column holds.
type role uint8

const (
	ignored role = iota
	prefixRole
	addressRole // a prefix, if no column has a plainer title for one
	maskRole
	wildcardRole
	nextHopRole
	actionRole
	metricRole
	distanceRole
	interfaceRole
	flagsRole
	typeRole
	roles
)

var roleOfTitle = func() map[string]role {
	byTitle := map[string]role{}
	for kind, titles := range [roles]string{
		prefixRole: "prefix network destination dest dst route cidr subnet net ipprefix",
		addressRole: "address ip ipaddress ipv ipvaddress addr target networkaddress networkdestination networkid networkprefix destinationnetwork " +
			"destinationprefix destinationaddress destinationip destinationcidr destinationcidrblock destinationsubnet destip dstaddress " +
			"addressprefix subnetaddress subnetid ipvprefix prefixes destinationmask networkmask ipmask",
		maskRole:      "length len prefixlen prefixlength masklen bits plen pfxlen prefixsize prefixbits cidrlength cidrprefix cidrbits netbits slash",
		nextHopRole:   "nexthop nexthops via gateway gateways gw nh next",
		actionRole:    "action op event operation",
		metricRole:    "metric met cost routemetric",
		distanceRole:  "distance ad admindistance administrativedistance",
		interfaceRole: "interface iface if netif dev device",
		flagsRole:     "flags flag",
		typeRole:      "type",
	} {
		for title := range strings.FieldsSeq(titles) {
			byTitle[title] = role(kind)
		}
	}
	return byTitle
}()

var (
	maskTitle    = regexp.MustCompile(`mask|masque|m[aá]scara|maschera`)
	nextHopTitle = regexp.MustCompile(`^(default|ip|ipv)?(nexthop|gateway|gw|router)(ip|ipv)?(address|addr)?$`)
	// weightyTitle matches the columns that would change a router's choice.
	weightyTitle = regexp.MustCompile(`metri|cost|weight|distance|^(local)?pref(erence)?$|prio|^med$|capacity|bandwidth|^vrf|^(routing)?table|length|nexthop|gateway`)
	// twoWords are the titles that hold a blank, where blanks also part the columns.
	twoWords = []string{"next hop", "next hops", "network destination", "network address", "gateway address", "ip address", "destination network",
		"destination prefix", "destination address", "admin distance", "wildcard mask", "mask length"}
)

// columns says where a header puts the fields of a route.
type columns struct {
	header    string
	line      int
	separator byte
	titles    []string
	roles     []role
	of        [roles][]int
	classic   bool // the output of route or netstat
	ipv6      bool // in BSD's section for that family
}

func parseHeader(line string) *columns {
	c := &columns{header: line, separator: sheet.Separator(line)}
	cells := sheet.Split(line, c.separator)
	for i := 0; i < len(cells); i++ {
		cell := cells[i]
		if _, err := ParsePrefix(cell); err == nil || strings.Count(cell, ".") > 2 {
			return nil
		}
		if c.separator == sheet.Blanks && cell[:min(len(cell), 1)] == "#" && i > 0 {
			break
		}
		if c.separator == sheet.Blanks && i+1 < len(cells) {
			first, second := sheet.Title(cell), sheet.Title(cells[i+1])
			hasPrefix := len(c.of[prefixRole])+len(c.of[addressRole]) > 0
			if slices.Contains(twoWords, first+" "+second) || hasPrefix && roleOfTitle[first] == prefixRole && roleOf(second) == maskRole {
				i++
				cell += " " + cells[i]
			}
		}
		title, _, _ := strings.Cut(cell, " #")
		kind := roleOf(sheet.Title(title))
		c.of[kind], c.titles, c.roles = append(c.of[kind], len(c.roles)), append(c.titles, cell), append(c.roles, kind)
		if title != cell && kind != ignored && title+" #" != cell { // a comment ends the header
			break
		}
	}
	if len(c.of[prefixRole])+len(c.of[nextHopRole])+len(c.of[maskRole]) == 0 && len(c.of[ignored]) > 0 {
		return nil // a title such as "IP address plan"
	}
	if c.of[prefixRole] = append(c.of[prefixRole], c.of[addressRole]...); len(c.of[prefixRole]) == 0 {
		return nil
	}
	c.classic = c.separator == sheet.Blanks && len(c.of[nextHopRole]) > 0 && len(c.of[interfaceRole]) > 0 &&
		(len(c.of[flagsRole]) > 0 || strings.Contains(line, "Network Destination"))
	return c
}

func roleOf(title string) role {
	switch kind, known := roleOfTitle[title]; {
	case known:
		return kind
	case strings.Contains(title, "wildcard") || strings.HasPrefix(title, "inverse"):
		return wildcardRole
	case maskTitle.MatchString(title):
		return maskRole
	case nextHopTitle.MatchString(title) && title != "router":
		return nextHopRole
	}
	return ignored
}

// readHeader reports whether a line is a header, and follows it if so.
func (r *textReader) readHeader(line string) bool {
	c := parseHeader(line)
	if c == nil {
		return false
	}
	if r.columns != nil && r.n == 0 { // that was a title, such as "Route list"
		r.notes = slices.DeleteFunc(r.notes, func(n note) bool { return n.line == r.columns.line })
	}
	c.line = r.line
	if r.columns, r.headed = c, r.n; len(c.of[nextHopRole]) == 0 && len(c.of[ignored]) > 0 {
		r.note("no column is titled next_hop, so the columns beside the prefix are ignored")
	}
	for i, kind := range c.roles {
		isRank := kind == metricRole || kind == distanceRole
		if kind == ignored && weightyTitle.MatchString(sheet.Title(c.titles[i])) || isRank && (len(c.of[actionRole]) > 0 || c.of[kind][0] != i) {
			r.note(fmt.Sprintf("the column %q is ignored", clip(c.titles[i])))
		}
	}
	return true
}
