// Package forwarding tests what a router does with packets, on each of its paths.
package forwarding

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
