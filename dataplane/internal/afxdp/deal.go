package afxdp

import (
	"slices"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/worker"
)

// firstWorker returns the worker of a port's first queue. The other queues go to the next workers in turn.
func (e *Engine) firstWorker(p *port) int {
	// A worker that has the same queues of every port sends in the pools that it receives in.
	if len(p.umem.pools) > 1 && p.rxQueues >= len(e.Workers) {
		return 0
	}
	first := e.dealt
	e.dealt += p.rxQueues
	return first
}

// deal gives each worker its queues as they are now.
func (e *Engine) deal() {
	ports := slices.DeleteFunc(e.attached(), func(p *port) bool { return p.queues == nil })
	for i, w := range e.Workers {
		w.Do(func() { w.IO[worker.XDP] = e.newIO(i, ports) })
	}
}

// newIO must run on the thread of the worker with a number.
func (e *Engine) newIO(number int, ports []*port) *workerIO {
	w, io := e.Workers[number], &workerIO{back: e.back}
	if e.jumbos != nil {
		io.jumbos = w.Cache(e.jumbos)
	}
	receivesIn := map[*frames.Pool]bool{}
	for _, p := range ports {
		for _, q := range p.queues {
			if q.worker == number {
				receivesIn[q.pool] = true
				io.rx = append(io.rx, share{q, w.Cache(q.pool)})
			}
		}
	}
	for _, p := range ports {
		for _, q := range p.sendersFor(number, receivesIn) {
			sender := share{q, w.Cache(q.pool)}
			io.tx[p.slot] = append(io.tx[p.slot], sender)
			if !slices.Contains(io.sending, sender) {
				io.sending = append(io.sending, sender)
			}
		}
	}
	// A pool has room for the caches of the workers that receive in it, and no others.
	for _, q := range slices.Concat(io.rx, io.sending) {
		q.cache.Keep = 0
		if receivesIn[q.pool] {
			q.cache.Keep = frames.CacheSize
		}
	}
	return io
}

// sendersFor returns the queues that a worker sends on, one for the frames of each pool.
func (p *port) sendersFor(worker int, receivesIn map[*frames.Pool]bool) (senders []*queue) {
	all := p.queues[:min(len(p.queues), p.txQueues)]
	for _, pool := range p.umem.pools {
		inPool := slices.DeleteFunc(slices.Clone(all), func(q *queue) bool { return q.pool != pool })
		if len(inPool) == 0 || !receivesIn[pool] {
			inPool = all
		}
		own := slices.IndexFunc(inPool, func(q *queue) bool { return q.worker == worker })
		if own < 0 {
			own = worker % len(inPool)
		}
		senders = append(senders, inPool[own])
	}
	return senders
}
