package monitor

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"golang.org/x/sys/unix"

	"carom/internal/lab/labtest"
)

func TestAFullDiskCutsNoRecordShort(t *testing.T) {
	const record = 40_000
	labtest.New(t) // for its check that the test has root
	dir := t.TempDir()
	labtest.Check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=64k"))
	defer func() { labtest.Check(t, unix.Unmount(dir, 0)) }()
	j := &job{settings: settings{dump: oc.MrtConfig{FileName: filepath.Join(dir, "dump")}}}
	write := func(out *dumpFile) error {
		_, err := out.Write(make([]byte, record))
		return err
	}
	labtest.Check(t, j.withFile(t.Context(), write))
	if err := j.withFile(t.Context(), write); !errors.Is(err, unix.ENOSPC) {
		t.Errorf("the second record gave %v", err)
	}
	dump, err := os.ReadFile(j.dump.FileName)
	if err != nil || len(dump) != record {
		t.Errorf("the dump has %d bytes: %v", len(dump), err)
	}
}
