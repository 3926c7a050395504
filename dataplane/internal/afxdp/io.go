package afxdp

import (
	"sync"

	"golang.org/x/sys/unix"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
	"carom/internal/linux/xsk"
)

// queue is one queue of a port. One worker receives from it.
type queue struct {
	*xsk.Socket
	port     *port
	worker   int
	received pipeline.Counter
	// quiet counts the polls since the last packet.
	quiet int

	// shared is set if several workers transmit here, which happens only
	// where a port has fewer queues than there are workers. They take turns.
	shared bool
	txMu   sync.Mutex
	// unfinished counts the frames in the transmit and completion rings.
	unfinished int
}

// quietPolls is how long a queue is still busy-polled after its last packet.
// After that its interrupt wakes it, and it costs the worker no system call.
const quietPolls = 64

// workerIO is a worker's AF_XDP queues.
type workerIO struct {
	rx []*queue
	tx [pipeline.MaxPorts]*queue
	// sending lists the queues in tx.
	sending   []*queue
	batch     [pipeline.BatchSize]pipeline.Desc
	completed [2 * txRingSize]uint64
}

func (io *workerIO) Poll(p *pipeline.Pipeline) (packets int) {
	for _, q := range io.rx {
		if q.Rx.Len() < pipeline.BatchSize && (q.BusyPoll.Load() && q.quiet < quietPolls || q.Fill.NeedsWakeup()) {
			q.Poll()
		}
		n := q.Rx.Read(io.batch[:])
		if q.quiet++; n > 0 {
			q.quiet = 0
			q.received.Add(n)
			p.Process(q.port.slot, io.batch[:n])
			p.Flush(io)
			packets += n
		}
		q.refill(&p.Frames)
	}
	return packets
}

func (q *queue) refill(cache *frames.Cache) {
	if room := q.Fill.Room(); room >= pipeline.BatchSize/4 {
		addrs := cache.Take(room)
		for _, addr := range addrs {
			cache.Lend(addr, q.port.id)
		}
		q.Fill.Write(addrs)
	}
}

func (io *workerIO) Transmit(p *pipeline.Pipeline, out *pipeline.Interface, batch []pipeline.Desc) (dropped int) {
	q := io.tx[out.Slot]
	if q == nil || q.port.index != out.Index {
		p.DropAll(batch, pipeline.DropPortDown)
		return len(batch)
	}
	if q.shared {
		q.txMu.Lock()
		defer q.txMu.Unlock()
	}
	for _, d := range batch {
		p.Frames.Lend(d.Addr, q.port.id)
	}
	for len(batch) > 0 {
		n := q.Tx.Write(batch)
		q.unfinished += n
		dropped += io.push(p, q)
		if batch = batch[n:]; q.Tx.Room() == 0 {
			break
		}
	}
	p.DropAll(batch, pipeline.DropTxFull)
	return dropped + len(batch)
}

// push sends what is in a transmit ring, frees what has been sent, and returns
// how many frames the device dropped.
func (io *workerIO) push(p *pipeline.Pipeline, q *queue) int {
	dropped := q.Flush()
	p.Counters.Dropped(pipeline.DropTxDevice, dropped)
	done := io.completed[:q.Completion.Read(io.completed[:])]
	for _, addr := range done {
		p.Frames.Put(addr)
	}
	q.unfinished -= len(done)
	return dropped
}

func (io *workerIO) Settle(p *pipeline.Pipeline, fds []unix.PollFd) (_ []unix.PollFd, pending bool) {
	for _, q := range io.sending {
		q.txMu.Lock()
		if q.unfinished > 0 {
			p.Lost(io.push(p, q))
		}
		pending = pending || q.unfinished > 0
		q.txMu.Unlock()
	}
	for _, q := range io.rx {
		q.refill(&p.Frames)
		pending = pending || q.Fill.Len() < pipeline.BatchSize
		fds = append(fds, unix.PollFd{Fd: int32(q.FD), Events: unix.POLLIN})
	}
	return fds, pending
}
