// Package lab builds networks of namespaces and veth pairs that have no link
// to the outside, for the demos, the benchmarks and the tests.
//
// The namespaces have no names. They live as long as a descriptor or a
// process holds them, so even a killed program leaves nothing behind.
package lab

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Lab owns a set of nodes and the processes started in them.
type Lab struct {
	// Dir is a scratch folder that Close removes.
	Dir string

	links     atomic.Int32
	mu        sync.Mutex
	nodes     []*Node
	processes []*Process
}

// Node is a network namespace.
type Node struct {
	Name string
	// Netlink talks to the node's kernel state from any goroutine.
	Netlink *netlink.Handle

	lab *Lab
	ns  netns.NsHandle
}

// New returns an empty lab.
func New() (*Lab, error) {
	dir, err := os.MkdirTemp("", "carom-lab-")
	if err != nil {
		return nil, err
	}
	return &Lab{Dir: dir}, nil
}

// Close stops the lab's processes and releases its namespaces.
func (l *Lab) Close() {
	l.mu.Lock()
	nodes, processes := l.nodes, l.processes
	l.nodes, l.processes = nil, nil
	l.mu.Unlock()
	for _, p := range slices.Backward(processes) {
		p.Kill()
	}
	for _, n := range nodes {
		n.Netlink.Close()
		_ = n.ns.Close()
	}
	_ = os.RemoveAll(l.Dir)
}

// Node adds a namespace with loopback up, forwarding and reverse-path
// filtering off, and no wait for IPv6 duplicate address detection.
func (l *Lab) Node(name string) (*Node, error) {
	n := &Node{Name: name, lab: l}
	err := onThread(func() (err error) {
		if n.ns, err = netns.New(); err != nil {
			return err
		}
		if n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE); err != nil {
			_ = n.ns.Close()
		}
		return err
	})
	if errors.Is(err, unix.EPERM) {
		return nil, errors.New("making network namespaces needs root (CAP_SYS_ADMIN and CAP_NET_ADMIN): run this with sudo")
	} else if err != nil {
		return nil, fmt.Errorf("make namespace %s: %w", name, err)
	}
	l.mu.Lock()
	l.nodes = append(l.nodes, n)
	l.mu.Unlock()
	for _, key := range []string{
		"net/ipv4/ip_forward", "net/ipv4/conf/all/rp_filter", "net/ipv4/conf/default/rp_filter",
		"net/ipv6/conf/all/accept_dad", "net/ipv6/conf/default/accept_dad",
	} {
		if err := n.Sysctl(key, "0"); err != nil {
			return nil, err
		}
	}
	return n, n.SetUp("lo", true)
}

// Enter adds a node for a namespace that another process has made, and names by its Path.
func (l *Lab) Enter(name, path string) (*Node, error) {
	ns, err := netns.GetFromPath(path)
	if err != nil {
		return nil, fmt.Errorf("open namespace %s: %w", name, err)
	}
	handle, err := netlink.NewHandleAt(ns, unix.NETLINK_ROUTE)
	if err != nil {
		_ = ns.Close()
		return nil, fmt.Errorf("enter namespace %s: %w", name, err)
	}
	n := &Node{Name: name, Netlink: handle, lab: l, ns: ns}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.nodes = append(l.nodes, n)
	return n, nil
}

// onThread runs f on a thread that it may move to another namespace.
func onThread(f func() error) error {
	done := make(chan error, 1)
	go func() {
		runtime.LockOSThread()
		home, err := netns.Get()
		if err != nil {
			done <- err
			return
		}
		defer home.Close()
		err = f()
		// A thread that cannot go home ends with this goroutine.
		if netns.Set(home) == nil {
			runtime.UnlockOSThread()
		}
		done <- err
	}()
	return <-done
}

// Do runs f inside the node. Sockets that f opens stay there; goroutines that
// it starts do not.
func (n *Node) Do(f func() error) error {
	return onThread(func() error {
		if err := netns.Set(n.ns); err != nil {
			return fmt.Errorf("enter namespace %s: %w", n.Name, err)
		}
		return f()
	})
}

// Path names the namespace for other processes, while the lab is open.
func (n *Node) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(n.ns)) }

// Sysctl sets a key such as "net/ipv4/ip_forward" in the node.
func (n *Node) Sysctl(key, value string) error {
	return n.Do(func() error { return os.WriteFile(filepath.Join("/proc/sys", key), []byte(value), 0) })
}

// Drops lists the links on which the kernel has dropped frames.
func (l *Lab) Drops() (lines []string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, n := range l.nodes {
		links, _ := n.Netlink.LinkList()
		for _, link := range links {
			if s := link.Attrs().Statistics; s != nil && s.RxDropped+s.TxDropped > 0 {
				lines = append(lines, fmt.Sprintf("%s of %s dropped %d frames coming in and %d going out", link.Attrs().Name, n.Name, s.RxDropped, s.TxDropped))
			}
		}
	}
	return lines
}
