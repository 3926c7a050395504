package lab

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/vishvananda/netns"
)

// Process is a program running in a node. It dies with the lab's process.
type Process struct {
	cmd    *exec.Cmd
	output tail
	done   chan struct{}
	err    error
}

// Start runs a program in the node until it ends or the lab closes.
func (n *Node) Start(program string, args ...string) (*Process, error) {
	p := &Process{cmd: exec.Command(program, args...), done: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.output, &p.output
	p.cmd.WaitDelay = time.Second
	// Its own group keeps a terminal's Ctrl-C from reaching it before us.
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
	started := make(chan error, 1)
	go func() {
		// Pdeathsig follows the thread that forked, so it lives until the end.
		runtime.LockOSThread()
		err := netns.Set(n.ns)
		if err == nil {
			err = p.cmd.Start()
		}
		started <- err
		if err == nil {
			p.err = p.cmd.Wait()
			close(p.done)
		}
	}()
	if err := <-started; err != nil {
		return nil, fmt.Errorf("%s: start %s: %w", n.Name, program, err)
	}
	n.lab.mu.Lock()
	n.lab.processes = append(n.lab.processes, p)
	n.lab.mu.Unlock()
	return p, nil
}

// Run runs a program in the node to its end and returns all that it printed.
func (n *Node) Run(ctx context.Context, program string, args ...string) (string, error) {
	p, err := n.Start(program, args...)
	if err != nil {
		return "", err
	}
	defer context.AfterFunc(ctx, p.Kill)()
	if err := p.Wait(); err != nil {
		return p.Output(), fmt.Errorf("%s: %s %s: %w\n%s", n.Name, program, strings.Join(args, " "), err, p.Output())
	}
	return p.Output(), nil
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends a signal, unless the process has ended.
func (p *Process) Signal(sig os.Signal) { _ = p.cmd.Process.Signal(sig) }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Wait waits for the end and reports a failure.
func (p *Process) Wait() error {
	<-p.done
	return p.err
}

// Kill ends the process at once.
func (p *Process) Kill() {
	p.Signal(syscall.SIGKILL)
	<-p.done
}

// Stop asks the process to end, and kills it if that takes too long.
func (p *Process) Stop() error {
	p.Signal(syscall.SIGTERM)
	defer time.AfterFunc(20*time.Second, p.Kill).Stop()
	return p.Wait()
}

// Output returns the end of what the process has printed on both streams.
func (p *Process) Output() string {
	p.output.mu.Lock()
	defer p.output.mu.Unlock()
	return string(p.output.data)
}

// tail keeps at least the last tailSize bytes written to it.
type tail struct {
	mu   sync.Mutex
	data []byte
}

const tailSize = 8 << 20

func (t *tail) Write(p []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.data = append(t.data, p...); len(t.data) > 2*tailSize {
		t.data = append(t.data[:0], t.data[len(t.data)-tailSize:]...)
	}
	return len(p), nil
}
