// Package host tests that a router does what the host's own routes, rules, NAT and firewall would.
package host

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
