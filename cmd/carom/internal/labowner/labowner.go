// Package labowner keeps a lab up between commands. Its namespaces and routers
// belong to one process, its owner, and go when that does. The owner holds a lock
// on the lab's file, which describes the nodes.
package labowner

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"carom/internal/lab/fabriclab"
)

// State describes a lab that is up.
type State struct {
	PID   int    `json:"pid"`
	Nodes []Node `json:"nodes"`
}

// Node is a router or a host.
type Node struct {
	// Name is r1, h1 and so on, and Router the name in the topology.
	Name      string     `json:"name"`
	Router    string     `json:"router"`
	Address   netip.Addr `json:"address"`
	Address6  netip.Addr `json:"address6,omitzero"`
	Namespace string     `json:"namespace"`
	Socket    string     `json:"socket,omitempty"`
	Config    string     `json:"config,omitempty"`
}

var labName = regexp.MustCompile(`^[\w-]{1,40}$`)

// Lab is the path of a lab's file.
type Lab string

// Named returns the lab with a name, whether or not it is up.
func Named(name string) (Lab, error) {
	if !labName.MatchString(name) {
		return "", fmt.Errorf("%q: use up to 40 letters, digits, _ and -", name)
	}
	return Lab(filepath.Join("/run/carom-lab", name+".json")), nil
}

// open opens a lab's file, and reports whether an owner holds it. If none does,
// the caller holds it.
func (l Lab) open() (f *os.File, running bool, err error) {
	path := string(l)
	if err = os.MkdirAll(filepath.Dir(path), 0o700); err == nil {
		f, err = os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	}
	if err != nil {
		return nil, false, fmt.Errorf("a lab needs root: %w", err)
	}
	return f, unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) != nil, nil
}

// Read describes the lab.
func (l Lab) Read() (State, error) {
	r, err := l.read()
	return r.State, err
}

func (l Lab) read() (state record, err error) {
	f, running, err := l.open()
	if err != nil {
		return state, err
	}
	defer f.Close()
	if !running {
		_ = os.Remove(f.Name())
		return state, errors.New("the lab is not up: start it with `carom lab up TOPOLOGY`")
	}
	if json.NewDecoder(f).Decode(&state) != nil {
		return state, errors.New("the lab is still starting")
	}
	return state, nil
}

// Start runs this program in the background with arguments that make it Keep the
// lab, and relays what it says until it closes its standard error.
func (l Lab) Start(ctx context.Context, args []string, log io.Writer) (State, error) {
	self, err := os.Executable()
	if err != nil {
		return State{}, err
	}
	owner := exec.Command(self, args...)
	owner.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	messages, err := owner.StderrPipe()
	if err == nil {
		err = owner.Start()
	}
	if err != nil {
		return State{}, err
	}
	defer context.AfterFunc(ctx, func() { _ = owner.Process.Signal(syscall.SIGTERM) })()
	_, _ = io.Copy(log, messages)
	if state, err := l.Read(); err == nil && state.PID == owner.Process.Pid {
		return state, nil
	}
	return State{}, fmt.Errorf("the lab did not start (%w)", owner.Wait())
}

// Keep starts the lab's fabric, and holds it until ctx ends.
func (l Lab) Keep(ctx context.Context, start func() (*fabriclab.Fabric, error)) error {
	file, running, err := l.open()
	if err != nil {
		return err
	}
	defer file.Close()
	if running {
		return errors.New("this lab is up already: run `carom lab down`, or choose another --name")
	}
	defer os.Remove(file.Name())
	defer os.Remove(l.marksPath())
	_ = os.Remove(l.marksPath()) // a killed owner leaves it behind
	if err := file.Truncate(0); err != nil {
		return err
	}
	f, err := start()
	if err != nil {
		return err
	}
	defer f.Close()
	state := State{PID: os.Getpid()}
	for _, s := range f.Sites {
		state.Nodes = append(state.Nodes, Node{s.Node.Name, s.Name, s.ID, s.ID6, s.Node.Path(), string(s.Router.API), s.Router.ConfigPath})
		if s.Host != nil {
			state.Nodes = append(state.Nodes, Node{Name: s.Host.Name, Router: s.Name, Address: s.HostAddr,
				Address6: s.HostAddr6, Namespace: s.Host.Path()})
		}
	}
	if err := json.NewEncoder(file).Encode(record{state, f.Network, f.Ports}); err != nil {
		return err
	}
	// Standard output is /dev/null.
	if err := unix.Dup3(1, 2, 0); err != nil {
		return err
	}
	<-ctx.Done()
	return nil
}

// Stop ends the owner, and waits for the lab to go.
func (l Lab) Stop() error {
	state, err := l.Read()
	if err != nil {
		return err
	}
	if err := unix.Kill(state.PID, unix.SIGTERM); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if _, err := l.Read(); err != nil {
			return nil //nolint:nilerr // the lab has gone
		}
	}
	return fmt.Errorf("the lab's process %d does not stop", state.PID)
}

// Find returns a node by its name, or else a router by its name in the topology.
func (state State) Find(name string) (Node, bool) {
	at := slices.IndexFunc(state.Nodes, func(n Node) bool { return n.Name == name })
	if at < 0 {
		at = slices.IndexFunc(state.Nodes, func(n Node) bool { return n.Router == name })
	}
	if at < 0 {
		return Node{}, false
	}
	return state.Nodes[at], true
}

// Exec replaces this process with a command in the node.
func (n Node) Exec(args []string) error {
	program, err := exec.LookPath(args[0])
	if args[0] == "carom" {
		program, err = os.Executable()
	}
	if err != nil {
		return err
	}
	runtime.LockOSThread()
	namespace, err := unix.Open(n.Namespace, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(unix.Setns(namespace, unix.CLONE_NEWNET), os.Setenv("CAROM_SOCKET", n.Socket))
	}
	if err != nil {
		return fmt.Errorf("enter %s: %w", n.Name, err)
	}
	return unix.Exec(program, args, os.Environ())
}
