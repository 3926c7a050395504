package dataplane

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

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
	// workerNice puts workers ahead of the control plane on a shared CPU.
	workerNice = -15
)

// workerIO is a worker's share of the ports. Only its worker calls it.
type workerIO interface {
	transmitter
	// poll takes one batch from each queue through p.process and p.flush, and
	// returns the number of packets.
	poll(p *pipeline) int
	// settle finishes what it can before a sleep. It returns the descriptors
	// that signal packets, and whether frames still await transmission.
	settle(p *pipeline, fds []unix.PollFd) (_ []unix.PollFd, pending bool)
}

// worker is a pinned thread that runs a pipeline.
type worker struct {
	*pipeline
	cpu    int
	io     workerIO // nil while there are no ports
	reader *fib.Reader
	state  *atomic.Pointer[snapshot]

	wakeFD   int
	sleeping atomic.Bool
	hasMail  atomic.Bool
	mail     chan func()
	stopped  bool
	done     chan struct{}
	fds      []unix.PollFd
}

func (w *worker) start() (err error) {
	if w.wakeFD, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK); err != nil {
		return err
	}
	w.mail, w.done = make(chan func(), 1), make(chan struct{})
	pinned := make(chan error)
	go func() {
		defer close(w.done)
		err := cpupin.Pin(w.cpu)
		if pinned <- err; err == nil {
			_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), workerNice) // needs CAP_SYS_NICE, and is optional
			w.run()
		}
	}()
	if err = <-pinned; err != nil {
		_ = unix.Close(w.wakeFD)
	}
	return err
}

func (w *worker) run() {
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
			idleSince = w.now()
		case idleSince <= 0 || w.now()-idleSince > spinTime:
			if idleSince >= 0 {
				futile++
			}
			idleSince = -1
			w.sleep(holding)
		}
	}
}

func (w *worker) pass() (packets int, holding bool) {
	if w.io == nil {
		return 0, false
	}
	w.reader.Enter()
	w.use(w.state.Load())
	holding = w.tick()
	w.flush(w.io)
	packets = w.io.poll(w.pipeline)
	w.reader.Leave()
	w.frames.trim()
	return packets, holding
}

func (w *worker) sleep(holding bool) {
	const retransmit = 5 * time.Millisecond
	timeout, pending := -1, false
	w.fds = append(w.fds[:0], unix.PollFd{Fd: int32(w.wakeFD), Events: unix.POLLIN})
	w.sleeping.Store(true)
	if w.io != nil {
		w.fds, pending = w.io.settle(w.pipeline, w.fds)
	}
	if pending {
		timeout = int(retransmit.Milliseconds())
	} else if holding {
		timeout = int(max(w.hold.nextTick-w.now(), 0).Milliseconds())
	}
	// Whoever changed these after this point saw sleeping, and wakes us.
	if !w.hasMail.Load() && (!holding || w.state.Load() == w.snapshot) {
		w.counters.sleeps.add(1)
		_, _ = unix.Poll(w.fds, timeout)
	}
	w.sleeping.Store(false)
	if w.fds[0].Revents != 0 {
		var count [8]byte
		_, _ = unix.Read(w.wakeFD, count[:])
	}
}

func (w *worker) wake() {
	if w.sleeping.Load() {
		_, _ = unix.Write(w.wakeFD, binary.NativeEndian.AppendUint64(make([]byte, 0, 8), 1))
	}
}

// do runs f on the worker's thread, between two passes, and waits for it.
// Calls must not overlap.
func (w *worker) do(f func()) {
	done := make(chan struct{})
	w.mail <- func() { f(); close(done) }
	w.hasMail.Store(true)
	w.wake()
	<-done
}

func (w *worker) stop() {
	w.do(func() { w.stopped = true })
	<-w.done
	w.reader.Close()
	_ = unix.Close(w.wakeFD)
}
