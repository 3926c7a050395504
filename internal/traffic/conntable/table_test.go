package conntable

import (
	"maps"
	"math/rand/v2"
	"net/netip"
	"testing"
)

func randomTuple(rng *rand.Rand, is6 bool) Tuple {
	end := func() netip.AddrPort {
		addr := netip.AddrFrom4([4]byte{10, 0, 0, byte(rng.IntN(8))})
		if is6 {
			addr = netip.AddrFrom16([16]byte{0x20, 1, 7: byte(rng.IntN(2)), 15: byte(rng.IntN(4))})
		}
		return netip.AddrPortFrom(addr, uint16(rng.IntN(16)))
	}
	return TupleOf([]uint8{6, 17}[rng.IntN(2)], end(), end())
}

func TestTableAgreesWithAMap(t *testing.T) {
	rng, table := rand.New(rand.NewPCG(1, 2)), New(make([]byte, Size(MinCapacity)), MinCapacity)
	// other has, for each tuple, that of the other direction.
	other, mostHeld := map[Tuple]Tuple{}, 0
	for step := range 300_000 {
		is6 := rng.IntN(2) == 0
		a, b := randomTuple(rng, is6), randomTuple(rng, is6)
		r, d := table.Find(a)
		want, held := other[a]
		if held != (r != nil) || held && (r.Tuple(d) != a || r.Tuple(d^1) != want) {
			t.Fatalf("step %d: found %+v for %+v, want %+v (%t)", step, r, a, want, held)
		}
		hash := a.Hash(table.Salt())
		if guessed, _ := table.At(table.Guess(hash, table.Home(hash))); held && guessed != r {
			t.Fatalf("step %d: a reader does not find %+v", step, a)
		}
		_, taken := other[b]
		switch {
		case step%100_000 == 99_999:
			table.Clear()
			clear(other)
		case step == 150_000:
			larger := New(make([]byte, Size(2*MinCapacity)), 2*MinCapacity)
			table.CopyTo(larger)
			if lost := table.Len() - larger.Len(); lost > 20 {
				t.Fatalf("%d connections found no room in a larger table", lost)
			}
			table = larger
			maps.DeleteFunc(other, func(tuple, _ Tuple) bool {
				r, _ := table.Find(tuple)
				return r == nil
			})
		case step%50 == 0:
			table.Reuse(func() {})
		case held && rng.IntN(4) == 0:
			table.Remove(r)
			delete(other, a)
			delete(other, want)
		case table.Room() > 0 && table.Add(a, b) != nil:
			if held || taken || a == b {
				t.Fatalf("step %d: a tuple was added twice", step)
			}
			other[a], other[b] = b, a
		}
		if mostHeld = max(mostHeld, table.Len()); 2*table.Len() != len(other) {
			t.Fatalf("step %d: %d connections for %d tuples", step, table.Len(), len(other))
		}
	}
	if mostHeld < MinCapacity {
		t.Errorf("the table never held more than %d", mostHeld)
	}
}

func TestAMillionConnectionsFit(t *testing.T) {
	const million = 1_000_000
	// The old table and the new one exist together for a moment.
	if size := Size(MaxCapacity) + Size(MaxCapacity/2); size > 256e6 {
		t.Errorf("growing to the limit takes %d bytes", size)
	}
	table := New(make([]byte, Size(MaxCapacity)), MaxCapacity)
	server := netip.MustParseAddrPort("[2001:db8::1]:443")
	for i := range million {
		client := netip.AddrPortFrom(netip.AddrFrom16([16]byte{0x20, 1, 15: byte(i >> 16)}), uint16(i))
		table.Add(TupleOf(6, client, server), TupleOf(6, server, client))
	}
	// A few find no slot near enough, and stay with Linux.
	if table.Len() < million-2000 {
		t.Errorf("only %d fit", table.Len())
	}
}

func TestTuplesKeepTheirEnds(t *testing.T) {
	for _, ends := range [][2]string{{"192.0.2.1:1", "198.51.100.7:65000"}, {"[2001:db8::1]:443", "[2001:db8:ff::2]:258"}} {
		from, to := netip.MustParseAddrPort(ends[0]), netip.MustParseAddrPort(ends[1])
		tuple := TupleOf(17, from, to)
		if tuple.Source() != from || tuple.Destination() != to || tuple.Inverse() != TupleOf(17, to, from) {
			t.Errorf("%v became %v and %v", ends, tuple.Source(), tuple.Destination())
		}
	}
}
