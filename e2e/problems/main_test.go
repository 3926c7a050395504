// Package problems brings each problem about, and follows each cure that its text offers.
package problems

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
