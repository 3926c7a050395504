// Package tablegen makes routing tables that resemble the Internet's, and
// addresses to look up in any table.
package tablegen

import (
	"bufio"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"

	"carom/fib"
	"carom/internal/tables/routefile"
)

// The sizes of the Internet's table in May 2026, rounded.
const (
	FullIPv4 = 1_040_000
	FullIPv6 = 246_000
)

// Prefixes of each length, per 10,000, in RIPE RIS data of that month.
var (
	lengths4 = map[int]int{12: 3, 13: 6, 14: 12, 15: 20, 16: 131, 17: 80, 18: 128, 19: 245, 20: 438, 21: 503, 22: 1091, 23: 1035, 24: 6308}
	lengths6 = map[int]int{
		24: 4, 28: 7, 29: 221, 30: 34, 31: 14, 32: 1086, 33: 220, 34: 211, 35: 75, 36: 383, 37: 49, 38: 109,
		39: 74, 40: 938, 41: 69, 42: 119, 43: 59, 44: 1010, 45: 183, 46: 229, 47: 363, 48: 4543,
	}
)

// Generate returns distinct prefixes, sorted, IPv4 first. As on the Internet,
// they come in runs inside allocations, and none covers a reserved address.
func Generate(seed uint64, ipv4, ipv6 int) []netip.Prefix {
	rng := rand.New(rand.NewPCG(seed, 4))
	all := append(family(rng, ipv4, lengths4, place4(rng, ipv4)), family(rng, ipv6, lengths6, place6(rng, ipv6))...)
	slices.SortFunc(all, netip.Prefix.Compare)
	return all
}

func family(rng *rand.Rand, n int, weights map[int]int, place func(bits int) netip.Addr) []netip.Prefix {
	var lengths []int
	for bits := range 129 {
		lengths = append(lengths, slices.Repeat([]int{bits}, weights[bits])...)
	}
	list, seen := make([]netip.Prefix, 0, n), make(map[[17]byte]struct{}, n)
	for len(list) < n {
		bits := lengths[rng.IntN(len(lengths))]
		addr := place(bits)
		for range 1 + rng.IntN(6) {
			prefix := netip.PrefixFrom(addr, bits).Masked()
			var key [17]byte
			*(*[16]byte)(key[:]), key[16] = prefix.Addr().As16(), byte(bits)
			if _, repeated := seen[key]; !repeated && len(list) < n && Routable(prefix) {
				list, seen[key] = append(list, prefix), struct{}{}
			}
			addr = withHostBits(prefix, ^uint64(0), ^uint64(0)).Next()
		}
	}
	return list
}

func place4(rng *rand.Rand, n int) func(int) netip.Addr {
	blocks := make([]uint32, n/35+1) // the /16s that hold longer prefixes
	for i := range blocks {
		for !Routable(netip.PrefixFrom(fib.Addr4(blocks[i]).Addr(), 16)) {
			blocks[i] = rng.Uint32() &^ 0xffff
		}
	}
	return func(bits int) netip.Addr {
		if bits <= 16 {
			return fib.Addr4(rng.Uint32()).Addr()
		}
		return fib.Addr4(blocks[rng.IntN(len(blocks))] | rng.Uint32()&0xffff).Addr()
	}
}

func place6(rng *rand.Rand, n int) func(int) netip.Addr {
	registries := []uint64{0x2400, 0x2600, 0x2800, 0x2a00, 0x2c00}
	allocation := func() uint64 { return registries[rng.IntN(len(registries))]<<48 | rng.Uint64N(1<<20)<<32 }
	holders := make([]uint64, n/15+1) // the /32s that hold longer prefixes
	for i := range holders {
		holders[i] = allocation()
	}
	return func(bits int) netip.Addr {
		if bits <= 32 {
			return fib.Addr6{Hi: allocation()}.Addr()
		}
		// Holders differ in size, and favour a few /40s.
		holder := holders[rng.IntN(rng.IntN(len(holders))+1)]
		return fib.Addr6{Hi: holder | rng.Uint64N(4)<<(24+rng.IntN(2)*6) | rng.Uint64N(1<<24)}.Addr()
	}
}

var reserved = func() (list []netip.Prefix) {
	for _, text := range []string{
		"0.0.0.0/8", "10.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16", "198.18.0.0/15", "224.0.0.0/3",
		"::/8", "2001:db8::/32", "fc00::/6",
	} {
		list = append(list, netip.MustParsePrefix(text))
	}
	return list
}()

// Routable reports whether a prefix is clear of the addresses that routers do
// not forward, and of those that Carom's labs use.
func Routable(p netip.Prefix) bool { return p.IsValid() && !slices.ContainsFunc(reserved, p.Overlaps) }

func withHostBits(p netip.Prefix, hi, lo uint64) netip.Addr {
	if p.Addr().Is4() {
		return (fib.From4(p.Addr()) | fib.Addr4(uint32(hi)>>p.Bits())).Addr()
	}
	a := fib.From6(p.Addr())
	return fib.Addr6{Hi: a.Hi | hi>>p.Bits(), Lo: a.Lo | lo>>max(p.Bits()-64, 0)}.Addr()
}

// Probes returns n addresses, each a random one inside a random prefix.
// Repeating one address, or drawing them uniformly, would measure nothing.
func Probes(seed uint64, prefixes []netip.Prefix, n int) []netip.Addr {
	if len(prefixes) == 0 {
		return nil
	}
	rng, addrs := rand.New(rand.NewPCG(seed, 5)), make([]netip.Addr, n)
	for i := range addrs {
		addrs[i] = withHostBits(prefixes[rng.IntN(len(prefixes))], rng.Uint64(), rng.Uint64())
	}
	return addrs
}

// Table returns the prefixes that a route file leaves announced, sorted, or a
// generated table of full size if path is "".
func Table(path string) ([]netip.Prefix, error) {
	if path == "" {
		return Generate(1, FullIPv4, FullIPv6), nil
	}
	routes, err := routefile.Load(path, routefile.Options{NoNextHops: true})
	if err != nil {
		return nil, err
	}
	prefixes, last := make([]netip.Prefix, 0, routes.Len()), map[netip.Prefix]bool{}
	for prefix, target := range routes.All() {
		if _, ever := last[prefix]; ever || target == nil {
			last[prefix] = target != nil
		}
		prefixes = append(prefixes, prefix)
	}
	prefixes = slices.DeleteFunc(prefixes, func(p netip.Prefix) bool { announced, ever := last[p]; return ever && !announced })
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	return slices.Compact(prefixes), nil
}

// Split divides a sorted table by family.
func Split(prefixes []netip.Prefix) (ipv4, ipv6 []netip.Prefix) {
	n, _ := slices.BinarySearchFunc(prefixes, 0, func(p netip.Prefix, _ int) int { return p.Addr().BitLen() - 64 })
	return prefixes[:n], prefixes[n:]
}

// Write stores prefixes as a route file.
func Write(path string, prefixes []netip.Prefix) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer f.Close()
	w := bufio.NewWriter(f)
	for _, p := range prefixes {
		_, _ = w.Write(append(p.AppendTo(w.AvailableBuffer()), '\n')) // Flush reports an error
	}
	if err := w.Flush(); err != nil {
		return err
	}
	return f.Close()
}
