// Package protocols tests OSPF, BFD and AODV.
package protocols

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
