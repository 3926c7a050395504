// Package guest boots a kernel under QEMU, with emulated NICs that are joined
// only to each other, and runs a program in it.
package guest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

// Kernel is an image with what belongs to it.
type Kernel struct {
	Image, Release string
	// Modules and Headers are folders, or "" if the kernel comes without.
	Modules, Headers string
}

// Find takes the path of an image, or a series such as "6.12". For that it
// unpacks Debian's newest release into the user's cache, and installs nothing.
func Find(name string) (Kernel, error) {
	if !regexp.MustCompile(`^\d+\.\d+$`).MatchString(name) {
		return beside(name)
	}
	script := unpackKernel
	if name == Backported {
		script = useBackports + unpackBackportedKernel
	}
	root, err := cached("linux-"+name, script, name)
	if err != nil {
		return Kernel{}, err
	}
	images, _ := filepath.Glob(root + "/boot/vmlinuz-*")
	if len(images) != 1 {
		return Kernel{}, fmt.Errorf("%s should hold one kernel: remove it", root)
	}
	return beside(images[0])
}

// beside looks for the modules and headers of ROOT/boot/vmlinuz-RELEASE where a package puts them.
func beside(image string) (Kernel, error) {
	image, err := filepath.Abs(image)
	if err == nil {
		_, err = os.Stat(image)
	}
	k, root := Kernel{Image: image, Release: strings.TrimPrefix(filepath.Base(image), "vmlinuz-")}, filepath.Dir(filepath.Dir(image))
	first := func(paths ...string) string {
		for _, path := range paths {
			if _, err := os.Stat(filepath.Join(root, path)); err == nil {
				return filepath.Join(root, path)
			}
		}
		return ""
	}
	k.Modules = first("usr/lib/modules/"+k.Release, "lib/modules/"+k.Release)
	k.Headers = first("usr/src/linux-headers-"+k.Release, "lib/modules/"+k.Release+"/build")
	return k, err
}

func run(program string, args ...string) (string, error) {
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return string(out), nil
}
