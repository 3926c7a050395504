// Package soak runs routers through trouble of every kind, for as long as CAROM_SOAK says.
package soak

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
