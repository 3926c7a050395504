package harness

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/internal/lab/labtest"
)

// WorstOf reports the mean and the longest of some times.
func WorstOf(b *testing.B, times []time.Duration) {
	var sum time.Duration
	for _, d := range times {
		sum += d
	}
	b.ReportMetric(sum.Seconds()*1e3/float64(len(times)), "mean-ms")
	b.ReportMetric(slices.Max(times).Seconds()*1e3, "worst-ms")
}

// Check ends the test if any of the errors is not nil.
var Check = labtest.Check

// Eventually calls f until it succeeds, and ends the test if it has not within Patience.
func Eventually(t testing.TB, f func() error) {
	t.Helper()
	labtest.Eventually(t, Patience, f)
}

// Expect returns an error unless ok, for use with Eventually.
func Expect(ok bool, format string, args ...any) error {
	if ok {
		return nil
	}
	return fmt.Errorf(format, args...)
}

// WantError fails the test unless err names all the parts.
func WantError(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("got error %v, want one with %q", err, part)
		}
	}
}
