package connections

import (
	"errors"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// endings is the kernel's news of each connection that ends. Go's poller would wake a thread for
// every one, which costs a busy gateway more than the news itself. So this socket is read at intervals.
type endings struct {
	// mu keeps the descriptor from being closed during a read. It is -1 after that.
	mu     sync.Mutex
	fd     int
	buffer [1 << 16]byte
}

const (
	endingsInterval = 50 * time.Millisecond
	endingsQueue    = 16 << 20
)

func openEndings() (*endings, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER)
	if err != nil {
		return nil, err
	}
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, endingsQueue) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, endingsQueue) // as much as the system allows
	}
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: 1 << (unix.NFNLGRP_CONNTRACK_DESTROY - 1)})
	if err != nil {
		_ = unix.Close(fd)
		return nil, err
	}
	return &endings{fd: fd}, nil
}

// next waits for some messages, which are valid until the next call. ENOBUFS means that some were lost.
// Any other error is the last.
func (e *endings) next() ([]syscall.NetlinkMessage, error) {
	for {
		e.mu.Lock()
		n, err := unix.Read(e.fd, e.buffer[:])
		e.mu.Unlock()
		if err == nil {
			return syscall.ParseNetlinkMessage(e.buffer[:n])
		}
		if !errors.Is(err, unix.EAGAIN) {
			return nil, err
		}
		time.Sleep(endingsInterval)
	}
}

func (e *endings) close() {
	e.mu.Lock()
	defer e.mu.Unlock()
	_ = unix.Close(e.fd)
	e.fd = -1
}
