// Package nfqueue gets packets in through netfilter queues, and out through packet sockets.
package nfqueue

import (
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"os"
	"reflect"
	"strings"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/worker"
	"carom/internal/api/planeview"

	"golang.org/x/sys/unix"
)

const (
	// Each router in a namespace takes the first free block of queue numbers.
	firstQueue, queueBlock, queueBlocks = 19200, 256, 16
)

// Engine serves ports through netfilter queues. Workers take a copy of
// each packet, have netfilter drop the original, and send the result through a
// packet socket. So the kernel needs neither routes nor forwarding turned on.
type Engine struct {
	workers   []*worker.Worker
	log       *slog.Logger
	queues    []*queueIO // by worker
	pool      *frames.Pool
	rules     Rules // as installed
	table     string
	first     uint16
	mechanism string
	open      [pipeline.MaxPorts]bool
	errors    worker.PortErrors
}

// New returns an engine without ports.
func New(workers []*worker.Worker, log *slog.Logger) *Engine {
	return &Engine{workers: workers, log: log, errors: worker.PortErrors{Log: log}}
}

func (e *Engine) Sync(s *pipeline.Snapshot, active bool) {
	err := e.bindQueues()
	if err == nil {
		err = e.sizePool(s)
	}
	rules := Rules{Table: e.table, FirstQueue: e.first, Queues: uint16(len(e.queues)), TunnelPort: packet.TunnelPort}
	if s.Fabric != nil {
		rules.Tunnel = s.Fabric.Address
	}
	for _, p := range s.Ports {
		if active && p.Index != 0 {
			rules.Ports = append(rules.Ports, p.Index)
		}
	}
	if err == nil && !reflect.DeepEqual(rules, e.rules) {
		if e.mechanism, err = Install(rules); err == nil {
			e.rules = rules
		}
	}
	var failed [pipeline.MaxPorts]error
	e.open = [pipeline.MaxPorts]bool{}
	for _, slot := range s.Slots {
		failed[slot], e.open[slot] = err, err == nil && s.BySlot[slot].Index != 0 && s.BySlot[slot].Up
	}
	e.errors.Update(s, &failed)
}

func (e *Engine) bindQueues() (err error) {
	for block := 0; e.queues == nil && block < queueBlocks; block++ {
		if e.first, e.table = uint16(firstQueue+block*queueBlock), "carom"; block > 0 {
			e.table = fmt.Sprintf("carom%d", block)
		}
		for i, w := range e.workers {
			var q *queueIO
			if q, err = openQueue(e.first+uint16(i), w); err != nil {
				e.closeQueues()
				break
			}
			e.queues = append(e.queues, q)
		}
	}
	// The kernel answers the same for a queue that is taken.
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("NFQUEUE mode needs CAP_NET_ADMIN and CAP_NET_RAW, or root: %w", err)
	}
	return err
}

func (e *Engine) sizePool(s *pipeline.Snapshot) error {
	frameSize := frames.Small
	for _, p := range s.Ports {
		frameSize = max(frameSize, 1<<bits.Len(uint(min(p.MTU, 0xffff)+frames.Headroom+packet.EthLen-1)))
	}
	if e.pool != nil && e.pool.FrameSize >= frameSize {
		return nil
	}
	pool, err := frames.NewPool(len(e.workers)*2*frames.CacheSize, frameSize)
	if err == nil {
		e.usePool(pool)
	}
	return err
}

func (e *Engine) usePool(pool *frames.Pool) {
	for i, w := range e.workers {
		w.Do(func() {
			if w.Frames, w.IO = (frames.Cache{Pool: pool}), nil; pool != nil {
				w.IO = e.queues[i]
			}
		})
	}
	if e.pool != nil {
		e.pool.Free()
	}
	e.pool = pool
}

func (e *Engine) Status(slot uint8, status *planeview.PortStatus) {
	if status.Error = e.errors.Text[slot]; e.open[slot] {
		status.Open, status.Mode, status.Notes = true, "nfqueue", []string{"queued by " + e.mechanism}
	}
}

// overruns counts what the kernel dropped at a full queue or a full socket.
func (e *Engine) Overruns() (total uint64) {
	text, _ := os.ReadFile("/proc/net/netfilter/nfnetlink_queue")
	for line := range strings.Lines(string(text)) {
		var queue, ignored int
		var queueFull, socketFull uint64
		_, err := fmt.Sscan(line, &queue, &ignored, &ignored, &ignored, &ignored, &queueFull, &socketFull)
		if err == nil && queue >= int(e.first) && queue < int(e.first)+len(e.queues) {
			total += queueFull + socketFull
		}
	}
	return total
}

func (e *Engine) closeQueues() {
	for _, q := range e.queues {
		q.close()
	}
	e.queues = nil
}

func (e *Engine) Close() {
	if e.rules.Table != "" {
		if err := Remove(e.table); err != nil {
			e.log.Error("cannot remove the netfilter tables", "table", e.table, "error", err)
		}
	}
	e.usePool(nil)
	e.closeQueues()
}
