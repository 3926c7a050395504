package gen

import (
	"fmt"
	"math/bits"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"carom/internal/linux/hugemem"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
)

const (
	ringSize  = 2048
	batchSize = 64
)

// port is the AF_XDP sockets of an interface, with their frames.
type port struct {
	iface     *net.Interface
	frameSize int
	memory    *hugemem.Array[byte]
	sockets   []*xsk.Socket
	device    *netdev.Device // set by allowXDP
}

// Port describes how an interface is used.
type Port struct {
	Name   string `json:"name"`
	Driver string `json:"driver"`
	// Speed is the link's in bit/s. It is 0 if the driver does not say, or if no hardware holds to it.
	Speed  float64 `json:"speed"`
	Queues int     `json:"queues"`
	// XDP is "native" or "generic" on a port that receives.
	XDP      string `json:"xdp,omitempty"`
	ZeroCopy bool   `json:"zero_copy"`
	// WhyCopy is the reason for copy mode.
	WhyCopy string `json:"why_copy,omitempty"`
}

// describe must run in the interface's namespace, after open.
func (p *port) describe() Port {
	last := p.sockets[len(p.sockets)-1] // if any socket copies, the last one does
	about := Port{Name: p.iface.Name, Queues: len(p.sockets), ZeroCopy: last.ZeroCopy(), WhyCopy: last.WhyCopy}
	device, err := netdev.Open(p.iface.Name)
	if err != nil {
		return about
	}
	defer device.Close()
	about.Driver = device.Driver()
	text, _ := device.Get("speed")
	if megabits, _ := strconv.Atoi(strings.TrimSpace(text)); megabits > 0 && device.IsHardware() {
		about.Speed = 1e6 * float64(megabits)
	}
	return about
}

func findInterface(name string) (*net.Interface, error) {
	iface, err := net.InterfaceByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", name, err)
	}
	if len(iface.HardwareAddr) != 6 || iface.Flags&net.FlagUp == 0 {
		return nil, fmt.Errorf("interface %s must be Ethernet, and up", name)
	}
	return iface, nil
}

// open binds the first queues. So many of the first frames are for sending, and each queue receives into some
// of the rest.
func (p *port) open(queues, sending int, tryZeroCopy bool) (err error) {
	const usualMTU = 1500
	p.frameSize = xsk.SmallFrame
	perQueue := ringSize
	if device, err := netdev.Open(p.iface.Name); err == nil {
		p.frameSize = xsk.FrameSizeFor(usualMTU, device.Traits().RoundsToKiB)
		// A zero-copy driver polls without a pause while it cannot fill its ring.
		driverRing, _ := device.Rings()
		perQueue = 1 << bits.Len(uint(driverRing+ringSize-1))
		device.Close()
	}
	if p.memory, err = hugemem.New[byte]((sending + queues*perQueue) * p.frameSize); err != nil {
		return err
	}
	p.memory.UseHugePages(0)
	c := xsk.Config{
		Ifindex: p.iface.Index, Queues: queues, Memories: [][]byte{p.memory.Items}, FrameSize: p.frameSize,
		FillSize: perQueue, RxSize: ringSize, TxSize: ringSize,
		Fill: func(queue int) []uint64 { return p.frames(sending+queue*perQueue, perQueue) },
	}
	if !tryZeroCopy {
		c.WhyCopy = "it needs native XDP"
	}
	if p.sockets, err = xsk.Open(c); err != nil {
		return fmt.Errorf("interface %s: %w", p.iface.Name, err)
	}
	if p.sockets[0].WhyCopy != xsk.NoZeroCopy(false) {
		p.awaitCarrier()
	}
	return nil
}

// awaitCarrier waits out the reset with which many drivers answer a program or a bind.
func (p *port) awaitCarrier() {
	for deadline := time.Now().Add(10 * time.Second); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if link, err := netlink.LinkByIndex(p.iface.Index); err != nil || link.Attrs().RawFlags&unix.IFF_LOWER_UP != 0 {
			return
		}
	}
}

func hasNativeXDP(index int) bool {
	link, err := netlink.LinkByIndex(index)
	return err == nil && link.Attrs().Xdp != nil && link.Attrs().Xdp.AttachMode == nl.XDP_ATTACHED_DRV
}

// allowXDP turns off, until close, what makes drivers refuse a native program.
func (p *port) allowXDP() (err error) {
	if p.device, err = netdev.Open(p.iface.Name); err == nil {
		p.device.Disable("rx-lro", "rx-gro-hw")
	}
	return err
}

func (p *port) close() {
	for _, s := range p.sockets {
		s.Close()
	}
	p.memory.Free()
	if p.sockets = nil; p.device != nil {
		p.device.Restore()
		p.device = nil
	}
}

// frames returns the addresses of a run of frames.
func (p *port) frames(first, count int) []uint64 {
	addrs := make([]uint64, count)
	for i := range addrs {
		addrs[i] = uint64((first + i) * p.frameSize)
	}
	return addrs
}
