package nfqueue

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"
	"unsafe"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/worker"

	"github.com/florianl/go-nfqueue/v2"
	"github.com/gaissmai/bart"
	"golang.org/x/sys/unix"
)

const (
	queueLength = 4096
	queueBuffer = 16 << 20
)

// queueIO is a worker's netfilter queue and packet socket.
type queueIO struct {
	queue    *nfqueue.Nfqueue
	cancel   context.CancelFunc
	arrivals chan nfqueue.Attribute
	worker   *worker.Worker
	socket   int
	cache    *frames.Cache
	// open has the engine's ports, by slot.
	open [pipeline.MaxPorts]bool

	// owners tells, for ownersOf, whose an address is.
	owners   *bart.Table[owner]
	ownersOf *pipeline.Snapshot

	batch [pipeline.BatchSize]pipeline.Desc
	// taken has the packets of the batch, until their verdict.
	taken    []original
	messages [pipeline.BatchSize]mmsghdr
	buffers  [pipeline.BatchSize]unix.Iovec
	targets  [pipeline.BatchSize]unix.RawSockaddrLinklayer
}

// original is a queued packet, and the frame that has its copy.
type original struct {
	id      uint32
	payload packet.IP
	frame   uint64
}

type owner uint8

const (
	ownerRouted owner = iota
	ownerLocal
	ownerBeyond
)

type mmsghdr struct {
	unix.Msghdr
	sent uint32
}

func openQueue(number uint16, w *worker.Worker) (*queueIO, error) {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	_ = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, queueBuffer)
	q := &queueIO{arrivals: make(chan nfqueue.Attribute, 2*pipeline.BatchSize), worker: w, socket: socket}
	// Without the GSO flag the kernel segments packets and finishes their checksums.
	q.queue, err = nfqueue.Open(&nfqueue.Config{
		NfQueue: number, MaxQueueLen: queueLength, MaxPacketLen: 0xffff, Copymode: nfqueue.NfQnlCopyPacket,
	})
	if err != nil {
		_ = unix.Close(socket)
		return nil, fmt.Errorf("open a netfilter socket: %w", err)
	}
	if raw, err := q.queue.Con.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, queueBuffer) })
	}
	ctx, cancel := context.WithCancel(context.Background())
	q.cancel = cancel
	arrive := func(a nfqueue.Attribute) int {
		select {
		case q.arrivals <- a:
			w.Wake()
		case <-ctx.Done():
		}
		return 0
	}
	// An overflow is counted by the kernel, and must not end the loop.
	if err := q.queue.RegisterWithErrorFunc(ctx, arrive, func(error) int { return 0 }); err != nil {
		q.close()
		return nil, err
	}
	return q, nil
}

func (q *queueIO) close() {
	q.cancel()
	_ = q.queue.Close()
	_ = unix.Close(q.socket)
}

func (q *queueIO) Sends(slot uint16) bool { return q.open[slot] }

func (q *queueIO) Poll(w *worker.Worker) int {
	p := w.Pipeline
	p.Frames = q.cache
	n := min(len(q.arrivals), pipeline.BatchSize)
	var from *pipeline.Interface
	var lastTaken *uint32
	batch := q.batch[:0]
	process := func() {
		if len(batch) > 0 {
			w.Forward(q.cache, from.Slot, batch, false)
			batch, q.taken = batch[:0], q.taken[:0]
		}
	}
	for range n {
		a := <-q.arrivals
		if a.PacketID == nil {
			continue
		}
		in := q.portOf(p, a)
		if in == nil {
			_ = q.queue.SetVerdict(*a.PacketID, nfqueue.NfAccept)
			continue
		}
		if lastTaken = a.PacketID; in != from {
			process()
			from = in
		}
		if len(*a.Payload) > p.Frames.MaxPacket() || !p.Frames.Reserve(1) {
			p.Counters.Dropped(pipeline.DropRxOverrun, 1)
			continue
		}
		d := p.NewFrame(len(*a.Payload))
		var sender [6]byte
		if a.HwAddr != nil {
			copy(sender[:], *a.HwAddr)
		}
		p.Frame(d).SetMACs(packet.MACWords(in.MAC, sender))
		copy(p.IP(d), *a.Payload)
		p.Frame(d).SetEtherType()
		batch, q.taken = append(batch, d), append(q.taken, original{*a.PacketID, *a.Payload, q.frameOf(d)})
	}
	process()
	if lastTaken != nil {
		_ = q.queue.SetVerdictBatch(*lastTaken, nfqueue.NfDrop)
	}
	return n
}

