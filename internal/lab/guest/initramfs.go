package guest

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// programs are copied from the host with their libraries. Busybox stands in for the rest.
// BusyBox has some of them too, and its shell would prefer those.
var programs = []string{"sh", "ip", "ethtool", "nft", "ping", "modprobe"}

// modules are loaded on demand, as on an installed system.
var modules = regexp.MustCompile(`/(virtio_pci|virtio_net|igb|e1000e|vmxnet3|veth|dummy|tun|bridge|br_netfilter|8021q|bonding|vrf|macvlan|` +
	`wireguard|nf_tables|nf_nat|nf_conntrack|nfnetlink\w*|nft_\w+|xt_NFQUEUE|xfrm_user|` +
	`sch_fq_codel|sch_tbf|sch_ingress|cls_bpf|crc32c\w*|libcrc32c)\.ko`)

// The second serial port carries the program's output, and the first the kernel's.
const initScript = `#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/usr/sbin:/bin HOME=/tmp
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs dev /dev
echo /usr/sbin/modprobe >/proc/sys/kernel/modprobe
modprobe -qa crc32c_generic virtio_pci virtio_net igb e1000e vmxnet3 tun
ip link set lo up
cd /tmp
stty -F /dev/ttyS1 raw
%s </dev/null >/dev/ttyS1 2>&1
echo "` + exitMark + `$?" >/dev/ttyS1
stty -F /dev/ttyS1 raw
poweroff -f
`

const exitMark = "the guest's program ended with "

// pack writes the guest's files into a folder, and an archive of them beside it.
func (m Machine) pack(root string) (archive string, err error) {
	files := map[string]string{}
	for to, from := range m.Files {
		files[to] = from
	}
	for _, name := range append(programs, "busybox") {
		path, err := exec.LookPath(name)
		if err != nil {
			return "", fmt.Errorf("%w; `make test-kernels` installs it", err)
		}
		if name == "busybox" {
			files["/bin/busybox"] = path
		} else {
			files["/usr/sbin/"+name] = path
		}
	}
	for _, path := range slices.Collect(maps.Values(files)) {
		libraries, _ := run("ldd", path) // it fails for all but dynamic programs
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(libraries, -1) {
			files[library] = library
		}
	}
	dependencies, _ := os.ReadFile(filepath.Join(m.Kernel.Modules, "modules.dep"))
	for line := range strings.Lines(string(dependencies)) {
		if needed := strings.Fields(strings.Replace(line, ":", "", 1)); modules.MatchString(needed[0]) {
			for _, file := range append(needed, "modules.builtin", "modules.builtin.modinfo", "modules.order") {
				files[filepath.Join("/lib/modules", m.Kernel.Release, file)] = filepath.Join(m.Kernel.Modules, file)
			}
		}
	}
	for to, from := range files {
		content, err := os.ReadFile(from)
		if err == nil {
			err = write(root+to, content)
		}
		if err != nil {
			return "", err
		}
	}
	quoted := slices.Clone(m.Command)
	for i, word := range quoted {
		quoted[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	if err := write(root+"/init", fmt.Appendf(nil, initScript, strings.Join(quoted, " "))); err != nil {
		return "", err
	}
	// Modules are unpacked here, because that is slow in the guest.
	_, err = run("sh", "-ec", `cd "$1"; mkdir -p proc sys dev run tmp
find . -name '*.ko.xz' -exec xz -d {} +
[ ! -d lib/modules ] || depmod -b . "$2"
find . | cpio -o -H newc --quiet >"$1.cpio"`, "sh", root, m.Kernel.Release)
	return root + ".cpio", err
}

func write(path string, content []byte) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	return os.WriteFile(path, content, 0o755)
}
