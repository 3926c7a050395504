package shortcut

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/planetest"
	"carom/internal/lab/labtest"
	"carom/internal/traffic/filter"
)

// The slow path is given just what XDP decided, and must then have sent and counted the same.
func TestShortcutFiltersAsTheSlowPath(t *testing.T) {
	plain, rng := planetest.State(t), rand.New(rand.NewPCG(5, 5))
	k, slow := newKernelRig(t, plain), planetest.NewRig(t, plain)
	slow.P.SlowOnly = true
	accounts := make([]uint32, planetest.Accounts)
	for i := range accounts {
		accounts[i] = uint32(i)
	}
	for round := range 15 {
		s := planetest.Guarded(plain, rng)
		k.publish(s)
		slow.Publish(s)
		for range 1500 {
			const pass, redirect = 2, 4
			frame, given := planetest.GuardFrame(rng), k.kernel.Tally(planetest.Edge).GivenBack
			if len(frame) < packet.EthLen {
				continue
			}
			verdict, out, err := k.programs[planetest.Edge].Test(frame)
			if labtest.Check(t, err); verdict == pass && !bytes.Equal(out, frame) {
				t.Fatalf("round %d: a frame that was passed on has changed:\n in %x\nout %x", round, frame, out)
			} else if verdict == pass && k.kernel.Tally(planetest.Edge).GivenBack == given {
				continue
			}
			if want := slow.Pass(planetest.Edge, frame); verdict == redirect != (len(want) == 1) || verdict == redirect && !bytes.Equal(out, want[0]) {
				t.Fatalf("round %d: verdict %d:\n  in %x\n got %x\nwant %x", round, verdict, frame, out, want)
			}
		}
		got, want := make([]filter.Count, len(accounts)), make([]filter.Count, len(accounts))
		for i, account := range accounts {
			want[i] = slow.P.RuleCount(account)
		}
		if k.AddRuleCounts(accounts, got); !slices.Equal(got, want) {
			t.Fatalf("round %d: the rules counted\n%v, want\n%v", round, got, want)
		}
	}
	got, want := pipeline.NewTotals(), slow.Counters()
	k.AddTo(&got)
	for _, drops := range []map[string]uint64{got.Drops, want.Drops} {
		maps.DeleteFunc(drops, func(_ string, n uint64) bool { return n == 0 })
	}
	if given := got.Events["given_to_linux"]; !maps.Equal(got.Drops, want.Drops) || given != want.Events["given_to_linux"] ||
		given < 50 || got.Drops["filtered"] < 100 || got.Drops["reverse_path"] < 100 || want.Forwarded < 1000 {
		t.Errorf("XDP counted %+v, and the slow path %+v", got, want)
	}
}
