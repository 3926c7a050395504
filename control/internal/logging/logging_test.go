package logging

import (
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestLogIsLimitedByMessage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out strings.Builder
		log := New(&out, "text", slog.LevelInfo).With("a", 1)
		for range 1000 {
			log.Info("flap")
		}
		log.Info("other")
		time.Sleep(time.Second)
		log.Info("flap")
		if text := out.String(); strings.Count(text, "flap") != logBurst+1 || !strings.Contains(text, "other") || !strings.HasSuffix(text, "suppressed=950\n") {
			t.Error(text)
		}
	})
}
