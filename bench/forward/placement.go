package forward

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"carom/internal/netdev"
)

// On veth, the kernel does a port's receive work on the sender's CPU, which
// would give a router part of a second core. These move it to the router's.

// SteerReceive moves the kernel's own receive path, with RPS.
func (r *Rig) SteerReceive() error {
	mask := fmt.Sprintf("%x%s", 1<<(r.CPU%32), strings.Repeat(",00000000", r.CPU/32))
	return r.set("queues/rx-0/rps_cpus", mask)
}

// PinXDP moves an attached XDP program, which runs before RPS, to a kernel
// thread on the router's CPU.
func (r *Rig) PinXDP() error {
	before := napiThreads()
	if err := r.set("threaded", "1"); err != nil {
		return err
	}
	threads := slices.DeleteFunc(napiThreads(), func(pid int) bool { return slices.Contains(before, pid) })
	if len(threads) != 1 {
		return fmt.Errorf("found %d new receive threads, not 1: a container may hide the kernel's threads", len(threads))
	}
	var cpu unix.CPUSet
	cpu.Set(r.CPU)
	// It yields to the router, as busy polling would. With an equal share it
	// would spend half of the CPU on frames that the router has no time for.
	return errors.Join(unix.SchedSetaffinity(threads[0], &cpu), unix.Setpriority(unix.PRIO_PROCESS, threads[0], 19))
}

func napiThreads() (pids []int) {
	paths, _ := filepath.Glob("/proc/[0-9]*/comm") // the pattern is valid
	for _, path := range paths {
		if name, _ := os.ReadFile(path); strings.HasPrefix(string(name), "napi/"+In+"-") {
			pid, _ := strconv.Atoi(filepath.Base(filepath.Dir(path)))
			pids = append(pids, pid)
		}
	}
	return pids
}

// set changes a sysfs attribute of the router's ingress port.
func (r *Rig) set(attribute, value string) error {
	return r.Router.Do(func() error {
		device, err := netdev.Open(In)
		if err != nil {
			return err
		}
		defer device.Close()
		return device.Set(attribute, value)
	})
}
