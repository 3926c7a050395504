package worker

import (
	"slices"

	"golang.org/x/sys/unix"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
)

// IO is a worker's share of one engine's ports. Only its worker calls it.
type IO interface {
	// Poll takes one batch from each queue through w.Forward, and returns the number of packets.
	Poll(w *Worker) int
	// Settle finishes what it can before a sleep. It adds the descriptors that
	// signal packets, and reports whether it wants to be called again soon.
	Settle(w *Worker, fds []unix.PollFd) (_ []unix.PollFd, pending bool)
	// Sends reports whether a slot is one of its ports.
	Sends(slot uint16) bool
	pipeline.Transmitter
	// GiveBack lets Linux receive a packet from one of its ports after all, if it can.
	GiveBack(p *pipeline.Pipeline, in *pipeline.Interface, d pipeline.Desc) bool
}

// The engines, as indices of Worker.IO.
const (
	XDP = iota
	NFQueue
	engines
)

// Forward takes frames from a cache's pool through the pipeline, and sends them.
func (w *Worker) Forward(cache *frames.Cache, slot uint16, batch []pipeline.Desc, offloaded bool) {
	w.Frames = cache
	w.Process(slot, batch, offloaded)
	w.Flush(w)
}

// Transmit hands frames to the engine that has the port.
func (w *Worker) Transmit(p *pipeline.Pipeline, out *pipeline.Interface, batch []pipeline.Desc) int {
	if io := w.serving(out); io != nil {
		return io.Transmit(p, out, batch)
	}
	p.DropAll(batch, pipeline.DropPortDown)
	return len(batch)
}

func (w *Worker) giveBack(in *pipeline.Interface, d pipeline.Desc) bool {
	io := w.serving(in)
	return io != nil && io.GiveBack(w.Pipeline, in, d)
}

func (w *Worker) serving(port *pipeline.Interface) IO {
	if len(port.Wires) > 0 {
		port = port.Wires[0]
	}
	for _, io := range w.IO {
		if io != nil && io.Sends(port.Slot) {
			return io
		}
	}
	return nil
}

// Cache returns the worker's own frames of a pool. Like Forget, it is for use inside Do.
func (w *Worker) Cache(pool *frames.Pool) *frames.Cache {
	for _, c := range w.caches {
		if c.Pool == pool {
			return c
		}
	}
	c := frames.NewCache(pool, 8*frames.CacheSize)
	w.caches = append(w.caches, c)
	slices.SortStableFunc(w.caches, func(a, b *frames.Cache) int { return b.FrameSize - a.FrameSize })
	return c
}

// Forget ends the use of a pool, which no IO may have any more.
func (w *Worker) Forget(pool *frames.Pool) {
	w.caches = slices.DeleteFunc(w.caches, func(c *frames.Cache) bool { return c.Pool == pool })
}
