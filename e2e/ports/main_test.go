// Package ports tests how a router takes interfaces and their queues, and follows their changes.
package ports

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
