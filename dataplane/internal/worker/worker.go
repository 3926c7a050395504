// Package worker has the pinned threads that poll ports and run a pipeline.
package worker

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
	"carom/fib"
	"carom/internal/linux/cpupin"
)

const (
	// spinTime is how long a worker polls after the last packet before it
	// sleeps. A sleep and a wake-up cost about as much.
	spinTime = 50 * time.Microsecond
	// After futileSpins, a worker spins only one time in retrySpin. Spinning
	// finds nothing when packets are far apart, and when the kernel thread that
	// receives them is waiting for this very CPU.
	futileSpins, retrySpin = 2, 64
	// Nice puts workers ahead of the control plane on a shared CPU.
	Nice = -15
)

// Worker is a pinned thread that runs a pipeline.
type Worker struct {
	*pipeline.Pipeline
	CPU    int
	IO     [engines]IO     // nil for one without ports
	caches []*frames.Cache // the largest frames first
	reader *fib.Reader
	state  *atomic.Pointer[pipeline.Snapshot]

	wakeFD   int
	sleeping atomic.Bool
	hasMail  atomic.Bool
	mail     chan func()
	stopped  bool
	done     chan struct{}
	fds      []unix.PollFd
}

// Start runs a pipeline on a CPU, always with the latest snapshot.
func Start(p *pipeline.Pipeline, cpu int, readers *fib.Readers, state *atomic.Pointer[pipeline.Snapshot]) (*Worker, error) {
	w := &Worker{Pipeline: p, CPU: cpu, reader: readers.NewReader(), state: state}
	p.ToLinux = w.giveBack
	if err := w.start(); err != nil {
		w.reader.Close()
		return nil, err
	}
	return w, nil
}

func (w *Worker) start() (err error) {
	if w.wakeFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return err
	}
	w.mail, w.done = make(chan func(), 1), make(chan struct{})
	pinned := make(chan error)
	go func() {
		defer close(w.done)
		err := cpupin.Pin(w.CPU)
		if pinned <- err; err == nil {
			_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), Nice) // needs CAP_SYS_NICE, and is optional
			w.run()
		}
	}()
	if err = <-pinned; err != nil {
		_ = unix.Close(w.wakeFD)
	}
	return err
}

func (w *Worker) run() {
	var idleSince time.Duration // 0 while there are packets, and -1 once it has slept
	futile := 0                 // spins in a row that found nothing
	for !w.stopped {
		if w.hasMail.Load() {
			w.hasMail.Store(false)
			(<-w.mail)()
			continue
		}
		packets, holding := w.pass()
		switch {
		case packets > 0:
			if idleSince > 0 {
				futile = 0
			}
			idleSince = 0
		case idleSince == 0 && (futile < futileSpins || futile%retrySpin == 0):
			idleSince = w.Now()
		case idleSince <= 0 || w.Now()-idleSince > spinTime:
			if idleSince >= 0 {
				futile++
			}
			idleSince = -1
			w.sleep(holding)
		}
	}
}

func (w *Worker) pass() (packets int, holding bool) {
	if len(w.caches) == 0 {
		return 0, false
	}
	w.reader.Enter()
	w.Frames = w.caches[0] // any held packet fits these
	w.Use(w.state.Load())
	holding = w.Tick()
	for _, io := range w.IO {
		if w.Flush(w); io != nil {
			packets += io.Poll(w)
		}
	}
	w.reader.Leave()
	for _, c := range w.caches {
		c.Trim()
	}
	return packets, holding
}

func (w *Worker) sleep(holding bool) {
	const retransmit = 5 * time.Millisecond
	timeout := -1
	w.fds = append(w.fds[:0], unix.PollFd{Fd: int32(w.wakeFD), Events: unix.POLLIN})
	w.sleeping.Store(true)
	if holding {
		timeout = int(w.UntilTick().Milliseconds())
	}
	for _, io := range w.IO {
		if io == nil {
			continue
		}
		var pending bool
		if w.fds, pending = io.Settle(w, w.fds); pending {
			timeout = int(retransmit.Milliseconds())
		}
	}
	w.Tally()
	// Whoever changed these after this point saw sleeping, and wakes us.
	if !w.hasMail.Load() && (!holding || w.state.Load() == w.Snapshot) {
		w.Counters.Slept()
		_, _ = unix.Poll(w.fds, timeout)
	}
	w.sleeping.Store(false)
	if w.fds[0].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(w.wakeFD, count[:])
	}
}

// Wake ends a sleep.
func (w *Worker) Wake() {
	if w.sleeping.Load() {
		_, _ = unix.Write(w.wakeFD, binary.NativeEndian.AppendUint64(make([]byte, 0, 8), 1))
	}
}

// Do runs f on the worker's thread, between two passes, and waits for it.
// Calls must not overlap.
func (w *Worker) Do(f func()) {
	done := make(chan struct{})
	w.mail <- func() { f(); close(done) }
	w.hasMail.Store(true)
	w.Wake()
	<-done
}

// Stop ends the thread.
func (w *Worker) Stop() {
	w.Do(func() { w.stopped = true })
	<-w.done
	w.reader.Close()
	_ = unix.Close(w.wakeFD)
}
