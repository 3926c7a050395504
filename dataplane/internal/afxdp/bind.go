package afxdp

import (
	"math/bits"
	"slices"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/worker"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
)

const (
	rxRingSize = 2048
	txRingSize = 1024
	// largeFrame is a page, the most that the kernel allows.
	largeFrame = 4096
)

// umem is the frames that ports share. It never grows, because that would
// rebind them all: ports that find no room get another.
type umem struct {
	*frames.Pool
	// spare counts the frames that no queue and no worker has a claim to.
	spare int
}

// frameSizeFor leaves room for two VLAN tags and the check sequence, as the kernel demands for zero-copy.
func frameSizeFor(mtu int) int {
	if frames.Headroom+packet.EthLen+mtu+12 <= frames.Small {
		return frames.Small
	}
	return largeFrame
}

// quota is the most frames that a queue has at once, for receiving and for
// sending. As pools have room for all quotas, no queue can starve another.
type quota struct {
	rx, tx int
	// driverTx is the part of tx that is for the driver's ring.
	driverTx int
}

// quotaOf allows for the driver's own rings, which it keeps full with zero-copy.
func quotaOf(device *netdev.Device, queues int) quota {
	rx, tx := device.Rings()
	if queues > 8 {
		return quota{rx + rxRingSize/2, tx + txRingSize/2, tx}
	}
	return quota{rx + rxRingSize, tx + txRingSize, tx}
}

func (q quota) times(queues int) int { return (q.rx + q.tx) * queues }

func ringFor(frames int) int { return 1 << bits.Len(uint(frames-1)) }

// umemFor returns frames for a port. A new pool has room for all the ports that
// still need some, even those that are down, and for a little more.
func (e *Engine) umemFor(need, frameSize int, s *pipeline.Snapshot) (*umem, error) {
	e.freeUnused()
	for _, u := range e.umems {
		if u.spare >= need && u.FrameSize >= frameSize {
			return u, nil
		}
	}
	total := 0
	for slot, want := range s.BySlot {
		if p := e.ports[slot]; want == nil || want.Stack != nil || p != nil && p.queues != nil || e.unfit[slot].why != "" || impossible(want.Port) != "" {
			continue
		}
		if device, err := netdev.Open(want.Name); err == nil {
			queues, _, _ := device.Queues()
			total, frameSize = total+quotaOf(device, queues).times(queues), max(frameSize, frameSizeFor(want.MTU))
			device.Close()
		}
	}
	total = max(total, need) + max(total/8, 2*(rxRingSize+txRingSize))
	pool, err := frames.NewPool(total+len(e.Workers)*(frames.CacheSize+pipeline.BatchSize), frameSize)
	if err != nil {
		return nil, err
	}
	e.umems = append(e.umems, &umem{pool, total})
	return e.umems[len(e.umems)-1], nil
}

func (e *Engine) freeUnused() {
	e.umems = slices.DeleteFunc(e.umems, func(u *umem) bool {
		if slices.ContainsFunc(e.attached(), func(p *port) bool { return p.queues != nil && p.umem == u }) {
			return false
		}
		e.free(u.Pool)
		return true
	})
}

func (e *Engine) free(pool *frames.Pool) {
	for _, w := range e.Workers {
		w.Do(func() { w.Forget(pool) })
	}
	pool.Free() // the kernel keeps any pages that it still uses
}

