// Package dpdk compiles the C programs that stand for DPDK in the benchmarks.
package dpdk

import (
	"context"
	_ "embed"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// Forwarder is the source of a minimal forwarder on rte_fib, which runs in
// memory or on the af_xdp driver.
//
//go:embed source/forward.c
var Forwarder string

// Build compiles a program for this processor into a folder, and returns its path.
func Build(ctx context.Context, source, dir string) (string, error) {
	flags, err := exec.CommandContext(ctx, "pkg-config", "--cflags", "--libs", "libdpdk").Output()
	if err != nil {
		return "", fmt.Errorf("pkg-config libdpdk: %w; install libdpdk-dev, pkg-config and gcc", err)
	}
	program := filepath.Join(dir, "peer")
	args := append([]string{"-O3", "-Wall", "-o", program, "-x", "c", "-"}, strings.Fields(string(flags))...)
	cc := exec.CommandContext(ctx, "cc", append(args, "-march=native")...)
	cc.Stdin = strings.NewReader(source)
	if out, err := cc.CombinedOutput(); err != nil {
		return "", fmt.Errorf("cc: %w\n%s", err, out)
	}
	return program, nil
}
