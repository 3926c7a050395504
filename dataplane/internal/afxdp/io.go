package afxdp

import (
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/worker"
	"carom/internal/linux/xsk"
)

// queue is one queue of a port. One worker receives from it.
type queue struct {
	*xsk.Socket
	port     *port
	worker   int
	quota    quota
	received pipeline.Counter
	// lent counts the frames in the fill and receive rings, and with the driver.
	lent int
	// quiet counts the polls since the last packet.
	quiet int

	// shared is set if several workers transmit here, which happens only
	// where a port has fewer queues than there are workers. They take turns.
	shared bool
	txMu   sync.Mutex
	// unfinished counts the frames in the transmit and completion rings, and with the driver.
	unfinished int
	// sendErr is the error of the last attempt to send, or 0.
	sendErr atomic.Uint32
}

// share is a queue with one worker's frames of its pool.
type share struct {
	*queue
	cache *frames.Cache
}

// quietPolls is how long a queue is still busy-polled after its last packet.
// After that its interrupt wakes it, and it costs the worker no system call.
const quietPolls = 64

// workerIO is a worker's AF_XDP queues.
type workerIO struct {
	rx []share
	tx [pipeline.MaxPorts]share
	// sending lists the queues in tx.
	sending []share
	batch   [pipeline.BatchSize]pipeline.Desc
	// passes counts the calls of Poll.
	passes uint

	back  *wayBack // nil if there is none
	index [4]byte
	parts [2]unix.Iovec
}

func (io *workerIO) Poll(w *worker.Worker) (packets int) {
	for _, q := range io.rx {
		if q.Rx.Len() < pipeline.BatchSize && (q.BusyPoll.Load() && q.quiet < quietPolls || q.Fill.NeedsWakeup()) {
			q.Poll()
		}
		n := q.Rx.Read(io.batch[:])
		if q.quiet++; n > 0 {
			q.quiet, q.lent = 0, q.lent-n
			q.received.Add(n)
			w.Forward(q.cache, q.port.slot, io.batch[:n], !q.ZeroCopy())
			packets += n
		}
		q.refill()
	}
	// A worker that never sleeps must not leave frames waiting on a quiet port.
	const pushEvery = 32
	if io.passes++; io.passes%pushEvery == 0 {
		io.pushAll(w.Pipeline)
	}
	return packets
}

// lend takes up to n frames for a port's rings.
func lend(cache *frames.Cache, n int, id uint16) []uint64 {
	addrs := cache.Take(n)
	for _, addr := range addrs {
		cache.Lend(addr, id)
	}
	return addrs
}

func (q share) refill() {
	if room := min(q.quota.rx-q.lent, q.Fill.Room()); room >= pipeline.BatchSize/4 {
		q.lent += q.Fill.Write(lend(q.cache, room, q.port.id))
	}
}

func (io *workerIO) Sends(slot uint8) bool { return io.tx[slot].queue != nil }

func (io *workerIO) Transmit(p *pipeline.Pipeline, out *pipeline.Interface, batch []pipeline.Desc) (dropped int) {
	q, offered := io.tx[out.Slot], len(batch)
	if q.port.index != out.Index || !out.Up {
		p.DropAll(batch, pipeline.DropPortDown)
		return offered
	}
	if q.cache != p.Frames {
		batch = q.copyIn(p, batch)
	}
	if q.shared {
		q.txMu.Lock()
		defer q.txMu.Unlock()
	}
	for _, d := range batch {
		q.cache.Lend(d.Addr, q.port.id)
	}
	q.relieve(p)
	written := 0
	for {
		n := q.Tx.Write(batch[written:min(len(batch), written+q.quota.tx-q.unfinished)])
		written, q.unfinished = written+n, q.unfinished+n
		if dropped += q.push(p); written == len(batch) || q.unfinished == q.quota.tx || q.Tx.Room() == 0 {
			break
		}
	}
	p.Confirm(dropped - written) // the pipeline takes what is dropped off by itself
	q.cache.PutAll(batch[written:])
	p.Counters.Dropped(pipeline.DropTxFull, len(batch)-written)
	return dropped + offered - written
}

// relieve pauses while the kernel has taken many frames and neither holds them
// in a driver's ring nor completes them. They then wait for ksoftirqd, as on
// veth before Linux 6.5, and that gets no time beside a busy worker.
func (q share) relieve(p *pipeline.Pipeline) {
	const pause, tries = 100 * time.Microsecond, 4
	for i := 0; i < tries && !q.ZeroCopy() && q.unfinished-q.Tx.Len() > q.quota.driverTx+pipeline.BatchSize; i++ {
		_ = unix.Nanosleep(new(unix.NsecToTimespec(int64(pause))), nil)
		q.push(p)
	}
}

// copyIn moves frames from the pipeline's pool to the queue's, and drops those that find no room.
func (q share) copyIn(p *pipeline.Pipeline, batch []pipeline.Desc) []pipeline.Desc {
	copies := batch[:0]
	for _, d := range batch {
		if int(d.Len) > q.cache.FrameSize-frames.Headroom || !q.cache.Reserve(1) {
			p.Drop(d, pipeline.DropNoFrame)
			continue
		}
		addr := q.cache.Take(1)[0] + frames.Headroom
		copy(q.cache.Memory[addr:], p.Frames.Memory[d.Addr:][:d.Len])
		p.Frames.Put(d.Addr)
		copies = append(copies, pipeline.Desc{Addr: addr, Len: d.Len})
	}
	return copies
}

// push sends what is in a transmit ring, frees what has been sent, and returns
// how many frames the device dropped.
func (q share) push(p *pipeline.Pipeline) int {
	dropped, err := q.Flush()
	if err != 0 {
		p.Counters.Happened(pipeline.EventSendError)
	}
	if q.sendErr.Load() != uint32(err) {
		q.sendErr.Store(uint32(err))
	}
	p.Counters.Dropped(pipeline.DropTxDevice, dropped)
	p.Confirm(-dropped)
	var completed [64]uint64
	for n := len(completed); n == len(completed); {
		n = q.Completion.Read(completed[:])
		for _, addr := range completed[:n] {
			q.cache.Put(addr)
		}
		q.unfinished -= n
		p.Confirm(n)
	}
	return dropped
}

// pushAll reports whether frames are still on their way out.
func (io *workerIO) pushAll(p *pipeline.Pipeline) (pending bool) {
	for _, q := range io.sending {
		q.txMu.Lock()
		if q.unfinished > 0 {
			q.push(p)
		}
		pending = pending || q.unfinished > 0
		q.txMu.Unlock()
	}
	return pending
}

func (io *workerIO) Settle(w *worker.Worker, fds []unix.PollFd) (_ []unix.PollFd, pending bool) {
	pending = io.pushAll(w.Pipeline)
	for _, q := range io.rx {
		q.refill()
		pending = pending || q.lent < q.quota.rx/2
		fds = append(fds, unix.PollFd{Fd: int32(q.FD), Events: unix.POLLIN})
	}
	return fds, pending
}
