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
	"carom/internal/traffic/stagger"
)

// queue is one queue of a port. One worker receives from it.
type queue struct {
	*xsk.Socket
	port     *port
	pool     *frames.Pool
	worker   int
	quota    quota
	received pipeline.Counter
	// lent counts the frames in the fill and receive rings, and with the driver.
	lent int
	// quiet counts the polls since the last packet.
	quiet int
	// whole is the packet that is being gathered, from so many parts.
	whole pipeline.Desc
	parts int

	// txMu makes workers take turns, where a port has too few queues for each to send on its own.
	txMu sync.Mutex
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
	// tx has, for each slot, the queue that sends the frames of each pool.
	tx [pipeline.MaxPorts][]share
	// sending lists the queues in tx.
	sending []share
	batch   [pipeline.BatchSize]pipeline.Desc
	// passes counts the calls of Poll.
	passes uint
	jumbos *frames.Cache // nil until a port needs it
	copies []pipeline.Desc

	back  *wayBack // nil if there is none
	index [4]byte
	parts [2]unix.Iovec
}

func (io *workerIO) Poll(w *worker.Worker) (packets int) {
	for _, q := range io.rx {
		if q.Rx.Len() < pipeline.BatchSize && q.BusyPoll.Load() && q.quiet < quietPolls {
			q.Poll()
		}
		n := q.Rx.Read(io.batch[:])
		if q.port.demand.staggered {
			xsk.JoinOffsets(io.batch[:n])
		}
		if q.quiet++; n > 0 {
			q.quiet, q.lent = 0, q.lent-n
			if packets += n; q.port.jumbo {
				n = io.gather(w, q, io.batch[:n])
			} else {
				w.Forward(q.cache, q.port.slot, io.batch[:n], !q.ZeroCopy())
			}
			q.received.Add(n)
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

// lend takes up to n frames for a fill ring, and returns their buffers.
func (p *port) lend(cache *frames.Cache, n int) []uint64 {
	addrs := cache.Take(n)
	for _, addr := range addrs {
		cache.Lend(addr, p.id)
	}
	if p.demand.staggered {
		return stagger.Buffers(addrs)
	}
	return addrs
}

func (q share) refill() {
	if room := min(q.quota.rx-q.lent, q.Fill.Room()); room >= pipeline.BatchSize/4 {
		q.lent += q.Fill.Write(q.port.lend(q.cache, room))
	}
}

func (io *workerIO) Sends(slot uint16) bool { return io.tx[slot] != nil }

func (io *workerIO) Transmit(p *pipeline.Pipeline, out *pipeline.Interface, batch []pipeline.Desc) (dropped int) {
	senders := io.tx[out.Slot]
	q, unfit := senders[p.Frames.Index%len(senders)], 0
	if q.port.index != out.Index || !out.Up {
		p.DropAll(batch, pipeline.DropPortDown)
		return len(batch)
	}
	if q.cache != p.Frames {
		batch, unfit = io.copyIn(p, q, batch)
	}
	q.txMu.Lock()
	defer q.txMu.Unlock()
	for _, d := range batch {
		q.cache.Lend(d.Addr, q.port.id)
	}
	q.relieve(p)
	for len(batch) > 0 {
		n := q.Tx.Write(batch[:wholePackets(batch, min(len(batch), q.room()))])
		batch, q.unfinished = batch[n:], q.unfinished+n
		p.Confirm(-n)
		if dropped += q.push(p); wholePackets(batch, min(len(batch), q.room())) == 0 {
			break
		}
	}
	p.Confirm(dropped) // the pipeline takes these off by itself
	q.cache.PutAll(batch)
	p.Counters.Dropped(pipeline.DropTxFull, countPackets(batch))
	return dropped + unfit + countPackets(batch)
}

func (q share) room() int { return min(q.quota.tx-q.unfinished, q.Tx.Room()) }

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

// copyIn moves packets from the pipeline's pool to the queue's, each to as many
// frames as it needs. It drops those that find no room.
func (io *workerIO) copyIn(p *pipeline.Pipeline, q share, batch []pipeline.Desc) (_ []pipeline.Desc, dropped int) {
	room := q.cache.FrameSize - frames.Headroom
	io.copies = io.copies[:0]
	q.cache.Reserve(len(batch)) // in one visit to the depot
	for _, d := range batch {
		rest := p.Frames.Memory[d.Addr:][:d.Len]
		if parts := (len(rest) + room - 1) / room; parts > 1 && !q.port.jumbo || !q.cache.Reserve(parts) {
			p.Drop(d, pipeline.DropNoFrame)
			dropped++
			continue
		}
		for len(rest) > 0 {
			part := pipeline.Desc{Addr: q.cache.Take(1)[0] + frames.Headroom}
			part.Len = uint32(copy(q.cache.Memory[part.Addr:][:room], rest))
			if rest = rest[part.Len:]; len(rest) > 0 {
				part.Options = xsk.Continued
			}
			io.copies = append(io.copies, part)
		}
		p.Frames.Put(d.Addr)
	}
	return io.copies, dropped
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
