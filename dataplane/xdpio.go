package dataplane

import (
	"sync"

	"golang.org/x/sys/unix"

	"carom/internal/linux/xsk"
)

// xdpQueue is one queue of a port. One worker receives from it.
type xdpQueue struct {
	*xsk.Socket
	port     *xdpPort
	worker   int
	received counter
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

// xdpIO is a worker's AF_XDP queues.
type xdpIO struct {
	rx []*xdpQueue
	tx [maxPorts]*xdpQueue
	// sending lists the queues in tx.
	sending   []*xdpQueue
	batch     [batchSize]desc
	completed [2 * txRingSize]uint64
}

func (io *xdpIO) poll(p *pipeline) (packets int) {
	for _, q := range io.rx {
		if q.Rx.Len() < batchSize && (q.BusyPoll.Load() && q.quiet < quietPolls || q.Fill.NeedsWakeup()) {
			q.Poll()
		}
		n := q.Rx.Read(io.batch[:])
		if q.quiet++; n > 0 {
			q.quiet = 0
			q.received.add(n)
			p.process(q.port.slot, io.batch[:n])
			p.flush(io)
			packets += n
		}
		q.refill(&p.frames)
	}
	return packets
}

func (q *xdpQueue) refill(frames *frameCache) {
	if room := q.Fill.Room(); room >= batchSize/4 {
		addrs := frames.take(room)
		for _, addr := range addrs {
			frames.lentTo[addr>>(frames.shift&63)] = q.port.id
		}
		q.Fill.Write(addrs)
	}
}

func (io *xdpIO) transmit(p *pipeline, out *port, batch []desc) (dropped int) {
	q := io.tx[out.slot]
	if q == nil || q.port.index != out.Index {
		p.dropAll(batch, dropPortDown)
		return len(batch)
	}
	if q.shared {
		q.txMu.Lock()
		defer q.txMu.Unlock()
	}
	for _, d := range batch {
		p.frames.lentTo[d.Addr>>(p.frames.shift&63)] = q.port.id
	}
	for len(batch) > 0 {
		n := q.Tx.Write(batch)
		q.unfinished += n
		dropped += io.push(p, q)
		if batch = batch[n:]; q.Tx.Room() == 0 {
			break
		}
	}
	p.dropAll(batch, dropTxFull)
	return dropped + len(batch)
}

// push sends what is in a transmit ring, frees what has been sent, and returns
// how many frames the device dropped.
func (io *xdpIO) push(p *pipeline, q *xdpQueue) int {
	dropped := q.Flush()
	p.counters.drops[dropTxDevice].add(dropped)
	done := io.completed[:q.Completion.Read(io.completed[:])]
	for _, addr := range done {
		p.frames.put(addr)
	}
	q.unfinished -= len(done)
	return dropped
}

func (io *xdpIO) settle(p *pipeline, fds []unix.PollFd) (_ []unix.PollFd, pending bool) {
	for _, q := range io.sending {
		q.txMu.Lock()
		if q.unfinished > 0 {
			p.forwarded -= io.push(p, q)
		}
		pending = pending || q.unfinished > 0
		q.txMu.Unlock()
	}
	for _, q := range io.rx {
		q.refill(&p.frames)
		pending = pending || q.Fill.Len() < batchSize
		fds = append(fds, unix.PollFd{Fd: int32(q.FD), Events: unix.POLLIN})
	}
	return fds, pending
}
