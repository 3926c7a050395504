// Package balancing tests fabrics that balance traffic or put links to sleep, and services.
package balancing

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
