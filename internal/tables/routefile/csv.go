package routefile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"carom/internal/text/sheet"
)

// row is the cells of a line under a header.
type row struct {
	*columns
	cells []string
}

func (c *columns) row(line string) row {
	cells := sheet.Split(line, c.separator)
	// In a note # is text. Where a field of the route stands, it starts a comment.
	for i, cell := range cells {
		isText := i < len(c.roles) && (c.roles[i] == ignored || c.roles[i] > distanceRole || c.roles[i] == prefixRole && len(c.of[prefixRole]) > 1)
		if at := strings.IndexByte(cell, '#'); at >= 0 && !c.classic && (!isText || at == 0 && c.separator == sheet.Blanks) {
			if isSpreadsheetError(cell) {
				continue
			}
			if cells[i] = strings.TrimSpace(cell[:at]); !strings.Contains(line, cell+`"`) {
				cells = cells[:i+1]
				break
			}
		}
	}
	return row{c, cells}
}

func isSpreadsheetError(cell string) bool {
	return slices.Contains([]string{"#N/A", "#REF!", "#VALUE!", "#NAME?", "#NUM!", "#DIV/0!"}, cell)
}

func (w row) cell(i int) string {
	if i >= len(w.cells) {
		return ""
	}
	return strings.TrimFunc(w.cells[i], separates)
}

// first returns the first cell of a role that is not empty.
func (w row) first(kind role) string {
	for _, i := range w.of[kind] {
		if cell := w.cell(i); cell != "" {
			return cell
		}
	}
	return ""
}

// hops returns the text of the next hops.
func (w row) hops() (text string) {
	for _, i := range w.of[nextHopRole] {
		text += " " + w.cell(i)
	}
	// Several next hops in the last column need no quotes.
	if width := len(w.roles); len(w.cells) > width && w.roles[width-1] == nextHopRole {
		text += " " + strings.Join(w.cells[width:], " ")
	}
	return strings.TrimSpace(text)
}

// destination finds the prefix. A title such as prefix, subnet or CIDR may stand
// over an address or over its mask, so the cells decide.
func (r *textReader) destination(w row) (prefix netip.Prefix, err error) {
	var text, spare string
	for _, i := range w.of[prefixRole] {
		cell := w.cell(i)
		if w.classic || strings.EqualFold(cell, "default") {
			cell = w.spellOut(cell)
		}
		if r.split(cell); len(r.words) == 0 {
			continue
		}
		words, bad := r.joinMask(r.words)
		var found netip.Prefix
		if bad == nil {
			found, bad = ParsePrefix(words[0])
		}
		if bad == nil && len(words) > 1 {
			bad = fmt.Errorf("%q is more than one prefix: give each a row", clip(cell))
		}
		if bad == nil && (text == "" || isNetmask(text) && !strings.Contains(text, "/") || !strings.Contains(text, "/") && found.Addr() == prefix.Addr() && words[0] != text) {
			spare, text, prefix = cmp.Or(text, spare), words[0], found
		} else {
			spare, err = cell, cmp.Or(err, bad)
		}
	}
	if text == "" {
		return prefix, cmp.Or(err, errors.New("the prefix column is empty"))
	}
	hasLength := strings.Contains(text, "/")
	mask, wildcard := w.first(maskRole), false
	if mask == "" {
		mask = w.first(wildcardRole)
		wildcard = mask != ""
	}
	if _, ok := parseLength(spare, prefix.Addr(), false); mask == "" && !hasLength && (ok || isNetmask(spare)) {
		mask = spare
	}
	if len(w.of[nextHopRole]) == 0 && spare != mask && startsWithAddress(spare) {
		r.note("no column is titled next_hop, so the address beside the prefix is ignored")
	}
	for _, i := range w.of[ignored] {
		if cell := w.cell(i); mask == "" && !hasLength && isNetmask(cell) {
			if _, ok := parseLength(cell, prefix.Addr(), false); ok {
				mask = cell
				r.note(fmt.Sprintf("the column %q is taken as the netmask", clip(w.titles[i])))
			}
		}
	}
	switch length, ok := parseLength(mask, prefix.Addr(), wildcard); {
	case mask == "":
		if !hasLength && !w.classic && (strings.HasSuffix(text, ".0") || strings.HasSuffix(text, "::")) {
			r.note("an address without a mask or length is read as a host route: if a column holds the length, title it length")
		}
	case hasLength:
		if !ok || length != prefix.Bits() {
			r.note("the mask column disagrees with the prefix's own length, and is ignored")
		}
	case !ok:
		return prefix, maskError(mask, prefix.Addr())
	default:
		prefix = netip.PrefixFrom(prefix.Addr(), length)
	}
	return r.mask(prefix), nil
}

