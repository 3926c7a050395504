// Package nonstop tests that forwarding goes on while the process is restarted or upgraded.
package nonstop

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
