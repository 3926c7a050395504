//go:build kernels

// Package kernels runs Carom on other kernels and NIC drivers, in guests. See `make test-kernels`.
package kernels

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
