package filter

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
)

// giveLists gives some rules lists. It returns the definition of whether a rule's lists hold a packet.
func giveLists(rng *rand.Rand, rules []Rule) func(Lists, sample) bool {
	prefixes, lists := map[*List][]netip.Prefix{}, []*List{nil}
	for range 3 {
		var listed []netip.Prefix
		for range 1 + rng.IntN(60) {
			a := nearAddress(rng, rng.IntN(2) == 0)
			listed = append(listed, netip.PrefixFrom(a, a.BitLen()-pickOne(rng, 0, 0, 0, rng.IntN(a.BitLen()))))
		}
		lists = append(lists, NewList(listed))
		prefixes[lists[len(lists)-1]] = listed
	}
	for i := range rules {
		if rng.IntN(5) == 0 {
			rules[i].Lists = Lists{lists[rng.IntN(len(lists))], lists[rng.IntN(len(lists))]}
		}
	}
	holds := func(l *List, a netip.Addr) bool {
		return l == nil || slices.ContainsFunc(prefixes[l], func(p netip.Prefix) bool { return p.Contains(a) })
	}
	return func(l Lists, s sample) bool { return holds(l[source], s.from) && holds(l[destination], s.to) }
}

// The addresses are made of a few bytes, so that prefixes nest, touch, and reach both ends of the space.
func TestAListHoldsItsPrefixesAndNoMore(t *testing.T) {
	inside, outside := 0, 0
	for seed := range uint64(300) {
		rng, size := rand.New(rand.NewPCG(seed, 2)), []int{4, 16}[seed%2]
		address := func() netip.Addr {
			bytes := slices.Repeat([]byte{byte(pickOne(rng, 0, 255))}, size)
			for rng.IntN(4) > 0 {
				bytes[rng.IntN(size)] = byte(pickOne(rng, 0, 1, 127, 128, 254, 255))
			}
			a, _ := netip.AddrFromSlice(bytes)
			return a
		}
		var prefixes []netip.Prefix
		for range 1 + rng.IntN(40) {
			prefixes = append(prefixes, netip.PrefixFrom(address(), 8*size-pickOne(rng, 0, 1, 8, rng.IntN(8*size+1))))
		}
		f := Compile("", []Rule{{Matches: []Match{{}}, Lists: Lists{destination: NewList(prefixes)}}, {}})
		batch, wanted := &Batch{}, []bool{}
		for i := range BatchSize {
			var key Key
			a := address()
			key.Read(sample{from: a, to: a, protocol: protoUDP}.bytes())
			batch.Addresses[i], batch.Addresses6[i] = key.Addresses[0], key.Addresses
			want := slices.ContainsFunc(prefixes, func(p netip.Prefix) bool { return p.Contains(a) })
			if got := f.Lookup(&key, 0).Rule == 0; got != want {
				t.Fatalf("seed %d: %s is in %v: %v", seed, a, prefixes, got)
			}
			wanted = append(wanted, want)
		}
		map[int]func(*Batch, int){4: f.Lookup4, 16: f.Lookup6}[size](batch, BatchSize)
		for i, want := range wanted {
			if got := f.Found(batch, i).Rule == 0; got != want {
				t.Fatalf("seed %d: key %d of a batch is in %v: %v", seed, i, prefixes, got)
			} else if want {
				inside++
			} else {
				outside++
			}
		}
	}
	if min(inside, outside) < 10_000 {
		t.Errorf("%d addresses were listed, and %d were not", inside, outside)
	}
}

// A long list has the smallest blocks in its sieve, and its searches take many steps.
func TestALongListHoldsItsAddressesAndNoMore(t *testing.T) {
	for _, size := range []int{4, 16} {
		rng := rand.New(rand.NewPCG(uint64(size), 3))
		var prefixes []netip.Prefix
		listed := map[netip.Addr]bool{}
		for range 200_000 {
			bytes := make([]byte, size)
			for _, place := range []int{0, size / 2, size - 1} {
				bytes[place] = byte(rng.Uint32())
			}
			a, _ := netip.AddrFromSlice(bytes)
			listed[a] = true
			prefixes = append(prefixes, netip.PrefixFrom(a, a.BitLen()))
		}
		f := Compile("", []Rule{{Matches: []Match{{}}, Lists: Lists{source: NewList(prefixes)}}, {}})
		lookup := map[int]func(*Batch, int){4: f.Lookup4, 16: f.Lookup6}[size]
		batch := &Batch{}
		for range 100 {
			var addresses [BatchSize]netip.Addr
			for i := range addresses {
				near := prefixes[rng.IntN(len(prefixes))].Addr()
				addresses[i] = []netip.Addr{near, near.Next(), near.Prev()}[i%3]
				var key Key
				key.Read(sample{from: addresses[i], to: near, protocol: protoUDP}.bytes())
				batch.Addresses[i], batch.Addresses6[i] = key.Addresses[0], key.Addresses
			}
			lookup(batch, BatchSize)
			for i, a := range addresses {
				if got := f.Found(batch, i).Rule == 0; got != listed[a] {
					t.Fatalf("the batch says %v of whether %s is listed", got, a)
				}
			}
		}
	}
}

func TestAListsDigestFollowsItsAddresses(t *testing.T) {
	digest := func(texts ...string) string {
		var prefixes []netip.Prefix
		for _, text := range texts {
			prefixes = append(prefixes, netip.MustParsePrefix(text))
		}
		return NewList(prefixes).String()
	}
	whole := digest("198.18.0.0/15")
	if digest("198.19.0.0/16", "198.18.0.0/16", "198.18.7.0/24") != whole {
		t.Error("the same addresses have another digest")
	}
	if digest("198.18.0.0/16") == whole || digest("198.18.0.0/15", "2001:db8::/32") == whole {
		t.Error("other addresses have the same digest")
	}
}
