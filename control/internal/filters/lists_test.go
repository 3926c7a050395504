package filters

import (
	"net/netip"
	"slices"
	"testing"
)

func TestADigestChangesOnlyWithThePrefixes(t *testing.T) {
	for _, size := range []int{2, shortList, shortList + 1} {
		var prefixes []netip.Prefix
		for i := range size {
			prefixes = append(prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{10, byte(i >> 8), byte(i), 0}), 25))
		}
		reversed, changed := slices.Clone(prefixes), slices.Clone(prefixes)
		slices.Reverse(reversed)
		changed[1] = netip.PrefixFrom(changed[1].Addr(), 26)

		file := newListFile(prefixes)
		if isLong := file.list != nil; isLong != (size > shortList) {
			t.Errorf("%d prefixes: taken for a long list: %v", size, isLong)
		}
		if newListFile(reversed).digest != file.digest {
			t.Errorf("%d prefixes: their order changes the digest", size)
		}
		if newListFile(changed).digest == file.digest {
			t.Errorf("%d prefixes: another length leaves the digest as it was", size)
		}
	}
}
