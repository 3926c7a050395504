package afxdp

import (
	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/worker"
	"carom/internal/linux/xsk"
)

// A packet that is longer than a frame lies in several. The pipeline wants it in
// one piece, so it is copied to a large frame of a pool that no socket has, and
// cut up again to be sent. Other packets on such a port are not copied.

const (
	maxJumboMTU = 9216
	jumboFrame  = 16384
	// jumboBatch leaves the pool room for the fragments of a whole batch.
	jumboBatch = 32
	// jumboFrom is the highest MTU that every driver fits in one buffer.
	jumboFrom = 3046
)

// isJumbo reports whether a port should use multi-buffer AF_XDP. Asking for that can cost a driver its zero-copy.
func isJumbo(want pipeline.Port) bool { return want.MTU > jumboFrom && xsk.HasMultiBuffer() }

func (e *Engine) makeJumbos() (err error) {
	if e.jumbos == nil {
		e.jumbos, err = frames.NewPool(2*len(e.Workers)*frames.CacheSize, jumboFrame)
	}
	return err
}

// gather forwards what a jumbo port received, in order. A packet may go on in the next batch.
func (io *workerIO) gather(w *worker.Worker, q share, received []pipeline.Desc) (packets int) {
	run, cache := received[:0], q.cache
	add := func(d pipeline.Desc, from *frames.Cache) {
		if len(run) > 0 && (from != cache || cache == io.jumbos && len(run) == jumboBatch) {
			w.Forward(cache, q.port.slot, run, !q.ZeroCopy())
			run = run[:0]
		}
		run, cache, packets = append(run, d), from, packets+1
	}
	for _, d := range received {
		last, whole := d.Options&xsk.Continued == 0, &q.whole
		if last && q.parts == 0 {
			add(d, q.cache)
			continue
		}
		if q.parts++; q.parts == 1 && io.jumbos.Reserve(1) {
			whole.Addr = io.jumbos.Take(1)[0] + frames.Headroom
		}
		fits := whole.Addr != 0 && frames.Headroom+whole.Len+d.Len <= jumboFrame
		if fits {
			copy(io.jumbos.Memory[whole.Addr+uint64(whole.Len):], q.cache.Memory[d.Addr:][:d.Len])
		}
		whole.Len += d.Len
		if q.cache.Put(d.Addr); last && fits {
			add(*whole, io.jumbos)
			q.whole, q.parts = pipeline.Desc{}, 0
		} else if last {
			q.abandon(w.Pipeline, io.jumbos)
		}
	}
	if len(run) > 0 {
		w.Forward(cache, q.port.slot, run, !q.ZeroCopy())
	}
	return packets
}

// abandon drops the packet that is being gathered.
func (q *queue) abandon(p *pipeline.Pipeline, jumbos *frames.Cache) {
	if p.Counters.Dropped(pipeline.DropRxTooLong, 1); q.whole.Addr != 0 {
		jumbos.Put(q.whole.Addr)
	}
	q.whole, q.parts = pipeline.Desc{}, 0
}

// wholePackets returns how many of the first n frames make whole packets.
func wholePackets(batch []pipeline.Desc, n int) int {
	for n > 0 && batch[n-1].Options&xsk.Continued != 0 {
		n--
	}
	return n
}

func countPackets(batch []pipeline.Desc) (n int) {
	for _, d := range batch {
		if d.Options&xsk.Continued == 0 {
			n++
		}
	}
	return n
}
