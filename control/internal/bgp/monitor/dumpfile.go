package monitor

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"golang.org/x/sys/unix"
)

// open appends to the present file of a dump. As in GoBGP, the name of one that rotates is a
// layout for the time. A dump of UPDATEs whose name has the year rotates even without an interval.
func open(c oc.MrtConfig) (*os.File, error) {
	name := c.FileName
	if c.RotationInterval != 0 || c.DumpType != oc.MRT_TYPE_TABLE && strings.Contains(name, "2006") {
		name = time.Now().Format(name)
	}
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		return nil, err
	}
	// A pipe that nobody reads must not hold us up.
	return os.OpenFile(name, os.O_CREATE|os.O_WRONLY|os.O_APPEND|unix.O_NONBLOCK, 0o644)
}

// CheckDump opens a dump's file, so that a mistake in its name is found at once.
func CheckDump(c oc.MrtConfig) error {
	file, err := open(c)
	if err != nil {
		return fmt.Errorf("mrt-dump: %w", err)
	}
	return file.Close()
}

// dumpFile is an open dump. A pipe cannot seek, shrink or reserve room, so the failures of those calls are ignored.
type dumpFile struct {
	*bufio.Writer
	file *os.File
	// whole is where the last whole record ends.
	whole int64
}

// withFile gives write the present file, until it returns.
func (j *job) withFile(ctx context.Context, write func(*dumpFile) error) error {
	file, err := open(j.dump)
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = file.SetWriteDeadline(time.Now().Add(time.Second)) })()
	out := &dumpFile{Writer: bufio.NewWriterSize(file, 1<<16), file: file}
	out.whole, _ = file.Seek(0, io.SeekEnd)
	err = out.checkRoom()
	if err == nil {
		err = errors.Join(write(out), out.commit())
	}
	return errors.Join(err, file.Close())
}

// checkRoom fails on a full disk, where a file can still be opened.
func (d *dumpFile) checkRoom() error {
	const room = 4096
	raw, err := d.file.SyscallConn()
	if err != nil {
		return err
	}
	_ = raw.Control(func(fd uintptr) { err = unix.Fallocate(int(fd), unix.FALLOC_FL_KEEP_SIZE, d.whole, room) })
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		return err
	}
	return nil
}

// commit writes the buffered records out. If that fails, it takes back all since the
// last commit, because a reader would lose every record after one that is cut short.
func (d *dumpFile) commit() error {
	err := d.Flush()
	size, _ := d.file.Seek(0, io.SeekEnd)
	if err == nil {
		d.whole = size
	} else if size > d.whole {
		_ = d.file.Truncate(d.whole)
	}
	return err
}
