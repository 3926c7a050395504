package problem

import (
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestTheManualHasEveryKind(t *testing.T) {
	page, err := os.ReadFile("../../../docs/problems.md")
	for _, kind := range Kinds {
		if !strings.Contains(string(page), "`"+string(kind)+"`") {
			t.Errorf("it lacks %s: %v", kind, err)
		}
	}
}

func TestPatienceWantsAProblemWithoutABreak(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var patience Patience
		steady, broken := PortDown.Of("p1", "down"), PortDown.Of("p2", "down")
		if early := patience.Lasting([]Problem{steady, broken}); early != nil {
			t.Error(early)
		}
		patience.Lasting([]Problem{steady})
		time.Sleep(settlingTime)
		if got := patience.Lasting([]Problem{steady, broken}); !slices.Equal(got, []Problem{steady}) {
			t.Error(got)
		}
	})
}

func TestAChangingTextIsLoggedOnceAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		journal := NewJournal(slog.New(slog.NewTextHandler(&log, nil)))
		for second := range 150 {
			journal.Update([]Problem{LinkOverload.Of("p1", "%d%%", 100+second), PortDown.Of("p2", "down")})
			time.Sleep(time.Second)
		}
		journal.Update(nil)
		journal.Update([]Problem{PortDown.Of("p2", "down")})
		want := map[string]int{"msg=problem what=down": 2, "msg=problem": 5, "what=220%": 2, `"problem gone"`: 2}
		for words, count := range want {
			if strings.Count(log.String(), words) != count {
				t.Errorf("want %q %d times in:\n%s", words, count, &log)
			}
		}
	})
}