func (e *Engine) bind(p *port, s *pipeline.Snapshot) (err error) {
	if p.jumbo {
		if err := e.makeJumbos(); err != nil {
			return err
		}
	}
	limit := quotaOf(p.device, p.rxQueues)
	if p.umem, err = e.umemFor(limit.times(p.rxQueues), frameSizeFor(s.BySlot[p.slot].MTU), s); err != nil {
		return err
	}
	for e.lastID++; e.lastID == 0 || slices.ContainsFunc(e.attached(), func(o *port) bool { return o.id == e.lastID }); {
		e.lastID++
	}
	p.id = e.lastID
	cache, filled := frames.NewCache(p.umem.Pool, 0), make([]int, p.rxQueues)
	defer cache.Release()
	config := xsk.Config{
		Ifindex: p.index, Queues: p.rxQueues, Memory: p.umem.Memory, FrameSize: p.umem.FrameSize,
		RxSize: ringFor(limit.rx), TxSize: ringFor(limit.tx), BusyPollBudget: pipeline.BatchSize, MultiBuffer: p.jumbo,
		Fill: func(queue int) []uint64 {
			addrs := lend(cache, limit.rx, p.id)
			filled[queue] = len(addrs)
			return addrs
		},
	}
	if p.whyGeneric != "" {
		config.WhyCopy = "zero-copy needs native XDP"
	}
	var sockets []*xsk.Socket
	said := p.device.Logged(func() { sockets, err = xsk.Open(config) })
	p.umem.spare -= limit.times(p.rxQueues)
	if err != nil {
		p.reclaim(limit, true)
		return err
	}
	if p.whyCopy = sockets[len(sockets)-1].WhyCopy; p.whyCopy != "" {
		p.whyCopy = explain(p.whyCopy, said, p.name, "")
	}
	p.shortcut.tuning = untuned // the queues are dealt anew
	senders := min(p.rxQueues, p.txQueues)
	for i, socket := range sockets {
		p.queues = append(p.queues, &queue{
			Socket: socket, port: p, worker: (e.dealt + i) % len(e.Workers), quota: limit, lent: filled[i], quiet: quietPolls, shared: senders < len(e.Workers),
		})
	}
	e.dealt += len(sockets)
	e.deal()
	return nil
}

// deal gives each worker its queues as they are now.
func (e *Engine) deal() {
	for i, w := range e.Workers {
		w.Do(func() {
			io := &workerIO{back: e.back}
			if e.jumbos != nil {
				io.jumbos = w.Cache(e.jumbos)
			}
			for _, p := range e.attached() {
				if p.queues == nil {
					continue
				}
				cache, senders := w.Cache(p.umem.Pool), p.queues[:min(len(p.queues), p.txQueues)]
				own := slices.IndexFunc(senders, func(q *queue) bool { return q.worker == i })
				if own < 0 {
					own = i % len(senders)
				}
				io.tx[p.slot] = share{senders[own], cache}
				io.sending = append(io.sending, io.tx[p.slot])
				for _, q := range p.queues {
					if q.worker == i {
						io.rx = append(io.rx, share{q, cache})
					}
				}
			}
			w.IO[worker.XDP] = io
		})
	}
}

// unbind closes a port's sockets, and counts what was still in their rings.
func (e *Engine) unbind(p *port) {
	queues := p.queues
	if queues == nil {
		return
	}
	e.Shortcut.Disconnect(p.place())
	p.queues, p.steering = nil, false
	e.deal()
	inUse := false
	for _, q := range queues {
		overruns, tooLong := q.Dropped()
		e.overruns, e.tooLong = e.overruns+overruns+uint64(q.Rx.Len()), e.tooLong+tooLong
		w := e.Workers[q.worker]
		w.Do(func() {
			share{q, w.Cache(p.umem.Pool)}.push(w.Pipeline)
			if q.parts > 0 {
				q.abandon(w.Pipeline, w.Cache(e.jumbos))
			}
			unsent := min(q.Tx.Len(), q.unfinished)
			w.Counters.Dropped(pipeline.DropPortDown, unsent)
			w.Confirm(q.unfinished - unsent)
			w.Tally()
			inUse = inUse || q.ZeroCopy() || q.unfinished > unsent
		})
		q.Close()
	}
	p.reclaim(queues[0].quota, inUse)
}

// reclaim frees the frames of closed sockets. If the driver may be using some,
// it waits until it has let go, and failing that they are never used again.
func (p *port) reclaim(limit quota, inUse bool) {
	for queue := 0; inUse && queue < p.rxQueues; queue++ {
		if xsk.AwaitRelease(p.index, queue) != nil {
			return
		}
	}
	p.umem.Recover(p.id)
	p.umem.spare += limit.times(p.rxQueues)
}
