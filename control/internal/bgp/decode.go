package bgp

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/protobuf/proto"

	"carom/control/internal/kernel"
	"carom/control/internal/rib"
)

// decoder turns best-path events into routes.
//
// An event lists the whole set of best paths of each prefix that changed, side
// by side. GoBGP cuts it into messages of one more than the batch size, and
// ends it with a shorter one, which may be empty. So a set is complete only at
// the next prefix or the event's end, and the first end is the end of the dump.
type decoder struct {
	batchSize int
	as        uint32
	set       func(netip.Prefix, *rib.Path)
	reject    func(error)
	peers     func() ([]*gobgp.Peer, error)

	prefix netip.Prefix // of the open set
	open   rib.Path
	paths  map[string]*rib.Path
	key    []byte
	// localAS holds the sessions' own AS numbers, by peer address.
	localAS map[string]uint32
	links   map[source]link
	// sessions counts the changes of a peer's state.
	sessions int

	nlri    gobgp.IPAddressPrefix
	nextHop gobgp.NextHopAttribute
	reach   gobgp.MpReachNLRIAttribute
}

// source is all that a path tells of the peer that it came from.
type source struct{ address, routerID string }

type link struct {
	name string
	err  error
}

// message reports whether an event is complete.
func (d *decoder) message(paths []*gobgp.Path) (complete bool) {
	for _, p := range paths {
		afi := p.GetFamily().GetAfi()
		if p.GetFamily().GetSafi() != gobgp.Family_SAFI_UNICAST || afi != gobgp.Family_AFI_IP && afi != gobgp.Family_AFI_IP6 {
			continue
		}
		prefix, err := d.prefixOf(p)
		if err != nil {
			d.reject(fmt.Errorf("a prefix from %s: %w", p.NeighborIp, err))
			continue
		}
		if d.begin(prefix); !p.IsWithdraw && !p.IsNexthopInvalid {
			d.add(d.nextHopOf(p), source{p.NeighborIp, p.SourceId}, p.SourceAsn)
		}
	}
	if complete = len(paths) != d.batchSize+1; complete {
		d.endSet()
	}
	return complete
}

func (d *decoder) prefixOf(p *gobgp.Path) (netip.Prefix, error) {
	if err := proto.Unmarshal(p.GetNlri().GetValue(), &d.nlri); err != nil {
		return netip.Prefix{}, err
	}
	addr, err := netip.ParseAddr(d.nlri.Prefix)
	if err != nil {
		return netip.Prefix{}, err
	}
	// GoBGP prints ::ffff:a.b.c.d as if it were IPv4.
	if p.Family.Afi == gobgp.Family_AFI_IP6 {
		addr = netip.AddrFrom16(addr.As16())
	}
	return addr.Prefix(int(d.nlri.PrefixLen))
}

// begin opens a prefix's set, unless it is open.
func (d *decoder) begin(prefix netip.Prefix) {
	if prefix != d.prefix {
		d.endSet()
		d.prefix = prefix
	}
}

func (d *decoder) add(hop netip.Addr, from source, as uint32) {
	if err := d.addPath(rib.NextHop{Addr: hop}, from, as); err != nil {
		d.reject(fmt.Errorf("%s from %s: %w", d.prefix, from.address, err))
	}
}

func (d *decoder) endSet() {
	const maxRemembered = 1 << 14
	if !d.prefix.IsValid() {
		return
	}
	var path *rib.Path
	if hops := d.open.NextHops; len(hops) > 0 {
		slices.SortFunc(hops, func(a, b rib.NextHop) int {
			if a.Addr == b.Addr {
				return strings.Compare(a.Interface, b.Interface)
			}
			return a.Addr.Compare(b.Addr)
		})
		hops, d.key = slices.Compact(hops), append(d.key[:0], d.open.Distance)
		for _, n := range hops {
			d.key = append(append(append(n.Addr.AppendTo(d.key), '%'), n.Interface...), 0)
		}
		if path = d.paths[string(d.key)]; path == nil {
			if d.paths == nil || len(d.paths) == maxRemembered {
				d.paths = map[string]*rib.Path{}
			}
			path = &rib.Path{Distance: d.open.Distance, NextHops: slices.Clone(hops)}
			d.paths[string(d.key)] = path
		}
	}
	d.set(d.prefix, path)
	d.prefix, d.open = netip.Prefix{}, rib.Path{NextHops: d.open.NextHops[:0]}
}

