package filter

import (
	"math/rand/v2"
	"net/netip"
	"testing"
)

// The list's own tests show that a sieve passes every listed address. This shows that it stops most others.
func TestASieveStopsMostAddressesBesideItsList(t *testing.T) {
	const tries = 10_000
	rng := rand.New(rand.NewPCG(1, 4))
	for _, c := range []struct {
		within  string
		lengths []int
	}{
		{"10.0.0.0/8", []int{32, 30}},
		{"0.0.0.0/0", []int{32, 24, 20}},
		{"2001:db8::/32", []int{128, 64, 56}},
		{"2000::/3", []int{48, 32, 29}},
	} {
		within := netip.MustParsePrefix(c.within)
		draw := func() netip.Addr {
			bytes := within.Addr().AsSlice()
			for bit := within.Bits(); bit < 8*len(bytes); bit++ {
				bytes[bit/8] |= byte(rng.IntN(2)) << (7 - bit%8)
			}
			a, _ := netip.AddrFromSlice(bytes)
			return a
		}
		var prefixes []netip.Prefix
		for i := range 5000 {
			prefixes = append(prefixes, netip.PrefixFrom(draw(), c.lengths[i%len(c.lengths)]))
		}
		s := NewList(prefixes).sieves[familyOf(within.Addr().Is6())]
		passed := 0
		for range tries {
			a := draw()
			place := s.place(spanOf(netip.PrefixFrom(a, a.BitLen())).first.high)
			passed += int(s.words[place/32] >> (place % 32) & 1)
		}
		if passed > tries/5 {
			t.Errorf("in %s, the sieve passed %d of %d addresses", within, passed, tries)
		}
	}
}
