package harness

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"carom/internal/api"
	"carom/internal/lab"
)

// NonstopIn mounts a BPF file system in a lab's folder, and returns the settings that use it.
func NonstopIn(t testing.TB, l *lab.Lab, period string) string {
	dir := filepath.Join(l.Dir, "bpf")
	if err := os.Mkdir(dir, 0o700); !errors.Is(err, os.ErrExist) {
		Check(t, err, unix.Mount("bpf", dir, "bpf", 0, ""))
		t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	}
	return fmt.Sprintf("dataplane.nonstop = %q\ndataplane.pin_dir = \"%s/carom\"\n", period, dir)
}

func (s *Star) Nonstop(period string) string { return NonstopIn(s.T, s.Lab, period) }

// AwaitTakeover waits until the router's own table forwards.
func (r *Router) AwaitTakeover() {
	r.T.Helper()
	Eventually(r.T, func() error { return Expect(!Get[api.Status](r, "/status").Holding, "it still holds") })
}
