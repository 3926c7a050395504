package algorithms

import (
	"math/rand/v2"
	"net/netip"
	"testing"

	"carom/fib"
	"carom/fib/fibtest"
	"carom/internal/lab/labtest"
	"carom/internal/tables/routefile"
	"carom/internal/tables/tablegen"
)

func open(t *testing.T, name string) fib.Table {
	table, err := New(name, fib.Options{Readers: &fib.Readers{}})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(table.Close)
	return table
}

type update struct {
	prefix netip.Prefix
	group  fib.Group // NoRoute withdraws
}

func apply(t *testing.T, table fib.Table, updates []update) {
	for _, u := range updates {
		if u.group == fib.NoRoute {
			table.Delete(u.prefix)
		} else if err := table.Insert(u.prefix, u.group); err != nil {
			t.Fatal(err)
		}
	}
}

func read(t *testing.T, suffix string) (updates []update) {
	routes, err := routefile.Load(labtest.Data(t, "tables/ris-as3333-20260511"+suffix+".txt.gz"), routefile.Options{NoNextHops: true})
	if err != nil {
		t.Fatal(err)
	}
	for prefix, target := range routes.All() {
		u := update{prefix: prefix}
		if target != nil {
			// The files have no next hops. Ours change every 131,072 lines.
			hash := fib.From6(prefix.Addr())
			u.group = fib.Group(1 + (hash.Hi+hash.Lo+uint64(prefix.Bits()+len(updates)>>17))%65521)
		}
		updates = append(updates, u)
	}
	return updates
}

func prefixesOf(updates []update) []netip.Prefix {
	prefixes := make([]netip.Prefix, len(updates))
	for i, u := range updates {
		prefixes[i] = u.prefix
	}
	return prefixes
}

// answersOf asks the slow oracle once, and returns an oracle of host routes that
// gives the same answers quickly.
func answersOf(oracle fibtest.Oracle, probes []netip.Addr) fibtest.Oracle {
	answers := fibtest.Oracle{}
	for _, addr := range probes {
		answers[netip.PrefixFrom(addr, addr.BitLen())] = oracle.Lookup(addr)
	}
	return answers
}

func TestRealTableAndChurn(t *testing.T) {
	if testing.Short() {
		t.Skip("takes seconds")
	}
	steps := [][]update{read(t, "")}
	for _, churn := range [][]update{read(t, "-churn-v4"), read(t, "-churn-v6")} {
		for i := range 4 {
			steps = append(steps, churn[i*len(churn)/4:(i+1)*len(churn)/4])
		}
	}
	tables, oracle, all := map[string]fib.Table{}, make(fibtest.Oracle, len(steps[0])), prefixesOf(steps[0])
	for _, name := range Names() {
		tables[name] = open(t, name)
	}
	for i, step := range steps {
		for _, u := range step {
			if u.group == fib.NoRoute {
				delete(oracle, u.prefix)
			} else {
				oracle[u.prefix] = u.group
			}
		}
		probes := append(tablegen.Probes(uint64(i), all, 8000), tablegen.Probes(uint64(i), prefixesOf(step), 8000)...)
		answers := answersOf(oracle, probes)
		for name, table := range tables {
			apply(t, table, step)
			t.Logf("%s after step %d", name, i)
			fibtest.Compare(t, table, answers, probes)
		}
	}
	for name, table := range tables {
		if s := table.Stats(); s.IPv4.Prefixes != 1_043_392 || s.IPv6.Prefixes != 246_309 || len(oracle) != 1_043_392+246_309 {
			t.Errorf("%s ends with %d and %d prefixes, the oracle with %d", name, s.IPv4.Prefixes, s.IPv6.Prefixes, len(oracle))
		}
	}
}

func TestMemoryDoesNotCreep(t *testing.T) {
	prefixes := tablegen.Generate(1, 6000, 2000)
	for _, name := range Names() {
		table, rng, settled := open(t, name), rand.New(rand.NewPCG(1, 1)), 0
		for round := range 30 {
			var withdraw, announce []update
			for _, i := range rng.Perm(len(prefixes)) {
				if round == 0 || i%2 == round%2 {
					withdraw, announce = append(withdraw, update{prefix: prefixes[i]}), append(announce, update{prefixes[i], fib.Group(1 + rng.IntN(255))})
				}
			}
			apply(t, table, append(withdraw, announce...))
			s := table.Stats()
			if total := s.IPv4.Bytes + s.IPv4.WriterBytes + s.IPv6.Bytes + s.IPv6.WriterBytes; round == 9 {
				settled = total
			} else if round > 9 && total > settled+settled/20 {
				t.Fatalf("%s grew from %d bytes to %d in round %d", name, settled, total, round)
			}
		}
	}
}