func (d *decoder) addPath(hop rib.NextHop, from source, as uint32) error {
	if !hop.Addr.IsGlobalUnicast() {
		peer, err := netip.ParseAddr(from.address)
		// GoBGP drops the link-local half of a pair of next hops. Without a
		// global half, the peer's own address stands for it.
		if hop.Addr.IsUnspecified() && peer.IsLinkLocalUnicast() {
			hop.Addr = peer
		}
		switch local := err != nil; {
		case local && hop.Addr.IsUnspecified(): // a prefix that we announce
			return nil
		case !hop.Addr.IsLinkLocalUnicast():
			return fmt.Errorf("next hop %s is not a neighbour's address", hop.Addr)
		case hop.Addr.Is6():
			if hop.Interface, err = d.linkOf(from); err != nil {
				return fmt.Errorf("next hop %s is link-local, and %w", hop.Addr, err)
			}
		}
	}
	if as != 0 && (as == d.as || as == d.localAS[from.address]) {
		d.open.Distance = rib.InternalBGP
	}
	d.open.NextHops = append(d.open.NextHops, hop)
	return nil
}

func (d *decoder) nextHopOf(p *gobgp.Path) (hop netip.Addr) {
	for _, attr := range p.Pattrs {
		switch {
		case strings.HasSuffix(attr.TypeUrl, ".NextHopAttribute") && p.Family.Afi == gobgp.Family_AFI_IP:
			if proto.Unmarshal(attr.Value, &d.nextHop) == nil {
				hop, _ = netip.ParseAddr(d.nextHop.NextHop)
			}
		case strings.HasSuffix(attr.TypeUrl, ".MpReachNLRIAttribute"):
			if proto.Unmarshal(attr.Value, &d.reach) != nil || d.reach.GetFamily().GetAfi() != p.Family.Afi || d.reach.GetFamily().GetSafi() != p.Family.Safi {
				continue
			}
			for _, text := range d.reach.NextHops {
				if hop, _ = netip.ParseAddr(text); hop.IsGlobalUnicast() {
					break
				}
			}
			return hop.Unmap()
		}
	}
	return hop.Unmap()
}

func (d *decoder) peerChanged(p *gobgp.Peer) {
	d.sessions++
	if d.links = nil; p.GetState().GetSessionState() == gobgp.PeerState_ESTABLISHED {
		d.localAS[p.State.NeighborAddress] = p.State.LocalAsn
	} else {
		delete(d.localAS, p.GetState().GetNeighborAddress())
	}
}

// linkOf returns the interface of a peer, which its paths do not tell.
func (d *decoder) linkOf(from source) (string, error) {
	l, ok := d.links[from]
	if !ok {
		peers, err := d.peers()
		if err != nil {
			return "", fmt.Errorf("the peers cannot be listed: %w", err)
		}
		if l = findLink(from, peers); d.links == nil {
			d.links = map[source]link{}
		}
		d.links[from] = l
	}
	return l.name, l.err
}

func findLink(from source, peers []*gobgp.Peer) link {
	var names, identified []string
	for _, p := range peers {
		addr, err := netip.ParseAddr(p.GetState().GetNeighborAddress())
		if err != nil || addr.WithZone("").String() != from.address {
			continue
		}
		own := []string{addr.Zone()}
		if addr.Zone() == "" {
			own = attachedTo(addr)
		}
		if names = append(names, own...); p.State.RouterId == from.routerID {
			identified = append(identified, own...)
		}
	}
	switch {
	case len(names) == 1:
		return link{name: names[0]}
	case len(identified) == 1:
		return link{name: identified[0]}
	case len(names) == 0:
		return link{err: errors.New("the peer is on none of this host's links")}
	}
	return link{err: fmt.Errorf("the peer may be on any of %q: give it a different address on each", names)}
}

// attachedTo names the interfaces that have an address in their subnet.
func attachedTo(addr netip.Addr) (names []string) {
	links, _ := net.Interfaces()
	for _, l := range links {
		addrs, _ := l.Addrs()
		if slices.ContainsFunc(addrs, func(a net.Addr) bool {
			subnet, ok := a.(*net.IPNet)
			return ok && kernel.PrefixOf(subnet).Contains(addr)
		}) {
			names = append(names, l.Name)
		}
	}
	return names
}
