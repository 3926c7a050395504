// Package bgp tests BGP against BIRD, FRR, ExaBGP and GoBGP.
package bgp

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
