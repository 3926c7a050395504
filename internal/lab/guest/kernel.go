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
	cache, err := os.UserCacheDir()
	if err != nil {
		return Kernel{}, err
	}
	root := filepath.Join(cache, "carom", "linux-"+name)
	if _, err := os.Stat(root); err != nil {
		if err := unpackDebian(name, root); err != nil {
			return Kernel{}, err
		}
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

func unpackDebian(series, root string) error {
	if err := os.MkdirAll(filepath.Dir(root), 0o755); err != nil {
		return err
	}
	// The headers name their common part by an absolute path.
	const script = `
newest() { apt-cache search -n "^linux-image-$1\.[0-9]+(-[0-9]+|\+deb[0-9]+)-amd64$" | sed 's/^linux-image-//; s/ .*//' | sort -V | tail -n 1; }
release=$(newest "$1")
[ -n "$release" ] || { apt-get update -qq; release=$(newest "$1"); }
[ -n "$release" ] || { echo "apt offers no kernel $1: give the path of an image instead"; exit 1; }
work=$(mktemp -d "$2.XXXXXX")
trap 'rm -rf "$work"' EXIT
cd "$work"
apt-get download -qq "linux-image-$release" "linux-headers-$release" \
	$(apt-cache depends "linux-headers-$release" | sed -n 's/.*Depends: \(linux-\(kbuild-.*\|headers-.*\)\)/\1/p')
for package in *.deb; do dpkg -x "$package" root; done
sed -i "s| /usr/src/| $2/usr/src/|" "root/usr/src/linux-headers-$release/Makefile"
[ -d root/lib ] || ln -s usr/lib root/lib
depmod -b root "$release"
mv root "$2"`
	_, err := run("sh", "-ec", script, "sh", series, root)
	return err
}

func run(program string, args ...string) (string, error) {
	out, err := exec.Command(program, args...).CombinedOutput()
	if err != nil {
		return "", fmt.Errorf("%s: %w\n%s", program, err, out)
	}
	return string(out), nil
}
