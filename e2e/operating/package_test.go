package operating

import (
	"debug/elf"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	. "carom/e2e/internal/harness"
	"carom/internal/lab/labtest"
)

func TestPackageRunsTheDemo(t *testing.T) {
	t.Parallel()
	dir := labtest.New(t).Dir
	run := func(program string, args ...string) string {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), program, args...)
		cmd.Dir = dir
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", program, err, out)
		}
		return string(out)
	}
	build, err := filepath.Abs("../../packaging/build")
	Check(t, err, os.WriteFile(dir+"/table.txt", []byte("5.0.0.0/8\n"), 0o600))
	run(build, "1.2.3", "dist", runtime.GOARCH)
	run(labtest.Program(t, "dpkg-deb"), "--extract", "dist/carom_1.2.3_"+runtime.GOARCH+".deb", "root")
	for _, path := range []string{
		"lib/systemd/system/carom.service", "lib/systemd/system/carom-cleanup.service",
		"usr/share/man/man8/carom-route-add.8.gz", "usr/share/bash-completion/completions/carom", "usr/share/doc/carom/reference.toml",
	} {
		_, err := os.Stat(filepath.Join(dir, "root", path))
		Check(t, err)
	}
	installed := dir + "/root/usr/bin/carom"
	file, err := elf.Open(installed)
	Check(t, err)
	defer file.Close()
	if out := run(installed, "version") + run(installed, "demo", "--table", "table.txt", "--duration", "50ms"); file.Section(".interp") != nil ||
		!strings.Contains(out, "carom 1.2.3") || !strings.Contains(out, "packets per second") {
		t.Errorf("not static, or:\n%s", out)
	}
}
