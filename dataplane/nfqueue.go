package dataplane

import (
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"os"
	"reflect"
	"strings"

	"golang.org/x/sys/unix"

	"carom/dataplane/internal/queuerules"
	"carom/internal/linux/xsk"
)

const (
	// Each router in a namespace takes the first free block of queue numbers.
	firstQueue, queueBlock, queueBlocks = 19200, 256, 16
)

// queueEngine serves ports through netfilter queues. Workers take a copy of
// each packet, have netfilter drop the original, and send the result through a
// packet socket. So the kernel needs neither routes nor forwarding turned on.
type queueEngine struct {
	workers   []*worker
	log       *slog.Logger
	queues    []*queueIO // by worker
	pool      *framePool
	rules     queuerules.Rules // as installed
	table     string
	first     uint16
	mechanism string
	open      [maxPorts]bool
	errors    portErrors
}

func newQueueEngine(workers []*worker, log *slog.Logger) *queueEngine {
	return &queueEngine{workers: workers, log: log, errors: portErrors{log: log}}
}

func (e *queueEngine) sync(s *snapshot, active bool) {
	err := e.bindQueues()
	if err == nil {
		err = e.sizePool(s)
	}
	rules := queuerules.Rules{Table: e.table, FirstQueue: e.first, Queues: uint16(len(e.queues)), TunnelPort: tunnelPort}
	if s.Fabric != nil {
		rules.Tunnel = s.Fabric.Address
	}
	for _, p := range s.Ports {
		if active && p.Index != 0 {
			rules.Ports = append(rules.Ports, p.Index)
		}
	}
	if err == nil && !reflect.DeepEqual(rules, e.rules) {
		if e.mechanism, err = queuerules.Install(rules); err == nil {
			e.rules = rules
		}
	}
	var failed [maxPorts]error
	e.open = [maxPorts]bool{}
	for _, slot := range s.slots {
		failed[slot], e.open[slot] = err, err == nil && s.ports[slot].Index != 0 && s.ports[slot].Up
	}
	e.errors.update(s, &failed)
}

func (e *queueEngine) bindQueues() (err error) {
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

func (e *queueEngine) sizePool(s *snapshot) error {
	frameSize := smallFrame
	for _, p := range s.Ports {
		frameSize = max(frameSize, 1<<bits.Len(uint(min(p.MTU, 0xffff)+xsk.Headroom+ethLen-1)))
	}
	if e.pool != nil && e.pool.frameSize >= frameSize {
		return nil
	}
	pool, err := newFramePool(len(e.workers)*2*cacheFrames, frameSize)
	if err == nil {
		e.usePool(pool)
	}
	return err
}

func (e *queueEngine) usePool(pool *framePool) {
	for i, w := range e.workers {
		w.do(func() {
			if w.frames, w.io = (frameCache{framePool: pool}), nil; pool != nil {
				w.io = e.queues[i]
			}
		})
	}
	if e.pool != nil {
		e.pool.array.Free()
	}
	e.pool = pool
}

func (e *queueEngine) status(slot uint8, status *PortStatus) {
	if status.Error = e.errors.text[slot]; e.open[slot] {
		status.Open, status.Mode, status.Notes = true, string(NFQueue), []string{"queued by " + e.mechanism}
	}
}

// overruns counts what the kernel dropped at a full queue or a full socket.
func (e *queueEngine) overruns() (total uint64) {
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

func (e *queueEngine) closeQueues() {
	for _, q := range e.queues {
		q.close()
	}
	e.queues = nil
}

func (e *queueEngine) close() {
	if e.rules.Table != "" {
		if err := queuerules.Remove(e.table); err != nil {
			e.log.Error("cannot remove the netfilter tables", "table", e.table, "error", err)
		}
	}
	e.usePool(nil)
	e.closeQueues()
}
