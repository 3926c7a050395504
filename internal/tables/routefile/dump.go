package routefile

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// The limits on a BGP dump.
const (
	maxPeers = 1 << 16
	// maxPaths bounds the paths that updates leave standing for one prefix.
	maxPaths = 4096
)

type peerName struct {
	addr netip.Addr
	as   uint32
}

type peer struct {
	peerName
	selected bool
	// session counts the times that it went down, which ends all its paths.
	session uint32
}

// bgpPath is one peer's route to a prefix.
type bgpPath struct {
	peer    *peer
	id      uint32 // RFC 7911
	session uint32
	length  uint32 // of the AS path
	target  uint32
}

func (a bgpPath) compare(b bgpPath) int {
	if a.length != b.length {
		return cmp.Compare(a.length, b.length)
	}
	return cmp.Or(a.peer.addr.Compare(b.peer.addr), cmp.Compare(a.peer.as, b.peer.as), cmp.Compare(a.id, b.id))
}

// bgpDump reduces the paths of many peers to one route a prefix. A table lists
// a prefix's paths together, so only the best so far is held. Updates are
// replayed for each peer, and give their result at the end.
type bgpDump struct {
	*Routes
	opts  Options
	name  string
	want  peerName
	peers map[peerName]*peer
	hops  map[gateway]uint32

	row     netip.Prefix
	best    bgpPath
	updated map[netip.Prefix][]bgpPath
	held    int // paths and prefixes in updated
	skipped int // paths without a next hop
}

type gateway struct {
	addr  netip.Addr
	forV4 bool
}

func newBGPDump(routes *Routes, name string, opts Options) (*bgpDump, error) {
	d := &bgpDump{
		Routes: routes, opts: opts, name: name,
		peers: map[peerName]*peer{}, hops: map[gateway]uint32{}, updated: map[netip.Prefix][]bgpPath{},
	}
	text := strings.TrimSpace(opts.Peer)
	if addr, err := netip.ParseAddr(text); err == nil {
		d.want.addr = addr.Unmap()
	} else if as, err := strconv.ParseUint(strings.TrimPrefix(strings.ToUpper(text), "AS"), 10, 32); err == nil {
		d.want.as = uint32(as)
	} else if opts.Peer != "" {
		return nil, fmt.Errorf("peer %q is neither an address such as 198.18.1.2 nor an AS number such as 64500", clip(text))
	}
	return d, nil
}

func (d *bgpDump) peer(addr netip.Addr, as uint32) (*peer, error) {
	name := peerName{addr.Unmap(), as}
	p := d.peers[name]
	if p == nil {
		if len(d.peers) == maxPeers {
			return nil, fmt.Errorf("more than the limit of %d peers", maxPeers)
		}
		p = &peer{peerName: name, selected: d.opts.Peer == "" || name.addr == d.want.addr || !d.want.addr.IsValid() && as == d.want.as}
		d.peers[name] = p
	}
	return p, nil
}

// target returns withdrawn for a path that leads nowhere.
func (d *bgpDump) target(prefix netip.Prefix, hop netip.Addr) (id uint32, err error) {
	key := gateway{hop.Unmap(), prefix.Addr().Is4()}
	if len(d.opts.Via) > 0 || !key.addr.IsGlobalUnicast() && !key.addr.IsLinkLocalUnicast() {
		key.addr = netip.Addr{}
	}
	if id, ok := d.hops[key]; ok {
		return id, nil
	}
	hops, borrowed := d.opts.viaFor(key.forV4)
	if key.addr.IsValid() {
		hops = []NextHop{{Addr: key.addr}}
	} else if len(hops) == 0 && !d.opts.NoNextHops {
		d.skipped++
		return withdrawn, nil
	}
	if borrowed {
		d.warnf("via has no address of the family of %s, so such routes use the other family's", prefix)
	}
	id, err = d.intern(Target{NextHops: hops})
	d.hops[key] = id
	return id, err
}

func (d *bgpDump) warnf(format string, args ...any) {
	d.Warnings = append(d.Warnings, d.name+": "+fmt.Sprintf(format, args...))
}

// entry takes a path of a table.
func (d *bgpDump) entry(prefix netip.Prefix, path bgpPath, hop netip.Addr) (err error) {
	if !path.peer.selected || prefix == d.row && path.compare(d.best) > 0 {
		return nil
	}
	if path.target, err = d.target(prefix, hop); err != nil || path.target == withdrawn {
		return err
	}
	if prefix != d.row {
		err = d.endRow()
	}
	d.row, d.best = prefix, path
	return err
}

func (d *bgpDump) endRow() error {
	if !d.row.IsValid() {
		return nil
	}
	return d.add(d.row, d.best.target)
}

// announce takes a path of an update.
func (d *bgpDump) announce(prefix netip.Prefix, path bgpPath, hop netip.Addr) (err error) {
	if !path.peer.selected {
		return nil
	}
	if path.target, err = d.target(prefix, hop); err != nil {
		return err
	}
	return d.update(prefix, path)
}

// update replaces a peer's path, or removes it if it has no target.
func (d *bgpDump) update(prefix netip.Prefix, path bgpPath) error {
	if !path.peer.selected {
		return nil
	}
	paths := d.updated[prefix]
	d.held -= len(paths)
	paths = slices.DeleteFunc(paths, func(p bgpPath) bool { return p.peer == path.peer && p.id == path.id })
	if path.session = path.peer.session; path.target != withdrawn {
		paths = append(paths, path)
	}
	d.updated[prefix] = paths
	d.pending = len(d.updated)
	if d.held += len(paths); len(paths) > maxPaths || max(d.held, len(d.updated)) > MaxRecords {
		return fmt.Errorf("more than the limit of %d paths to a prefix or %d in all: choose one peer", maxPaths, MaxRecords)
	}
	return nil
}

// stateChange takes the states of RFC 6396, section 4.4.1.
func (p *peer) stateChange(from, to uint32) {
	const established = 6
	if from == established && to != established {
		p.session++
	}
}

func (d *bgpDump) finish() error {
	selected := 0
	for _, p := range d.peers {
		if p.selected {
			selected++
		}
	}
	if selected == 0 && d.opts.Peer != "" {
		return fmt.Errorf("%s: no peer is %q; the file has: %s", d.name, d.opts.Peer, d.listPeers())
	}
	if selected > 1 && d.row.IsValid() && len(d.updated) > 0 {
		d.warnf("any peer's update overrides the table before it: choose one peer for an exact replay")
	}
	if d.skipped > 0 {
		d.warnf("%d paths have no next hop and were left out: give one for the file with via", d.skipped)
	}
	err := d.endRow()
	for _, prefix := range slices.SortedFunc(maps.Keys(d.updated), netip.Prefix.Compare) {
		target := uint32(withdrawn)
		if live := slices.DeleteFunc(d.updated[prefix], func(p bgpPath) bool { return p.session != p.peer.session }); len(live) > 0 {
			target = slices.MinFunc(live, bgpPath.compare).target
		}
		err = cmp.Or(err, d.add(prefix, target))
	}
	if err != nil {
		return fmt.Errorf("%s: %w", d.name, err)
	}
	return nil
}

func (d *bgpDump) listPeers() string {
	const most = 50
	var names []string
	for name := range d.peers {
		names = append(names, fmt.Sprintf("%s (AS%d)", name.addr, name.as))
	}
	if slices.Sort(names); len(names) > most {
		names = append(names[:most], fmt.Sprintf("and %d more", len(names)-most))
	}
	return cmp.Or(strings.Join(names, ", "), "none")
}
