package speaker

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
)

// sequenceBlock is how many numbers one write of the file reserves.
const sequenceBlock = 4096

// sequenceFile keeps a bound on the cryptographic sequence numbers used, so
// that they do not fall after a restart. It need not survive a reboot, which
// ends the adjacencies anyway.
type sequenceFile struct {
	path     string
	reserved uint64
}

func (f *sequenceFile) load() error {
	if f.path == "" {
		return nil
	}
	text, err := os.ReadFile(f.path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 63)
	if err != nil {
		return fmt.Errorf("%s does not hold a sequence number", f.path)
	}
	f.reserved = n
	return nil
}

// cover must be called before a packet with the number leaves.
func (f *sequenceFile) cover(used uint64) error {
	if f.path == "" || used <= f.reserved {
		return nil
	}
	f.reserved = used + sequenceBlock
	if err := os.WriteFile(f.path+".new", fmt.Appendln(nil, f.reserved), 0o600); err != nil {
		return err
	}
	return os.Rename(f.path+".new", f.path)
}
