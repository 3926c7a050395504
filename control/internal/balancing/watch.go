package balancing

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
	"carom/control/internal/ospf"
	"carom/control/internal/subsystem"
)

// OSPF takes its dead interval to notice that a router is gone. Plain routing
// loses only the traffic whose path it was on, but detours cross it from
// everywhere. So neighbouring Caroms hold a TCP connection, which the kernel ends
// the moment that a process dies, and echo a byte on it, in case the machine or the link does.
const (
	watchPort     = 4757
	watchInterval = 500 * time.Millisecond
	watchPatience = time.Second
	// maxWatchers bounds the connections that are answered.
	maxWatchers = 1024
)

type watcher struct {
	env  *subsystem.Env
	wake chan struct{}

	mu        sync.Mutex
	listening bool
	problem   error
	members   map[netip.Addr]bool // who may watch us
	peers     map[netip.Addr]*peer
	// A suspect that OSPF has dropped stays one until others' routes have followed.
	last      ospf.ID
	lastUntil time.Time
}

type peer struct {
	id     ospf.ID
	cancel context.CancelFunc
	// lost is never set for one that has not answered yet, as behind a firewall.
	answered, lost bool
}

// update changes who is watched and who may watch.
func (w *watcher) update(targets map[netip.Addr]ospf.ID, members map[netip.Addr]bool, hold time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.members = members; !w.listening && len(members) > 0 {
		w.listen()
	}
	for addr, p := range w.peers {
		if targets[addr] == p.id {
			continue
		}
		if p.lost {
			w.last, w.lastUntil = p.id, time.Now().Add(hold)
			time.AfterFunc(hold, func() { kernel.Signal(w.wake) })
		}
		p.cancel()
		delete(w.peers, addr)
	}
	for addr, id := range targets {
		if w.peers[addr] == nil {
			ctx, cancel := context.WithCancel(w.env.Context)
			p := &peer{id: id, cancel: cancel}
			w.peers[addr] = p
			w.env.Go(func() { w.watch(ctx, addr, p) })
		}
	}
}

// suspect returns a router that has stopped answering, or 0.
func (w *watcher) suspect() (id ospf.ID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if time.Now().Before(w.lastUntil) {
		id = w.last
	}
	for _, p := range w.peers {
		if p.lost {
			id = max(id, p.id)
		}
	}
	return id
}

func (w *watcher) problems() (problems []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.problem != nil {
		problems = append(problems, fmt.Sprintf("balancing: other routers would not notice this one's death "+
			"before OSPF does: %v: stop the program that has TCP port %d", w.problem, watchPort))
	}
	return problems
}

// networkControl gives a socket the precedence that OSPF's packets have.
func networkControl(_, _ string, c syscall.RawConn) error {
	return c.Control(func(fd uintptr) { _ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_TOS, 0xc0) })
}

func (w *watcher) watch(ctx context.Context, addr netip.Addr, p *peer) {
	dialer := net.Dialer{Timeout: watchPatience, KeepAlive: -1, Control: networkControl}
	for {
		if conn, err := dialer.DialContext(ctx, "tcp4", netip.AddrPortFrom(addr, watchPort).String()); err == nil {
			stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
			for echoes(conn) && w.note(ctx, p, true) && staysOpen(conn) {
			}
			stop()
			_ = conn.Close()
		}
		w.note(ctx, p, false)
		select {
		case <-ctx.Done():
			return
		case <-time.After(watchInterval):
		}
	}
}

// echoes waits in several steps, so that a pause of our own process does not
// count against the peer.
func echoes(conn net.Conn) bool {
	const steps = 4
	one := []byte{0}
	_, err := conn.Write(one)
	for step := 0; step == 0 && err == nil || step < steps && timedOut(err); step++ {
		_ = conn.SetReadDeadline(time.Now().Add(watchPatience / steps))
		_, err = conn.Read(one)
	}
	return err == nil
}

func staysOpen(conn net.Conn) bool {
	_ = conn.SetReadDeadline(time.Now().Add(watchInterval))
	_, err := conn.Read([]byte{0})
	return timedOut(err)
}

func timedOut(err error) bool { return errors.Is(err, os.ErrDeadlineExceeded) }

// note records a result, and reports whether the peer is still watched.
func (w *watcher) note(ctx context.Context, p *peer, alive bool) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	p.answered = p.answered || alive
	if lost := p.answered && !alive; lost != p.lost && ctx.Err() == nil {
		p.lost = lost
		w.env.Log.Info("a watched router changed", "router", p.id, "answers", alive)
		kernel.Signal(w.wake)
	}
	return ctx.Err() == nil
}

func (w *watcher) listen() {
	var listener net.Listener
	listener, w.problem = (&net.ListenConfig{KeepAlive: -1, Control: networkControl}).Listen(w.env.Context, "tcp4", fmt.Sprint(":", watchPort))
	if w.listening = w.problem == nil; !w.listening {
		return
	}
	context.AfterFunc(w.env.Context, func() { _ = listener.Close() })
	slots := make(chan struct{}, maxWatchers)
	w.env.Go(func() {
		for w.env.Context.Err() == nil {
			conn, err := listener.Accept()
			if err != nil { // out of descriptors, or closed
				time.Sleep(10 * time.Millisecond)
				continue
			}
			w.mu.Lock()
			member := w.members[conn.RemoteAddr().(*net.TCPAddr).AddrPort().Addr().Unmap()]
			w.mu.Unlock()
			if !member || len(slots) == cap(slots) {
				_ = conn.Close()
				continue
			}
			slots <- struct{}{}
			w.env.Go(func() { w.answer(conn); <-slots })
		}
	})
}

func (w *watcher) answer(conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(w.env.Context, func() { _ = conn.Close() })()
	one := []byte{0}
	for err := error(nil); err == nil; {
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		if _, err = conn.Read(one); err == nil {
			_, err = conn.Write(one)
		}
	}
}
