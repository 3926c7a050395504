package nfqueue

import (
	"bytes"
	"fmt"
	"slices"
	"unsafe"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/worker"

	"golang.org/x/sys/unix"
)

// queueIO is a worker's netfilter queue and packet socket.
type queueIO struct {
	queue  queue
	socket int
	cache  *frames.Cache
	// open has the engine's ports, by slot.
	open [pipeline.MaxPorts]bool

	batch [readBatch]pipeline.Desc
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

func openQueue(number uint16) (*queueIO, error) {
	socket, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	_ = unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, queueBuffer)
	q := &queueIO{socket: socket}
	if err := q.queue.open(number); err != nil {
		_ = unix.Close(socket)
		return nil, err
	}
	return q, nil
}

func (q *queueIO) close() {
	q.queue.close()
	_ = unix.Close(q.socket)
}

func (q *queueIO) Sends(slot uint16) bool { return q.open[slot] }

func (q *queueIO) Poll(w *worker.Worker) int {
	p := w.Pipeline
	p.Frames = q.cache
	arrivals := q.queue.read()
	var from *pipeline.Interface
	batch := q.batch[:0]
	process := func() {
		if len(batch) > 0 {
			w.Forward(q.cache, from.Slot, batch, false)
			batch, q.taken = batch[:0], q.taken[:0]
		}
	}
	for i := range arrivals {
		a := &arrivals[i]
		owner, in := ownerOf(p.Snapshot, a)
		if owner == pipeline.Linuxs {
			_ = q.queue.accept(a.id, nil)
			continue
		}
		if in != from {
			process()
			from = in
		}
		if owner == pipeline.Nobodys {
			p.Counters.Dropped(pipeline.DropRxUnjudged, 1)
			continue
		}
		if len(a.payload) > p.Frames.MaxPacket() || !p.Frames.Reserve(1) {
			p.Counters.Dropped(pipeline.DropRxOverrun, 1)
			continue
		}
		d := p.NewFrame(len(a.payload))
		p.Frame(d).SetMACs(packet.MACWords(in.MAC, a.sender))
		copy(p.IP(d), a.payload)
		p.Frame(d).SetEtherType()
		batch, q.taken = append(batch, d), append(q.taken, original{a.id, a.payload, q.frameOf(d)})
	}
	process()
	if from != nil {
		_ = q.queue.dropUpTo(arrivals[len(arrivals)-1].id)
	}
	return len(arrivals)
}

func (q *queueIO) frameOf(d pipeline.Desc) uint64 { return d.Addr / uint64(q.cache.FrameSize) }

// GiveBack accepts the original. That is gone if the packet has been held.
func (q *queueIO) GiveBack(p *pipeline.Pipeline, _ *pipeline.Interface, d pipeline.Desc) bool {
	at := slices.IndexFunc(q.taken, func(o original) bool { return o.frame == q.frameOf(d) })
	switch ip := p.IP(d); {
	case at < 0 || ip.Is4() != q.taken[at].payload.Is4():
		return false
	case bytes.HasPrefix(q.taken[at].payload, ip):
		return q.queue.accept(q.taken[at].id, nil) == nil
	default: // a service has translated it, or its tunnel has ended
		return q.queue.accept(q.taken[at].id, ip) == nil
	}
}

// ownerOf returns whose a packet is, and the port of one that is Carom's. The rules only approximate that.
func ownerOf(s *pipeline.Snapshot, a *arrival) (pipeline.Owner, *pipeline.Interface) {
	in := s.ByIndex[a.ifindex]
	if in == nil || in.Stacked || !a.payload.HasHeader() {
		return pipeline.Linuxs, nil
	}
	return s.OwnerOf(in, a.payload), in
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
	return append(fds, unix.PollFd{Fd: int32(q.queue.fd), Events: unix.POLLIN}), false
}
