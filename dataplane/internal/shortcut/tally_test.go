package shortcut

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"carom/dataplane/internal/planetest"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
	"carom/internal/linux/cpupin"
)

// A test run redirects nothing, so its frames are like those whose tracepoint the kernel passed over.
func TestUnreportedFramesCountAsSent(t *testing.T) {
	const slot = 2
	k, frame := newKernelRig(t, planetest.State(t)), planetest.UDP(addr("10.1.0.7"), addr("10.5.0.1"), 1, 8, nil)
	labtest.Check(t, k.node.SetUp("a", true), k.node.SetUp("b", true), lab.Connect(lab.End{Node: k.node, Name: "near"}, lab.End{Node: k.node, Name: "far"}))
	near, errNear := k.node.Link("near")
	far, errFar := k.node.Link("far")
	var fd int
	var attached link.Link
	labtest.Check(t, errNear, errFar, k.node.Do(func() (err error) {
		if attached, err = link.AttachXDP(link.XDPOptions{Program: k.programs[planetest.Core], Interface: near.Index}); err == nil {
			fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW, 0)
		}
		return err
	}))
	defer attached.Close()
	defer unix.Close(fd)
	labtest.Check(t, cpupin.Pin(cpupin.Allowed()[0]))
	for range 5 {
		k.run(t, planetest.Core, frame)
	}
	if sent := k.kernel.Tally(slot).Sent.Packets; sent != 5 {
		t.Errorf("%d were sent", sent)
	}
	// Left in the queue, they would drop out of the count whenever that moves.
	labtest.Eventually(t, 10*time.Second, func() error {
		var perCPU []Tally
		err := errors.Join(unix.Sendto(fd, frame, 0, &unix.SockaddrLinklayer{Ifindex: far.Index}), k.kernel.objects.Maps["tallies"].Lookup(uint32(slot), &perCPU))
		if slices.ContainsFunc(perCPU, func(c Tally) bool { return c.Queued != Traffic{} }) {
			return errors.New("frames stay queued")
		}
		return err
	})
	if sent, received := k.kernel.Tally(slot).Sent, k.kernel.Tally(planetest.Core).Received; sent != received || sent.Packets < 6 {
		t.Errorf("%+v of %+v were sent", sent, received)
	}
}
