// Package nfqueue gets packets in through netfilter queues, and out through packet sockets.
package nfqueue

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/bits"
	"net/netip"
	"os"
	"reflect"
	"slices"
	"strings"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/dataplane/internal/worker"
	"carom/internal/api/planeview"
	"carom/internal/linux/netdev"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/recent"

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
	// OwnsCPUs means that the workers' CPUs are set aside for forwarding.
	OwnsCPUs bool

	workers   []*worker.Worker
	log       *slog.Logger
	queues    []*queueIO // by worker
	pool      *frames.Pool
	rules     Rules // as installed
	table     string
	first     uint16
	mechanism string
	open      [pipeline.MaxPorts]bool
	// overruns are those of queues that are gone.
	overruns uint64
	// lately follows the overruns of all queues, which the ports share.
	lately recent.Losses
	errors worker.PortErrors
	// threaded has the served interfaces by index. One is nil unless the engine has given it threads.
	threaded map[int]*netdev.Device
}

// New returns an engine without ports.
func New(workers []*worker.Worker, log *slog.Logger) *Engine {
	return &Engine{workers: workers, log: log, errors: worker.PortErrors{Log: log}, threaded: map[int]*netdev.Device{}}
}

// Prepare returns why the kernel cannot queue packets, or nil.
func (e *Engine) Prepare() error {
	if e.rules.Table != "" {
		return nil
	}
	if err := e.bindQueues(); err != nil {
		return err
	}
	return e.install(Rules{Table: e.table, FirstQueue: e.first, Queues: uint16(len(e.queues)), TunnelPort: packet.TunnelPort})
}

func (e *Engine) install(rules Rules) (err error) {
	if e.mechanism, err = Install(rules); err == nil {
		e.rules = rules
	}
	return err
}

// Sync serves the ports of a snapshot that it is to take. They take traffic
// away from Linux only if active.
func (e *Engine) Sync(s *pipeline.Snapshot, active bool, takes func(slot uint16) bool) {
	var failed [pipeline.MaxPorts]error
	var open [pipeline.MaxPorts]bool
	if slots := slices.DeleteFunc(slices.Clone(s.Slots), func(slot uint16) bool { return !takes(slot) }); len(slots) == 0 {
		e.Close()
	} else {
		err := e.serve(s, slots, active)
		for _, slot := range slots {
			failed[slot], open[slot] = err, err == nil && s.BySlot[slot].Index != 0 && s.BySlot[slot].Up
		}
	}
	if e.errors.Update(s, &failed); open != e.open {
		for i, q := range e.queues {
			e.workers[i].Do(func() { q.open = open })
		}
		e.open = open
	}
	e.threadReceive(s)
	e.lately.Update(e.Overruns())
}

func (e *Engine) serve(s *pipeline.Snapshot, slots []uint16, active bool) error {
	if err := e.Prepare(); err != nil {
		return err
	}
	rules, mtu := e.rules, 0
	if rules.Ports, rules.Tunnel = nil, (netip.Addr{}); s.Fabric != nil {
		rules.Tunnel = s.Fabric.Address
	}
	for _, slot := range slots {
		p := s.BySlot[slot]
		port := Port{p.Index, p.MAC[:]}
		// A rule for one MAC address would let a guarded port's packets by when that changes.
		if p.NoLinkLayer || p.Receiver.Caution != abi.CautionNone && !p.Bridge {
			port.MAC = nil
		}
		if mtu = max(mtu, p.MTU); active && p.Index != 0 {
			rules.Ports = append(rules.Ports, port)
		}
	}
	if err := e.sizePool(mtu); err != nil {
		return err
	}
	if reflect.DeepEqual(rules, e.rules) {
		if count(e.table) == rules.size() {
			return nil
		}
		e.log.Warn("someone changed our netfilter tables; installing them again", "table", e.table)
	}
	return e.install(rules)
}

