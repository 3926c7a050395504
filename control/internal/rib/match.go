package rib

import "net/netip"

// Match returns the prefix whose route an address takes, whether that route is BGP's, and its gateways. The prefix is invalid if there is none.
func (r *RIB) Match(addr netip.Addr) (_ netip.Prefix, isBGP bool, gateways []netip.Addr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for prefix, id := range r.index.Supernets(netip.PrefixFrom(addr, addr.BitLen())) {
		if e := r.entries[id]; e.winner != nil {
			for _, next := range r.describe(e).NextHops {
				gateways = append(gateways, next.Address)
			}
			return prefix, e.winner.source == BGP, gateways
		}
	}
	return netip.Prefix{}, false, nil
}
