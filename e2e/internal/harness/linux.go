package harness

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// IP runs an ip command in a node.
func IP(t testing.TB, n *lab.Node, command string) string {
	t.Helper()
	return labtest.Run(t, n, "ip", strings.Fields(command)...)
}

// Resources counts a process's descriptors and its mappings of sockets.
func Resources(t testing.TB, pid int) (descriptors, rings int) {
	fds, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	Check(t, err)
	maps, err := os.ReadFile(fmt.Sprintf("/proc/%d/maps", pid))
	Check(t, err)
	return len(fds), strings.Count(string(maps), "socket:")
}

func KernelHas(t testing.TB, n *lab.Node, command, want string) {
	t.Helper()
	Eventually(t, func() error {
		out := strings.Join(strings.Fields(IP(t, n, command)), " ")
		return Expect(want == "" && out == "" || want != "" && strings.Contains(out, want), "ip %s gives %q, want %q", command, out, want)
	})
}

// Batch runs ip commands, one on each line.
func Batch(t testing.TB, n *lab.Node, commands string) {
	t.Helper()
	file := t.TempDir() + "/batch"
	Check(t, os.WriteFile(file, []byte(commands), 0o600))
	labtest.Run(t, n, "ip", "-batch", file)
}