func (q *queueIO) frameOf(d pipeline.Desc) uint64 { return d.Addr / uint64(q.cache.FrameSize) }

// GiveBack accepts the original. That is gone if the packet has been held.
func (q *queueIO) GiveBack(p *pipeline.Pipeline, _ *pipeline.Interface, d pipeline.Desc) bool {
	at := slices.IndexFunc(q.taken, func(o original) bool { return o.frame == q.frameOf(d) })
	switch ip := p.IP(d); {
	case at < 0 || ip.Is4() != q.taken[at].payload.Is4():
		return false
	case bytes.HasPrefix(q.taken[at].payload, ip):
		return q.queue.SetVerdict(q.taken[at].id, nfqueue.NfAccept) == nil
	default: // a service has translated it, or its tunnel has ended
		return q.queue.SetVerdictWithOption(q.taken[at].id, nfqueue.NfAccept, nfqueue.WithAlteredPacket(ip)) == nil
	}
}

// portOf returns the port of a packet that is Carom's, or nil for one that is
// Linux's. It decides as the XDP program does; the rules only approximate that.
func (q *queueIO) portOf(p *pipeline.Pipeline, a nfqueue.Attribute) *pipeline.Interface {
	if a.InDev == nil || a.Payload == nil || !packet.IP(*a.Payload).HasHeader() {
		return nil
	}
	in, ip := p.ByIndex[int(*a.InDev)], packet.IP(*a.Payload)
	if in == nil || in.Stacked || in.Family(ip).Ignored && !in.ChecksIn() {
		return nil
	}
	dst := ip.Destination()
	if p.Fabric != nil && dst == p.Fabric.Address {
		if ip.HasBounce() || ip.IsTunnelTraffic() && !ip.IsFragment4() {
			return in
		}
		return nil
	}
	owner := q.ownerOf(p.Snapshot, dst)
	if dst.IsMulticast() || dst.Is6() && dst.IsLinkLocalUnicast() || dst == netip.AddrFrom4([4]byte{255, 255, 255, 255}) ||
		owner == ownerLocal || owner == ownerBeyond && !in.ChecksIn() || dst.Is4() && q.ownerOf(p.Snapshot, ip.Source()) == ownerLocal {
		return nil
	}
	return in
}

func (q *queueIO) ownerOf(s *pipeline.Snapshot, addr netip.Addr) owner {
	if q.ownersOf != s {
		q.owners, q.ownersOf = &bart.Table[owner]{}, s
		for i, prefixes := range [][]netip.Prefix{s.Beyond, s.Subnets(), s.Local} {
			for _, prefix := range prefixes {
				q.owners.Insert(prefix, []owner{ownerBeyond, ownerRouted, ownerLocal}[i])
			}
		}
	}
	o, _ := q.owners.Lookup(addr)
	return o
}

func (q *queueIO) Transmit(p *pipeline.Pipeline, out *pipeline.Interface, rest []pipeline.Desc) (dropped int) {
	for len(rest) > 0 {
		batch := rest[:min(len(rest), pipeline.BatchSize)]
		for i, d := range batch {
			h := p.Frame(d)
			q.targets[i] = unix.RawSockaddrLinklayer{
				Family: unix.AF_PACKET, Protocol: h.WireEtherType(), Ifindex: int32(out.Index), Halen: 6,
			}
			*(*[6]byte)(q.targets[i].Addr[:]) = h.DestinationMAC()
			q.buffers[i] = unix.Iovec{Base: &h[packet.EthLen], Len: uint64(d.Len - packet.EthLen)}
			q.messages[i].Msghdr = unix.Msghdr{
				Name: (*byte)(unsafe.Pointer(&q.targets[i])), Namelen: unix.SizeofSockaddrLinklayer, Iov: &q.buffers[i], Iovlen: 1,
			}
		}
		sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(q.socket), uintptr(unsafe.Pointer(&q.messages[0])), uintptr(len(batch)), 0, 0, 0)
		if errno != 0 { // about the first frame
			p.Drop(rest[0], pipeline.DropTxDevice)
			rest, dropped = rest[1:], dropped+1
			continue
		}
		p.Frames.PutAll(rest[:sent])
		rest = rest[sent:]
	}
	return dropped
}

func (q *queueIO) Settle(_ *worker.Worker, fds []unix.PollFd) ([]unix.PollFd, bool) {
	if len(q.arrivals) > 0 {
		q.worker.Wake()
	}
	return fds, false
}
