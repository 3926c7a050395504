package netdev

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/mdlayher/netlink"
	"github.com/mdlayher/netlink/nlenc"
	"golang.org/x/sys/unix"
)

// The attributes that say when and where a driver receives. Values that the user
// has set are left alone. The odd timeouts tell a killed run's from those.
const (
	deferCount, flushTimeout, threaded = "napi_defer_hard_irqs", "gro_flush_timeout", "threaded"

	deferringTimeout, pinnedTimeout = "200202", "202"
)

func (d *Device) is(attribute, value string) bool {
	current, _ := d.Get(attribute)
	return current == value
}

// DeferInterrupts leaves receive work to a busy-polling thread for as long as
// it keeps polling, as the kernel's NAPI documentation advises.
func (d *Device) DeferInterrupts() error {
	if !d.is(flushTimeout, "0") || !d.is(deferCount, "0") {
		return nil
	}
	return errors.Join(d.Set(flushTimeout, deferringTimeout), d.Set(deferCount, "2"))
}

// Polls reports whether the driver has receive work of its own to give a thread. A veth has only with GRO or XDP.
func (d *Device) Polls() bool {
	mode, err := d.Get(threaded)
	return err == nil && d.Set(threaded, mode) == nil
}

// ThreadReceive moves the receive work of each queue to a kernel thread, unless the user has.
func (d *Device) ThreadReceive() error {
	if !d.ownsThreads() {
		d.ResetReceive()
		if !d.is(threaded, "0") {
			return nil
		}
	}
	d.Pinned = true
	if d.is(flushTimeout, "0") && d.is(deferCount, "0") {
		_ = d.Set(flushTimeout, pinnedTimeout) // only a mark
	}
	err := d.Set(threaded, "1")
	if err != nil {
		d.ResetReceive()
	}
	return err
}

// PinReceive moves the receive work of each queue to a kernel thread with a nice
// value, on the CPU in that queue's place. veth has no interrupt to steer, and
// would do the work on whichever CPU sends. It keeps the threads of an earlier
// call or run, because new ones start at nice 0 and can be starved of the time to empty the ring.
func (d *Device) PinReceive(cpus []int, nice int) error {
	// The shortest slice lets the thread preempt others when it wakes, before
	// veth's ring of 256 frames is full.
	const slice = 100 * time.Microsecond
	err := d.ThreadReceive()
	if err != nil || !d.Pinned {
		return err
	}
	d.threads, err = d.ReceiveThreads()
	for queue, thread := range d.threads {
		var set unix.CPUSet
		set.Set(cpus[queue%len(cpus)])
		err = cmp.Or(err, unix.SchedSetaffinity(thread, &set), unix.SchedSetAttr(thread, &unix.SchedAttr{Nice: int32(nice), Runtime: uint64(slice)}, 0))
	}
	if err != nil {
		d.ResetReceive()
	}
	return err
}

func (d *Device) ownsThreads() bool { return d.Pinned || d.is(flushTimeout, pinnedTimeout) }

// LostThreads reports whether the pinned threads have ended, as they do when the
// interface goes down. Their successors run anywhere.
func (d *Device) LostThreads() bool {
	return len(d.threads) > 0 && errors.Is(unix.Kill(d.threads[0], 0), unix.ESRCH)
}

// ResetReceive undoes DeferInterrupts and PinReceive, also those of a killed run.
// A veth leaves threaded mode only while it is up and has an XDP program, or GRO.
func (d *Device) ResetReceive() {
	if d.threads = nil; d.ownsThreads() {
		if d.Pinned = d.Set(threaded, "0") != nil; d.Pinned {
			return // and the mark stays for the next time
		}
	}
	if timeout, _ := d.Get(flushTimeout); timeout == deferringTimeout || timeout == pinnedTimeout {
		_, _ = d.Set(deferCount, "0"), d.Set(flushTimeout, "0")
	}
}

// ReceiveThreads returns the process ids of the threads, in the order of their queues.
func (d *Device) ReceiveThreads() (threads []int, err error) {
	f, err := openFamily()
	if err != nil {
		return nil, err
	}
	defer f.Close()
	instances, err := f.dump(commandNAPI, netlink.Attribute{Type: napiIndex, Data: nlenc.Uint32Bytes(uint32(d.index))})
	if err != nil {
		return nil, fmt.Errorf("list the receive threads: %w", err)
	}
	slices.SortFunc(instances, func(a, b map[uint16]uint64) int { return cmp.Compare(a[napiID], b[napiID]) })
	for _, instance := range instances {
		// The id is the host's, and in a container may be another process's.
		if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", instance[napiThread])); strings.HasPrefix(string(name), "napi/") {
			threads = append(threads, int(instance[napiThread]))
		}
	}
	if len(threads) == 0 || len(threads) < len(instances) {
		return nil, errors.New("the kernel's receive threads are out of sight, as in a container")
	}
	return threads, nil
}
