package doctor

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"carom/control/internal/config"
	"carom/internal/api"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/netdev"
)

// speedLimits lists what keeps the ports below their best rate, and what keeps them from opening.
func speedLimits(c *config.Config, ports []api.Forecast) (limits, problems []string) {
	limit := func(format string, args ...any) { limits = append(limits, fmt.Sprintf(format, args...)) }
	cpus := c.Dataplane.CPUs
	if len(cpus) == 0 {
		allowed := cpupin.Allowed()
		cpus = allowed[len(allowed)-1:]
		limit("one worker shares CPU %d with other tasks; set CPUs aside in dataplane.cpus", cpus[0])
	}
	frames, seen := 0, map[string]bool{}
	for _, port := range ports {
		if port.Name = cmp.Or(port.Wire, port.Name); seen[port.Name] {
			continue
		}
		seen[port.Name] = true
		switch port.Mode {
		case "linux":
			continue
		case "nfqueue":
			limit("%s goes through NFQUEUE, at a small fraction of XDP's rate", port.Name)
			continue
		}
		if port.Queues < len(cpus) {
			limit("%s has %d queues for %d workers; try `ethtool -L %[1]s combined %[3]d`", port.Name, port.Queues, len(cpus))
		} else if port.Queues > 2*len(cpus) {
			limit("%s has %d queues for %d workers, and each costs memory and polling; try `ethtool -L %[1]s combined %[3]d`", port.Name, port.Queues, len(cpus))
		}
		device, err := netdev.Open(port.Name)
		if err != nil {
			continue
		}
		rx, tx := device.Rings()
		frames += port.Queues * (rx + tx + 3072)
		if stray := slices.DeleteFunc(device.Interrupts(), func(irq string) bool { return handledOn(irq, cpus) }); len(stray) > 1 { // one may be for management
			limit("interrupts %s of %s go to other CPUs than the workers'; stop irqbalance, and write the CPUs to /proc/irq/N/smp_affinity_list",
				strings.Join(stray, ", "), port.Name)
		}
		device.Close()
	}
	if mode, _ := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled"); !strings.Contains(string(mode), "[always]") && !strings.Contains(string(mode), "[madvise]") {
		limit("huge pages are off, which slows lookups; write madvise to /sys/kernel/mm/transparent_hugepage/enabled")
	}
	// Each port pins all the frames, of 2 KiB, with some to spare.
	var memlock unix.Rlimit
	if need := uint64(frames+8192) * uint64(len(seen)) << 11; frames > 0 && !hasCapability(unix.CAP_IPC_LOCK) &&
		unix.Getrlimit(unix.RLIMIT_MEMLOCK, &memlock) == nil && memlock.Cur < need {
		problems = []string{fmt.Sprintf("the memlock limit is %d MiB, and the ports need about %d; raise `ulimit -l`, or grant CAP_IPC_LOCK", memlock.Cur>>20, need>>20)}
	}
	return limits, problems
}

// handledOn reports whether an interrupt goes to one of some CPUs, or nowhere.
func handledOn(irq string, cpus []int) bool {
	list, err := os.ReadFile("/proc/irq/" + irq + "/effective_affinity_list")
	var cpu int
	_, scanErr := fmt.Sscan(string(list), &cpu)
	return err != nil || scanErr != nil || slices.Contains(cpus, cpu)
}
