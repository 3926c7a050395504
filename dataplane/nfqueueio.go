package dataplane

import (
	"context"
	"fmt"
	"math/bits"
	"net/netip"
	"unsafe"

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
	worker   *worker
	socket   int

	// owners tells, for ownersOf, whose an address is.
	owners   *bart.Table[owner]
	ownersOf *snapshot

	batch    [batchSize]desc
	messages [batchSize]mmsghdr
	buffers  [batchSize]unix.Iovec
	targets  [batchSize]unix.RawSockaddrLinklayer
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

func openQueue(number uint16, w *worker) (*queueIO, error) {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	_ = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, queueBuffer)
	q := &queueIO{arrivals: make(chan nfqueue.Attribute, 2*batchSize), worker: w, socket: socket}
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
			w.wake()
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

func (q *queueIO) poll(p *pipeline) int {
	n := min(len(q.arrivals), batchSize)
	var from *port
	var lastTaken *uint32
	batch := q.batch[:0]
	process := func() {
		if len(batch) > 0 {
			p.process(from.slot, batch)
			p.flush(q)
			batch = batch[:0]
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
		if len(*a.Payload) > p.frames.maxPacket() || !p.frames.reserve(1) {
			p.counters.drops[dropRxOverrun].add(1)
			continue
		}
		d := p.newFrame(len(*a.Payload))
		h := p.header(d)
		if copy(h[:], append(in.MAC[:], 0, 0, 0, 0, 0, 0)); a.HwAddr != nil {
			copy(h[6:12], *a.HwAddr)
		}
		copy(p.ip(d), *a.Payload)
		h.setEtherType()
		batch = append(batch, d)
	}
	process()
	if lastTaken != nil {
		_ = q.queue.SetVerdictBatch(*lastTaken, nfqueue.NfDrop)
	}
	return n
}

// portOf returns the port of a packet that is Carom's, or nil for one that is
// Linux's. It decides as the XDP program does; the rules only approximate that.
func (q *queueIO) portOf(p *pipeline, a nfqueue.Attribute) *port {
	if a.InDev == nil || a.Payload == nil || !flowOf(*a.Payload).dst.IsValid() {
		return nil
	}
	in, ip := p.byIndex[int(*a.InDev)], *a.Payload
	dst := destination(ip)
	if p.fabric != nil && dst == p.fabric.Address {
		if hasBounce(ip) || isTunnelTraffic(ip) && be.Uint16(ip[6:])&flagMF == 0 {
			return in
		}
		return nil
	}
	if dst.IsMulticast() || dst.Is6() && dst.IsLinkLocalUnicast() || dst == netip.AddrFrom4([4]byte{255, 255, 255, 255}) ||
		q.ownerOf(p.snapshot, dst) != ownerRouted || dst.Is4() && q.ownerOf(p.snapshot, source(ip)) == ownerLocal {
		return nil
	}
	return in
}

func (q *queueIO) ownerOf(s *snapshot, addr netip.Addr) owner {
	if q.ownersOf != s {
		q.owners, q.ownersOf = &bart.Table[owner]{}, s
		rules := s.rules(&port{})
		for i, prefixes := range [][]netip.Prefix{rules.Beyond, rules.Routed, rules.Local} {
			for _, prefix := range prefixes {
				q.owners.Insert(prefix, []owner{ownerBeyond, ownerRouted, ownerLocal}[i])
			}
		}
	}
	o, _ := q.owners.Lookup(addr)
	return o
}

func (q *queueIO) transmit(p *pipeline, out *port, frames []desc) (dropped int) {
	for len(frames) > 0 {
		batch := frames[:min(len(frames), batchSize)]
		for i, d := range batch {
			h := p.header(d)
			q.targets[i] = unix.RawSockaddrLinklayer{
				Family: unix.AF_PACKET, Protocol: bits.ReverseBytes16(h.be16(12)), Ifindex: int32(out.Index), Halen: 6,
			}
			copy(q.targets[i].Addr[:], h[:6])
			q.buffers[i] = unix.Iovec{Base: &h[ethLen], Len: uint64(d.Len - ethLen)}
			q.messages[i].Msghdr = unix.Msghdr{
				Name: (*byte)(unsafe.Pointer(&q.targets[i])), Namelen: unix.SizeofSockaddrLinklayer, Iov: &q.buffers[i], Iovlen: 1,
			}
		}
		sent, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(q.socket), uintptr(unsafe.Pointer(&q.messages[0])), uintptr(len(batch)), 0, 0, 0)
		if errno != 0 { // about the first frame
			p.drop(frames[0], dropTxDevice)
			frames, dropped = frames[1:], dropped+1
			continue
		}
		p.frames.putAll(frames[:sent])
		frames = frames[sent:]
	}
	return dropped
}

func (q *queueIO) settle(_ *pipeline, fds []unix.PollFd) ([]unix.PollFd, bool) {
	if len(q.arrivals) > 0 {
		q.worker.wake()
	}
	return fds, false
}
