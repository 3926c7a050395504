// Package filters tests filters, block lists, policers and FlowSpec, and that no filter ever opens.
package filters

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
