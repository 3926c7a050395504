package forward

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/linux/netdev"
)

// On veth, the kernel does a port's receive work on the sender's CPU, which
// would give a router part of a second core. These move it to the router's.

// Place does what a running Carom needs. Where Carom has moved the work itself, its thread stays as it is.
func (r *Rig) Place(ctx context.Context, router *lab.Router) error {
	ports, err := api.Get[[]api.Interface](ctx, router.API, "/interfaces")
	switch {
	case err != nil:
		return err
	case r.hasReceiveThread():
		return nil
	case ports[0].Mode == "nfqueue":
		return r.SteerReceive()
	}
	return r.PinXDP()
}

func (r *Rig) hasReceiveThread() bool {
	return r.onIngress(func(d *netdev.Device) error {
		_, err := d.ReceiveThreads()
		return err
	}) == nil
}

// SteerReceive moves the kernel's own receive path, with RPS.
func (r *Rig) SteerReceive() error {
	mask := fmt.Sprintf("%x%s", 1<<(r.CPU%32), strings.Repeat(",00000000", r.CPU/32))
	return r.onIngress(func(d *netdev.Device) error { return d.Set("queues/rx-0/rps_cpus", mask) })
}

// PinXDP moves an attached XDP program, which runs before RPS, to a kernel
// thread on the router's CPU.
func (r *Rig) PinXDP() error {
	// It yields to the router, as busy polling would. With an equal share it
	// would spend half of the CPU on frames that the router has no time for.
	return r.onIngress(func(d *netdev.Device) error { return d.PinReceive([]int{r.CPU}, 19) })
}

// threadReceive moves it to a kernel thread of the default priority.
func (r *Rig) threadReceive() error {
	return errors.Join(r.pollAsNIC(), r.onIngress(func(d *netdev.Device) error { return d.PinReceive([]int{r.CPU}, 0) }))
}

// pollAsNIC makes a veth without a program poll, as a NIC does. It must have GRO for that, and its peer lack TSO.
func (r *Rig) pollAsNIC() error {
	err := r.source.Do(func() error {
		return changeFeatures("eth0", false, func(name string) bool { return strings.HasPrefix(name, "tx-tcp") })
	})
	return errors.Join(err, r.Router.Do(func() error {
		return changeFeatures(In, true, func(name string) bool { return name == "rx-gro" })
	}))
}

// hurryReceive lets the receive thread preempt every ordinary task, as `chrt --fifo` would.
func (r *Rig) hurryReceive() error {
	return r.onIngress(func(d *netdev.Device) error {
		threads, err := d.ReceiveThreads()
		for _, thread := range threads {
			err = errors.Join(err, unix.SchedSetAttr(thread, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0))
		}
		return err
	})
}

func changeFeatures(port string, on bool, chosen func(name string) bool) error {
	device, err := netdev.Open(port)
	if err != nil {
		return err
	}
	defer device.Close()
	for name := range device.Features() {
		if chosen(name) {
			err = errors.Join(err, device.SetFeature(name, on))
		}
	}
	return err
}

func (r *Rig) onIngress(f func(*netdev.Device) error) error {
	return r.Router.Do(func() error {
		device, err := netdev.Open(In)
		if err != nil {
			return err
		}
		defer device.Close()
		return f(device)
	})
}
