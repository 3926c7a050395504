package kernel

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"carom/dataplane"
)

// Watcher follows the kernel. Its channels hold at most one signal, so that
// changes coalesce while their reader is busy.
type Watcher struct {
	// HostChanged means that ReadHost may give something new.
	HostChanged chan struct{}
	// NeighborsChanged means that a MAC address came, went or changed.
	NeighborsChanged chan struct{}
	// Overruns counts the times that events were lost and all was read again.
	Overruns atomic.Uint64

	log *slog.Logger
	// deleted is told of each route of ours that is removed.
	deleted func(netip.Prefix)
	conn    *mdnetlink.Conn

	mu        sync.Mutex
	neighbors map[dataplane.NextHop]Neighbor
}

const (
	watchedGroups = unix.RTMGRP_LINK | unix.RTMGRP_NEIGH | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
		unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	watchBuffer = 1 << 20
)

// Watch subscribes to the kernel's events. Run then handles them.
func Watch(log *slog.Logger, deleted func(netip.Prefix)) (*Watcher, error) {
	w := &Watcher{HostChanged: make(chan struct{}, 1), NeighborsChanged: make(chan struct{}, 1), log: log, deleted: deleted}
	return w, w.subscribe()
}

// Signal sends on a channel of capacity one, unless a signal is waiting.
func Signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// subscribe starts from a new socket, because the events left in an overrun one
// are older than the dump that follows.
func (w *Watcher) subscribe() error {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Groups: watchedGroups})
	if err != nil {
		return fmt.Errorf("watch the kernel: %w", err)
	}
	_ = conn.SetReadBuffer(watchBuffer)
	list, err := retry(func() ([]netlink.Neigh, error) { return netlink.NeighList(0, netlink.FAMILY_ALL) })
	if err != nil {
		_ = conn.Close()
		return fmt.Errorf("list neighbours: %w", err)
	}
	neighbors := map[dataplane.NextHop]Neighbor{}
	for _, n := range list {
		if key, value, ok := convertNeighbor(&n); ok {
			neighbors[key] = value
		}
	}
	w.mu.Lock()
	w.conn, w.neighbors = conn, neighbors
	w.mu.Unlock()
	Signal(w.HostChanged)
	Signal(w.NeighborsChanged)
	return nil
}

// Run handles events until ctx ends.
func (w *Watcher) Run(ctx context.Context) {
	for {
		conn := w.conn
		stop := context.AfterFunc(ctx, func() { _ = conn.Close() })
		err := w.receive()
		stop()
		_ = conn.Close()
		if errors.Is(err, unix.ENOBUFS) {
			w.Overruns.Add(1)
			w.log.Warn("netlink overran; reading the kernel's state again")
		}
		for ctx.Err() == nil && w.subscribe() != nil {
			time.Sleep(100 * time.Millisecond)
		}
		if ctx.Err() != nil {
			_ = w.conn.Close()
			return
		}
	}
}

func (w *Watcher) receive() error {
	for {
		messages, err := w.conn.Receive()
		if err != nil {
			return err
		}
		for _, m := range messages {
			switch kind := m.Header.Type; {
			case kind == unix.RTM_NEWNEIGH || kind == unix.RTM_DELNEIGH:
				w.neighborEvent(m)
			case kind != unix.RTM_NEWROUTE && kind != unix.RTM_DELROUTE:
				Signal(w.HostChanged)
			case len(m.Data) < unix.SizeofRtMsg:
			case m.Data[rtmTable] == unix.RT_TABLE_LOCAL:
				Signal(w.HostChanged)
			case kind == unix.RTM_DELROUTE && m.Data[rtmProtocol] == Protocol:
				w.deleted(routePrefix(m.Data))
			}
		}
	}
}
