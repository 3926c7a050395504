package afxdp

import (
	"cmp"
	"math/bits"
	"slices"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
	"carom/internal/linux/xsk"
)

func ringFor(frames int) int { return 1 << bits.Len(uint(frames-1)) }

// newID returns a number that no port has, and that none has had for long.
func (e *Engine) newID() uint16 {
	for {
		e.lastID++
		if e.lastID != 0 && !slices.ContainsFunc(e.attached(), func(p *port) bool { return p.id == e.lastID }) {
			return e.lastID
		}
	}
}

// whyCopy returns why a port should not ask for zero-copy, or "".
func (e *Engine) whyCopy(p *port) string {
	if p.whyGeneric != "" {
		return "zero-copy needs native XDP"
	}
	return e.fallbacks[p.slot].whyNot(copyMode)
}

// bind gives each queue of a port a socket and a worker.
func (e *Engine) bind(p *port, s *pipeline.Snapshot) (err error) {
	if p.jumbo {
		if err := e.makeJumbos(); err != nil {
			return err
		}
	}
	p.demand = demandOf(p.device, p.rxQueues, s.BySlot[p.slot].MTU)
	if p.umem, err = e.umemFor(p, s); err != nil {
		return err
	}
	p.id, p.askedCopy = e.newID(), e.whyCopy(p)
	p.deliveries = deliveries{bound: p.arrivals()}
	p.umem.claim(p.demand)
	filled := make([]int, p.rxQueues)
	config := xsk.Config{
		Ifindex: p.index, Queues: p.rxQueues, FrameSize: p.umem.frameSize(), WhyCopy: p.askedCopy, MultiBuffer: p.jumbo,
		Staggered: p.demand.staggered,
		FillSize:  ringFor(p.demand.rx), RxSize: p.demand.waiting, TxSize: ringFor(p.demand.tx), BusyPollBudget: pipeline.BatchSize,
		Fill: func(queue int) []uint64 {
			cache := frames.NewCache(p.umem.poolOf(queue), 0)
			defer cache.Release()
			addrs := p.lend(cache, p.demand.rx)
			filled[queue] = len(addrs)
			return addrs
		},
	}
	for _, pool := range p.umem.pools {
		config.Memories = append(config.Memories, pool.Memory)
	}
	var sockets []*xsk.Socket
	said := p.device.Logged(func() { sockets, err = xsk.Open(config) })
	if err != nil {
		p.reclaim(true)
		return err
	}
	p.whyCopy = sockets[len(sockets)-1].WhyCopy
	if p.whyCopy != "" {
		p.whyCopy = cmp.Or(p.askedCopy, explain(p.whyCopy, said, p.name, ""))
	}
	p.shortcut.tuning = untuned // the queues are dealt anew
	first := e.firstWorker(p)
	for i, socket := range sockets {
		p.queues = append(p.queues, &queue{
			Socket: socket, port: p, pool: p.umem.poolOf(i), worker: (first + i) % len(e.Workers),
			quota: p.demand.quota, lent: filled[i], quiet: quietPolls,
		})
	}
	e.deal()
	return nil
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
			share{q, w.Cache(q.pool)}.push(w.Pipeline)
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
	p.reclaim(inUse)
}

// reclaim frees the frames of closed sockets. If the driver may be using some,
// it waits until it has let go, and failing that they are never used again.
func (p *port) reclaim(inUse bool) {
	for queue := 0; inUse && queue < p.demand.queues; queue++ {
		if xsk.AwaitRelease(p.index, queue) != nil {
			return
		}
	}
	p.umem.release(p.demand, p.id)
}
