package direct

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/fib"
	"carom/fib/fibtest"
	"carom/fib/internal/sample"
)

func TestConformance(t *testing.T) {
	for _, k := range kernels() {
		t.Run(k.name, func(t *testing.T) {
			fibtest.Run(t, func(opts fib.Options) (fib.Table, error) {
				table, err := newTable(opts, arenaWords)
				if err == nil {
					table.kernel = k
				}
				return table, err
			})
		})
	}
}

func open(t *testing.T, words int) *table {
	t.Helper()
	table, err := newTable(fib.Options{Readers: &fib.Readers{}}, words)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	return table
}

func mustInsert(t *testing.T, table fib.Table, p netip.Prefix, g fib.Group) {
	t.Helper()
	if err := table.Insert(p, g); err != nil {
		t.Fatal(err)
	}
}

// Deletes must undo inserts exactly, or memory would creep under churn.
func TestShapeDependsOnlyOnThePrefixes(t *testing.T) {
	for seed := range uint64(20) {
		rng := rand.New(rand.NewPCG(seed, 1))
		pool, churned, fresh := sample.Nested(rng, 400), open(t, arenaWords), open(t, arenaWords)
		for range 3000 {
			if p := pool[rng.IntN(len(pool))]; rng.IntN(2) == 0 {
				churned.Delete(p)
			} else {
				mustInsert(t, churned, p, []fib.Group{1, 255, 255, 256}[rng.IntN(4)])
			}
		}
		for _, p := range pool {
			if g := churned.Get(p); g != fib.NoRoute {
				mustInsert(t, fresh, p, g)
			}
		}
		a, b := churned.Stats(), fresh.Stats()
		if !reflect.DeepEqual(a.IPv4.Levels, b.IPv4.Levels) || !reflect.DeepEqual(a.IPv6.Levels, b.IPv6.Levels) {
			t.Fatalf("seed %d:\nchurned %+v\nfresh   %+v", seed, a, b)
		}
	}
}

func TestExhaustedArenaChangesNothing(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	table, oracle, refused := open(t, rootWords+16<<10), fibtest.Oracle{}, 0
	var probes []netip.Addr
	pool := sample.Nested(rng, 3000)
	for i, p := range pool {
		if err := table.Insert(p, fib.Group(i+1)); err == nil {
			oracle[p] = fib.Group(i + 1)
		} else if refused++; !errors.Is(err, fib.ErrFull) || oracle[p] != fib.NoRoute {
			t.Fatal(err)
		}
		probes = append(probes, sample.Edges(p)...)
	}
	if refused == 0 {
		t.Fatal("the arena never filled")
	}
	fibtest.Compare(t, table, oracle, probes)
	for _, p := range pool[:1000] {
		table.Delete(p)
		delete(oracle, p)
	}
	fibtest.Compare(t, table, oracle, probes)
	for _, p := range pool {
		table.Delete(p)
	}
	for _, p := range pool[:5] {
		mustInsert(t, table, p, 1)
	}
}

// A small group takes less room than a large one.
func TestAFullArenaStillTakesNewGroups(t *testing.T) {
	table, oracle := open(t, rootWords+16<<10), fibtest.Oracle{}
	everything := netip.MustParsePrefix("0.0.0.0/0")
	var probes []netip.Addr
	for i, p := 0, everything; table.Insert(p, 1) == nil; i++ {
		oracle[p], probes = 1, append(probes, sample.Edges(p)...)
		p = netip.PrefixFrom(fib.Addr4(i<<16).Addr(), 24)
	}
	for p := range oracle {
		if mustInsert(t, table, p, 1000); p.Addr().As4()[1]%2 == 1 {
			table.Delete(p)
			delete(oracle, p)
		} else {
			oracle[p] = 1000
		}
	}
	fibtest.Compare(t, table, oracle, probes)
	if len(oracle) < 30 {
		t.Errorf("only %d prefixes fitted", len(oracle))
	}
}

func resident[T any](t *testing.T, items []T) int {
	size := len(items) * int(unsafe.Sizeof(items[0]))
	pages, total := make([]byte, size/unix.Getpagesize()), 0
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&items[0])), uintptr(size), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		t.Fatal(errno)
	}
	for _, p := range pages {
		total += int(p&1) * unix.Getpagesize()
	}
	return total
}

func TestTenRoutesStaySmall(t *testing.T) {
	table := open(t, arenaWords)
	for i, text := range []string{
		"0.0.0.0/0", "0.0.0.0/1", "10.0.0.0/8", "198.18.1.0/24", "198.18.2.1/32",
		"::/0", "2000::/3", "2001:db8::/32", "2001:db8:1::/64", "2001:db8:1::1/128",
	} {
		mustInsert(t, table, netip.MustParsePrefix(text), fib.Group(i+1))
	}
	if n := resident(t, table.v4.words) + resident(t, table.v4.bits) + resident(t, table.v6.words) + resident(t, table.v6.bits); n > 1<<20 {
		t.Errorf("ten routes take %d bytes", n)
	}
}

func TestTenMillionPrefixes(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	const each = 5_000_000
	table := open(t, arenaWords)
	at := func(i int) (v4, v6 netip.Prefix, g fib.Group) {
		return netip.PrefixFrom(fib.Addr4(i*3<<8).Addr(), 24+i%16/15*4),
			netip.PrefixFrom(fib.Addr6{Hi: 0x2001<<48 | uint64(i*37)<<16}.Addr(), 48), fib.Group(1 + i%65000)
	}
	for i := range each {
		v4, v6, g := at(i)
		if err := errors.Join(table.Insert(v4, g), table.Insert(v6, g)); err != nil {
			t.Fatal(err)
		}
	}
	for i := range each {
		if v4, v6, g := at(i); table.Lookup(v4.Addr()) != g || table.Lookup(v6.Addr()) != g {
			t.Fatalf("%s or %s is not group %d", v4, v6, g)
		}
	}
}
