package recent

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyNewLossesAreRecent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var losses Losses
		for i, step := range []struct {
			after time.Duration
			count uint64
			want  bool
		}{{0, 7, false}, {0, 8, true}, {Memory, 8, true}, {time.Second, 8, false}, {0, 0, false}, {0, 1, true}} {
			time.Sleep(step.after)
			losses.Update(step.count)
			if losses.Any() != step.want {
				t.Errorf("step %d: want %v", i, step.want)
			}
		}
	})
}