// readRow reads a line under a header.
func (r *textReader) readRow(line string) error {
	w := r.columns.row(line)
	prefix, err := r.destination(w)
	if err != nil {
		return err
	}
	act, known := parseAction(w.first(actionRole))
	kind, discards := ParseKind(cmp.Or(w.first(actionRole), w.first(typeRole)))
	if !known && !discards && w.first(actionRole) != "" {
		return fmt.Errorf("the action %q is neither A nor W", clip(w.first(actionRole)))
	}
	if act == withdraw {
		return r.overrule(prefix, withdrawn)
	}
	if len(w.cells) > len(w.roles) && w.roles[len(w.roles)-1] != nextHopRole && !w.classic && w.separator != sheet.Blanks &&
		strings.Join(w.cells[len(w.roles):], "") != "" {
		r.note("the row has more cells than the header, and the last are ignored: quote a cell that holds the separator")
	}
	route, rule := ranked{rank: rank{distance: r.number(w, distanceRole), metric: r.number(w, metricRole)}}, lastWins
	hops, port := w.hops(), w.first(interfaceRole)
	if w.classic {
		if kind, rule = w.classicKind(prefix, hops); w.isOwn(prefix) {
			r.note("local, broadcast and multicast routes are left out")
			return nil
		}
	}
	if r.windows || strings.Count(port, ".") == 3 { // Windows names a port by its address or number
		port = ""
	}
	switch r.split(hops); {
	case kind != Unicast:
		route.target, err = r.intern(Target{Kind: kind})
	case isOnLink(hops) && port != "":
		route.target, err = r.resolve(prefix, Target{NextHops: []NextHop{{Interface: port}}})
	case isOnLink(hops) && len(r.opts.Via) == 0 && !r.opts.NoNextHops:
		r.note("routes with neither a gateway nor an interface's name are left out: give a next hop for them with via")
		return nil
	case len(r.words) == 0 || isOnLink(hops):
		route.target, err = r.defaultTarget(prefix)
	case slices.ContainsFunc(r.words, isIPRouteWord):
		return r.readIPRoute(append([]string{prefix.String()}, r.words...), act)
	default:
		for i, word := range r.words {
			if port != "" && len(word) > 5 && strings.EqualFold(word[:5], "fe80:") && !strings.Contains(word, "%") {
				r.words[i] += "%" + port
			}
		}
		route.target, err = r.target(r.words)
	}
	switch {
	case err != nil:
		return err
	case len(w.of[actionRole]) > 0:
		return r.overrule(prefix, route.target)
	case rule == bothWin && !r.hasGateway(r.best[keyOf(prefix)].target):
		rule = firstWins
	}
	return r.offer(prefix, route, rule)
}

func (r *textReader) hasGateway(target uint32) bool {
	return target != withdrawn && slices.ContainsFunc(r.targets[target].NextHops, func(n NextHop) bool { return n.Addr.IsValid() })
}

// number reads a metric or a distance. An empty cell is 0.
func (r *textReader) number(w row, kind role) uint32 {
	if len(w.of[kind]) == 0 {
		return 0
	}
	text := w.cell(w.of[kind][0])
	n, err := strconv.ParseFloat(strings.TrimSuffix(cmp.Or(text, "0"), ",0"), 64)
	if (err != nil || n < -1 || n >= 1<<32 || n != math.Trunc(n)) && !w.classic {
		r.note(fmt.Sprintf("a cell under %q is not a whole number, and counts as 0", clip(w.titles[w.of[kind][0]])))
		return 0
	}
	return uint32(int64(n)) // -1 is how the classic tools print the highest
}