func (e *Engine) bindQueues() (err error) {
	for block := 0; e.queues == nil && block < queueBlocks; block++ {
		if e.first, e.table = uint16(firstQueue+block*queueBlock), "carom"; block > 0 {
			e.table = fmt.Sprintf("carom%d", block)
		}
		// A killed run's rules would queue packets while the queues are half set up, and so lose them.
		if _, taken := boundQueues()[e.first]; !taken && count(e.table) > 0 {
			_, _ = Install(Rules{Table: e.table, FirstQueue: e.first, Queues: 1}) // Prepare meets any error again
		}
		for i := range e.workers {
			var q *queueIO
			if q, err = openQueue(e.first + uint16(i)); err != nil {
				e.closeQueues()
				break
			}
			e.queues = append(e.queues, q)
		}
	}
	// The kernel refuses a queue that is taken with the same error as a process that may have none.
	if _, taken := boundQueues()[e.first]; err != nil && taken {
		return fmt.Errorf("other programs have the netfilter queues from %d on, which NFQUEUE mode needs", firstQueue)
	}
	if errors.Is(err, unix.EPERM) {
		return fmt.Errorf("NFQUEUE mode needs CAP_NET_ADMIN and CAP_NET_RAW, or root: %w", err)
	}
	return err
}

func (e *Engine) sizePool(mtu int) error {
	frameSize := max(frames.Small, 1<<bits.Len(uint(min(mtu, 0xffff)+frames.Headroom+packet.EthLen-1)))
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
			w.Forget(e.pool)
			if w.IO[worker.NFQueue] = nil; pool != nil {
				w.IO[worker.NFQueue], e.queues[i].cache = e.queues[i], w.Cache(pool)
			}
		})
	}
	if e.pool != nil {
		e.pool.Free()
	}
	e.pool = pool
}

// Serves reports whether a slot's port is one of the engine's.
func (e *Engine) Serves(slot uint16) bool { return e.open[slot] }

// Status fills in how a slot's port is served, if it is one of the engine's.
func (e *Engine) Status(slot uint16, status *planeview.PortStatus) {
	if status.Error = cmp.Or(status.Error, e.errors.Text[slot]); e.open[slot] {
		status.Open, status.Mode, status.Notes = true, "nfqueue", append(status.Notes, "queued by "+e.mechanism)
		if e.lately.Any() {
			const cure = ": name more CPUs in dataplane.cpus, and restart"
			status.Problems = append(status.Problems, worker.FellBehind+cure)
		}
	}
}

// boundQueues returns, for each queue in use, what the kernel dropped at it or at its socket.
func boundQueues() map[uint16]uint64 {
	dropped := map[uint16]uint64{}
	text, _ := os.ReadFile("/proc/net/netfilter/nfnetlink_queue")
	for line := range strings.Lines(string(text)) {
		var queue uint16
		var ignored, queueFull, socketFull uint64
		if _, err := fmt.Sscan(line, &queue, &ignored, &ignored, &ignored, &ignored, &queueFull, &socketFull); err == nil {
			dropped[queue] = queueFull + socketFull
		}
	}
	return dropped
}

// Overruns counts the packets that found a queue full.
func (e *Engine) Overruns() uint64 {
	if e.queues == nil {
		return e.overruns
	}
	total, dropped := e.overruns, boundQueues()
	for i := range e.queues {
		total += dropped[e.first+uint16(i)]
	}
	return total
}

func (e *Engine) closeQueues() {
	for _, q := range e.queues {
		q.close()
	}
	e.queues = nil
}

// Close gives the ports back to Linux. The engine can be used again.
func (e *Engine) Close() {
	for index := range e.threaded {
		e.unthread(index)
	}
	if e.queues == nil {
		return
	}
	if e.rules.Table != "" {
		if err := Remove(e.table); err != nil {
			e.log.Error("cannot remove the netfilter tables", "table", e.table, "error", err)
		}
	}
	e.overruns, e.rules = e.Overruns(), Rules{}
	e.usePool(nil)
	e.closeQueues()
}
