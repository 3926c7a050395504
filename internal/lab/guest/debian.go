package guest

import (
	"os"
	"path/filepath"
)

// Debian's packages are unpacked into the user's cache, and never installed.

// Backported is the series that comes from Debian's backports. Its igb and virtio-net have zero-copy.
// It comes without headers, because the test driver is for the kernels that lack a real one.
const Backported = "6.18"

// NewQEMU returns the command of a QEMU that emulates igb.
func NewQEMU() ([]string, error) {
	root, err := cached("qemu", useBackports+unpackQEMU, "")
	return []string{root + "/usr/bin/qemu-system-x86_64", "-L", root + "/usr/share/qemu", "-L", "/usr/share/seabios"}, err
}

// cached returns a folder of the cache. If that is missing, a script makes it
// as root in an empty folder, given a series as $1 and its final path as $2.
func cached(name, script, series string) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	root := filepath.Join(cache, "carom", name)
	if _, err := os.Stat(root); err == nil {
		return root, nil
	}
	if err := os.MkdirAll(filepath.Dir(root), 0o755); err != nil {
		return "", err
	}
	_, err = run("sh", "-ec", prelude+script+`mv root "$2"`, "sh", series, root)
	return root, err
}

const prelude = `
work=$(mktemp -d "$2.XXXXXX")
trap 'rm -rf "$work"' EXIT
cd "$work"
sources=
newest() {
	apt-cache $sources search -n "^linux-image-$1\.[0-9]+(-[0-9]+|\+deb[0-9]+)-amd64$" |
		sed 's/^linux-image-//; s/ .*//' | sort -V | tail -n 1
}
unpack() {
	apt-get $sources download -qq "$@"
	for package in *.deb; do dpkg -x "$package" root; done
}
index_modules() {
	[ -d root/lib ] || ln -s usr/lib root/lib
	depmod -b root "$release"
}
`

// The headers name their common part by an absolute path.
const unpackKernel = `
release=$(newest "$1")
[ -n "$release" ] || { apt-get update -qq; release=$(newest "$1"); }
[ -n "$release" ] || { echo "apt offers no kernel $1: give the path of an image instead"; exit 1; }
unpack "linux-image-$release" "linux-headers-$release" \
	$(apt-cache depends "linux-headers-$release" | sed -n 's/.*Depends: \(linux-\(kbuild-.*\|headers-.*\)\)/\1/p')
sed -i "s| /usr/src/| $2/usr/src/|" "root/usr/src/linux-headers-$release/Makefile"
index_modules
`

// useBackports gives apt lists of its own, from the mirror that the host uses.
const useBackports = `
find_mirror() { apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | head -n 1; }
mirror=$(find_mirror)
[ -n "$mirror" ] || { apt-get update -qq; mirror=$(find_mirror); }
[ -n "$mirror" ] || { echo "the backports are for Debian 12, and apt has no mirror of that"; exit 1; }
printf "deb %s %s-backports main\n" "$mirror" bookworm "$mirror" trixie >sources.list
mkdir -p lists/partial
sources="-o Dir::Etc::sourcelist=$work/sources.list -o Dir::Etc::sourceparts=- -o Dir::State::lists=$work/lists -o Dir::Cache=$work"
apt-get $sources update -qq
`

const unpackBackportedKernel = `
release=$(newest "$1")
[ -n "$release" ] || { echo "the backports have no kernel $1: give the path of an image instead"; exit 1; }
unpack "linux-image-$release"
index_modules
`

const unpackQEMU = `
unpack qemu-system-x86/bookworm-backports qemu-system-data/bookworm-backports
`
