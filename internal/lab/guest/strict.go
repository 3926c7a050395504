package guest

import (
	_ "embed"
	"errors"
	"os"
	"path/filepath"
)

//go:embed strictnic/strictnic.c
var strictSource []byte

// BuildStrictNIC compiles the test driver that has zero-copy in a folder, and
// returns the module's path.
func (k Kernel) BuildStrictNIC(dir string) (string, error) {
	err := errors.Join(
		os.WriteFile(filepath.Join(dir, "strictnic.c"), strictSource, 0o644),
		os.WriteFile(filepath.Join(dir, "Kbuild"), []byte("obj-m := strictnic.o\n"), 0o644))
	if err == nil {
		_, err = run("make", "-C", k.Headers, "M="+dir, "CONFIG_DEBUG_INFO_BTF_MODULES=", "modules")
	}
	return filepath.Join(dir, "strictnic.ko"), err
}
