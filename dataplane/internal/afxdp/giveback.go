package afxdp

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"carom/bpf"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
)

// wayBack is the tap through which workers give packets back to Linux. A filter
// makes each arrive on its first port again, so that Linux's routing rules,
// firewall and settings see what they would have seen without Carom.
type wayBack struct {
	fd   int
	link netlink.Link
}

// givenBack ends the source address of such frames on ports in generic mode. Others cannot guess it.
var givenBack = [4]byte(binary.NativeEndian.AppendUint32(nil, rand.Uint32()|1))

func openWayBack() (_ *wayBack, err error) {
	b := &wayBack{}
	if b.fd, err = unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_CLOEXEC|unix.O_NONBLOCK, 0); err != nil {
		return nil, fmt.Errorf("open /dev/net/tun: %w", err)
	}
	if err := b.setUp(); err != nil {
		b.close()
		return nil, fmt.Errorf("make a tap with a BPF filter (the kernel needs tun, sch_ingress and cls_bpf): %w", err)
	}
	return b, nil
}

func (b *wayBack) setUp() error {
	request, err := unix.NewIfreq("carom-back%d")
	if err != nil {
		return err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(b.fd, unix.TUNSETIFF, request); err != nil {
		return err
	}
	if b.link, err = netlink.LinkByName(request.Name()); err != nil {
		return err
	}
	program, err := bpf.LoadGiveBack()
	if err != nil {
		return err
	}
	defer program.Close() // the filter holds it
	const noAddresses = 1
	_ = netlink.LinkSetIP6AddrGenMode(b.link, noAddresses) // the kernel may lack IPv6
	index := b.link.Attrs().Index
	return cmp.Or(
		netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT}}),
		netlink.FilterAdd(&netlink.BpfFilter{
			FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL},
			Fd:          program.FD(), Name: "carom", DirectAction: true,
		}),
		netlink.LinkSetUp(b.link))
}

// intact reports whether nobody has removed the tap or its filter, or set it down.
func (b *wayBack) intact() bool {
	link, err := netlink.LinkByIndex(b.link.Attrs().Index)
	if err != nil || link.Attrs().RawFlags&unix.IFF_UP == 0 {
		return false
	}
	filters, err := netlink.FilterList(link, netlink.HANDLE_MIN_INGRESS)
	return err != nil || len(filters) > 0
}

func (b *wayBack) close() { _ = unix.Close(b.fd) }

// syncWayBack keeps the tap for as long as Linux forwards from any port, or an earlier run's program may miss the host's packets.
func (e *Engine) syncWayBack(s *pipeline.Snapshot) {
	wanted := s.Holds() || slices.ContainsFunc(s.Ports, func(p pipeline.Port) bool { return p.IPv4.LinuxForwards || p.IPv6.LinuxForwards })
	if e.back != nil && (!wanted || !e.back.intact()) {
		e.closeWayBack()
	}
	e.backErr = nil
	if wanted && e.back == nil {
		e.back, e.backErr = openWayBack()
		if e.backErr == nil {
			e.deal()
		} else if !s.GivesBack() {
			e.backErr = nil
		}
	}
}

func (e *Engine) closeWayBack() {
	if old := e.back; old != nil {
		e.back = nil
		e.deal()
		old.close()
	}
}

func (io *workerIO) GiveBack(p *pipeline.Pipeline, in *pipeline.Interface, d pipeline.Desc) bool {
	if io.back == nil {
		return false
	}
	frame := p.Frame(d)
	sender := frame.SourceMAC()
	if own := io.tx[in.Slot]; own != nil && own[0].port.whyGeneric != "" {
		copy(sender[2:], givenBack[:])
	}
	frame.SetMACs(packet.MACWords(in.MAC, sender)) // the end of a tunnel has overwritten them
	binary.NativeEndian.PutUint32(io.index[:], uint32(in.Index))
	io.parts = [2]unix.Iovec{{Base: &frame[0], Len: uint64(d.Len)}, {Base: &io.index[0], Len: uint64(len(io.index))}}
	_, _, errno := unix.Syscall(unix.SYS_WRITEV, uintptr(io.back.fd), uintptr(unsafe.Pointer(&io.parts)), uintptr(len(io.parts)))
	return errno == 0
}
