// Package netdev reads and changes the driver settings of an interface.
package netdev

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"slices"
	"strconv"
	"strings"

	links "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Device is an interface in the namespace of the goroutine that opened it. Restore
// undoes what DeferInterrupts, PinReceive and Disable change.
type Device struct {
	// Pinned means that threaded mode is ours to end.
	Pinned bool

	name     string
	index    int
	sysfs    *os.Root
	socket   int
	disabled []string
	threads  []int
}

// Open finds an interface.
func Open(name string) (*Device, error) {
	sysfs, err := openSysfs()
	if err != nil {
		return nil, err
	}
	defer sysfs.Close()
	d := &Device{name: name}
	// Package net would list every interface to find this one.
	link, err := links.LinkByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", name, err)
	}
	iface := link.Attrs()
	d.index = iface.Index
	index, _ := sysfs.ReadFile("class/net/" + name + "/ifindex")
	address, _ := sysfs.ReadFile("class/net/" + name + "/address")
	if string(index) != fmt.Sprintln(iface.Index) || string(address) != fmt.Sprintln(iface.HardwareAddr) {
		return nil, errors.New("/sys shows another network namespace: enter this one with `ip netns exec`, or grant CAP_SYS_ADMIN")
	}
	if d.sysfs, err = sysfs.OpenRoot("class/net/" + name); err != nil {
		return nil, err
	}
	if d.socket, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
		_ = d.sysfs.Close()
		return nil, err
	}
	return d, nil
}

// openSysfs prefers a private mount, because /sys shows the namespace that
// mounted it, which after setns is not ours.
func openSysfs() (*os.Root, error) {
	if config, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC); err == nil {
		defer unix.Close(config)
		if unix.FsconfigCreate(config) == nil {
			if mount, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0); err == nil {
				defer unix.Close(mount)
				return os.OpenRoot(fmt.Sprintf("/proc/self/fd/%d", mount))
			}
		}
	}
	return os.OpenRoot("/sys")
}

// Queues returns the numbers of receive and transmit queues in use.
func (d *Device) Queues() (rx, tx int, err error) {
	entries, err := fs.ReadDir(d.sysfs.FS(), "queues")
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), "rx-") {
			rx++
		} else {
			tx++
		}
	}
	return rx, tx, err
}

// IsHardware reports whether the interface sits on a bus.
func (d *Device) IsHardware() bool {
	_, err := d.sysfs.Lstat("device")
	return err == nil
}

// Lower returns an interface that this one is built on, as a bridge, a bond or a VLAN is, or "".
func (d *Device) Lower() string {
	dir, err := d.sysfs.Open(".")
	if err != nil {
		return ""
	}
	defer dir.Close()
	names, _ := dir.Readdirnames(0) // fs.Glob would look at each of a thousand VLANs
	slices.Sort(names)
	for _, name := range names {
		if lower, ok := strings.CutPrefix(name, "lower_"); ok {
			return lower
		}
	}
	return ""
}

// TakesOnly reports whether Linux takes unicast frames here for no other than some addresses.
// It does for more if the interface is in a bridge or has a macvlan, in whichever namespace.
func (d *Device) TakesOnly(known []net.HardwareAddr) bool {
	link, err := links.LinkByIndex(d.index)
	if err != nil || link.Attrs().Promisc != 0 {
		return false
	}
	entries, err := links.NeighList(d.index, unix.AF_BRIDGE)
	return err == nil && !slices.ContainsFunc(entries, func(e links.Neigh) bool {
		isKnown := func(addr net.HardwareAddr) bool { return slices.Equal(addr, e.HardwareAddr) }
		return len(e.HardwareAddr) > 0 && e.HardwareAddr[0]&1 == 0 && !slices.ContainsFunc(known, isKnown)
	})
}

// Logged runs f, and returns the last thing that the driver said of the
// interface in the kernel's log meanwhile. Reading that may need CAP_SYSLOG.
func (d *Device) Logged(f func()) (said string) {
	log, err := unix.Open("/dev/kmsg", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		f()
		return ""
	}
	defer unix.Close(log)
	_, _ = unix.Seek(log, 0, unix.SEEK_END)
	f()
	for record := make([]byte, 8192); ; {
		n, err := unix.Read(log, record)
		if err != nil || n == 0 {
			return said
		}
		var level int
		line, _, _ := strings.Cut(string(record[:n]), "\n")
		const warning = 4
		if _, err := fmt.Sscanf(line, "%d,", &level); err == nil && level <= warning {
			if _, text, ok := strings.Cut(line, " "+d.name+": "); ok {
				said = text
			}
		}
	}
}

// Get reads an attribute under /sys/class/net/NAME.
func (d *Device) Get(attribute string) (string, error) {
	value, err := d.sysfs.ReadFile(attribute)
	return strings.TrimSpace(string(value)), err
}

// Statistic reads one of the counters that `ip -s -s link` shows, or returns 0.
func (d *Device) Statistic(name string) uint64 {
	text, _ := d.Get("statistics/" + name)
	count, _ := strconv.ParseUint(text, 10, 64)
	return count
}

// Set changes an attribute under /sys/class/net/NAME, for good.
func (d *Device) Set(attribute, value string) error {
	return d.sysfs.WriteFile(attribute, []byte(value), 0)
}

// Interrupts returns the numbers of the device's MSI interrupts.
func (d *Device) Interrupts() (numbers []string) {
	// A virtio device has them from its PCI parent.
	for _, path := range []string{"/device/msi_irqs", "/device/../msi_irqs"} {
		entries, _ := os.ReadDir("/sys/class/net/" + d.name + path)
		for _, e := range entries {
			numbers = append(numbers, e.Name())
		}
		if numbers != nil {
			break
		}
	}
	return numbers
}

// Restore undoes the changes and releases the device.
func (d *Device) Restore() {
	d.ResetReceive()
	for _, f := range slices.Backward(d.disabled) {
		_ = d.SetFeature(f, true)
	}
	d.Close()
}

// Close releases the device and keeps the changes.
func (d *Device) Close() {
	_ = unix.Close(d.socket)
	_ = d.sysfs.Close()
}
