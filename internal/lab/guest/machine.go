package guest

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"carom/internal/lab"
)

// Cable is two NICs that are joined to each other.
type Cable struct {
	// Near and Far are QEMU's devices with their options, such as "virtio-net-pci,mrg_rxbuf=off".
	Near, Far string
	// Queues, unless 0, runs the cable over a hypervisor's taps with so many
	// queues. That gives virtio its offloads, but LACP does not pass.
	Queues int
}

// MAC returns the address of one end of the cable with an index in Machine.Cables.
func MAC(cable int, far bool) net.HardwareAddr {
	if far {
		return net.HardwareAddr{0x52, 0x54, 0, 0, byte(cable), 2}
	}
	return net.HardwareAddr{0x52, 0x54, 0, 0, byte(cable), 1}
}

// Machine is a guest with two CPUs.
type Machine struct {
	Kernel Kernel
	Cables []Cable
	// Files maps paths in the guest to files of the host. Programs bring their libraries.
	Files   map[string]string
	Command []string
	// CountsInstructions makes each instruction take a nanosecond of the guest's time, however slow the emulator is.
	CountsInstructions bool
	// Emulator is a command that runs QEMU, such as NewQEMU's. Without it, the host's own runs.
	Emulator []string
}

// Run boots the machine in a namespace of a lab, and returns what its command
// printed. An error holds the end of the kernel's console.
func (m Machine) Run(ctx context.Context, l *lab.Lab) (string, error) {
	dir, err := os.MkdirTemp(l.Dir, "guest")
	if err != nil {
		return "", err
	}
	archive, err := m.pack(filepath.Join(dir, "root"))
	if err != nil {
		return "", err
	}
	node, err := l.Node("hypervisor")
	if err != nil {
		return "", err
	}
	nics, err := m.wire(ctx, node)
	if err != nil {
		return "", err
	}
	// With a thread for each CPU, QEMU 7.2 can crash a kernel that patches its own code.
	accelerator := "tcg,thread=single"
	if m.CountsInstructions {
		nics = append(nics, "-icount", "shift=0")
	} else if hasKVM() {
		accelerator = "kvm"
	}
	emulator := m.Emulator
	if emulator == nil {
		emulator = []string{"qemu-system-x86_64"}
	}
	_, err = node.Run(ctx, emulator[0], append(slices.Concat(emulator[1:], nics),
		"-nodefaults", "-display", "none", "-no-reboot", "-machine", "q35", "-accel", accelerator, "-cpu", "max", "-smp", "2", "-m", "3G",
		"-kernel", m.Kernel.Image, "-initrd", archive, "-serial", "file:"+dir+"/console", "-serial", "file:"+dir+"/output",
		"-append", "console=ttyS0 loglevel=5 panic=-1 mitigations=off cryptomgr.notests no_timer_check")...)
	output, _ := os.ReadFile(dir + "/output")
	printed, status, _ := strings.Cut(string(output), exitMark)
	console, _ := os.ReadFile(dir + "/console")
	if err == nil && strings.Contains(string(console), "Call Trace:") {
		err = errors.New("the guest's kernel printed a warning")
	} else if err == nil && status != "0\n" {
		err = fmt.Errorf("the guest failed, with exit status %q", strings.TrimSpace(status))
	}
	if err != nil {
		err = fmt.Errorf("%w\n%s", err, console[max(len(console)-6000, 0):])
	}
	return printed, err
}

// hasKVM wants the processor's help too. Without it, /dev/kvm runs only guests that were built for it.
func hasKVM() bool {
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	return unix.Access("/dev/kvm", unix.W_OK) == nil && regexp.MustCompile(`\b(vmx|svm)\b`).Match(cpus)
}

// wire makes the cables' taps, and returns QEMU's arguments for the NICs.
func (m Machine) wire(ctx context.Context, node *lab.Node) (args []string, err error) {
	if err := node.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"); err != nil {
		return nil, err
	}
	for i, cable := range m.Cables {
		var taps []string
		for end, device := range []string{cable.Near, cable.Far} {
			name := fmt.Sprintf("cable%dend%d", i, end)
			backend, add := fmt.Sprint("hubport,hubid=", i), []string{"tuntap", "add", name, "mode", "tap"}
			if cable.Queues > 0 {
				if backend = "tap,script=no,downscript=no,ifname=" + name; cable.Queues > 1 {
					backend, add = fmt.Sprint(backend, ",queues=", cable.Queues), append(add, "multi_queue")
					device += fmt.Sprint(",mq=on,vectors=", 2*cable.Queues+2)
				}
				if _, err = node.Run(ctx, "ip", add...); err == nil {
					err = node.SetUp(name, true)
				}
				if taps = append(taps, name); err != nil {
					return nil, err
				}
			}
			args = append(args, "-netdev", backend+",id="+name, "-device", fmt.Sprintf("%s,netdev=%s,mac=%s,romfile=,multifunction=on,addr=%x.%d", device, name, MAC(i, end == 1), 1+i, end))
		}
		if taps != nil {
			if err := node.Bridge(fmt.Sprint("cable", i), taps...); err != nil {
				return nil, err
			}
		}
	}
	return args, nil
}
