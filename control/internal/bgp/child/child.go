package child

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"

	"carom/control/internal/bgp/conf"
	"carom/control/internal/problem"
)

const (
	// callTimeout bounds one change to GoBGP's configuration.
	callTimeout = time.Minute
	// A child that keeps crashing is started again after longer and longer waits.
	minRestart, maxRestart = 200 * time.Millisecond, 30 * time.Second
	// crashShown is how long a crash stays among the problems.
	crashShown = 10 * time.Minute
)

// Options connect a child to the router.
type Options struct {
	Log *slog.Logger
	// Find returns the address of the one other host on each of some links, where there is one.
	Find func(links []string) map[string]string
	// Restarting is gobgpd's --graceful-restart.
	Restarting bool
	// ID is the path identifier of the router's own prefixes.
	ID uint32
}

// Child keeps a GoBGP running with a configuration. Its methods may be called concurrently.
type Child struct {
	// Address is that of its API, and Conn a connection to it. Both outlast a crash.
	Address string
	Conn    *grpc.ClientConn
	// AddedPaths and AddedOther are to be set when a client has changed its
	// paths, or its VRFs or zebra. A reload undoes that.
	AddedPaths, AddedOther atomic.Bool

	options  Options
	socket   string
	client   gobgp.GobgpApiClient
	stop     func()
	problems atomic.Pointer[[]problem.Problem]

	mu      sync.Mutex
	process *process // nil after a crash
	wanted  *plan
	applied applied
	// found has the addresses of unnumbered neighbours by interface, and waiting why a neighbour could not be added.
	found, waiting map[string]string
	crash          error
	crashedAt      time.Time
}

// Start runs GoBGP with a file. required is RFC 8212.
func Start(file *conf.File, required bool, options Options) (*Child, error) {
	dir, err := os.MkdirTemp("", "carom-gobgp-")
	if err != nil {
		return nil, fmt.Errorf("make a directory for GoBGP's socket: %w", err)
	}
	c := &Child{options: options, socket: filepath.Join(dir, "api"), found: map[string]string{}, stop: func() {}}
	c.Address = "unix://" + c.socket
	redial := backoff.Config{BaseDelay: 10 * time.Millisecond, Multiplier: 1.5, MaxDelay: 200 * time.Millisecond}
	c.Conn, err = grpc.Dial(c.Address, grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: redial, MinConnectTimeout: 5 * time.Second}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(1<<31-1)))
	if err != nil {
		_ = os.Remove(dir)
		return nil, err
	}
	c.client = gobgp.NewGobgpApiClient(c.Conn)
	c.problems.Store(new([]problem.Problem))
	if err := c.Apply(file, required, true); err != nil {
		c.Close()
		return nil, err
	}
	ctx, cancel := context.WithCancel(context.Background())
	var supervising sync.WaitGroup
	supervising.Go(func() { c.supervise(ctx) })
	c.stop = func() {
		cancel()
		supervising.Wait()
	}
	return c, nil
}

// Close ends the sessions with a Cease, and then the process.
func (c *Child) Close() {
	c.stop()
	c.mu.Lock()
	defer c.mu.Unlock()
	c.end()
	_ = c.Conn.Close()
	_ = os.RemoveAll(filepath.Dir(c.socket))
}

func (c *Child) end() {
	if c.process != nil {
		ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
		defer cancel()
		_, _ = c.client.StopBgp(ctx, &gobgp.StopBgpRequest{})
		c.process.kill()
		c.process = nil
	}
}

// Problems lists what stands wrong.
func (c *Child) Problems() []problem.Problem { return *c.problems.Load() }

// supervise starts the child again after a crash, and adds the neighbours whose links come late.
func (c *Child) supervise(ctx context.Context) {
	wait, due, searched := minRestart, time.Time{}, time.Time{}
	for tick := time.Tick(minRestart); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		c.mu.Lock()
		if c.crashed() {
			wait = min(2*wait, maxRestart)
			if time.Since(c.crashedAt) > 2*maxRestart {
				wait = minRestart
			}
			c.crashedAt, due = time.Now(), time.Now().Add(wait)
			c.options.Log.Error("GoBGP has ended; starting it again", "cause", c.crash, "after", wait)
		}
		late := c.wanted.hasLinks && time.Since(searched) > time.Second
		if c.process == nil && time.Now().After(due) || c.process != nil && late {
			searched, due = time.Now(), time.Now().Add(wait)
			c.search(ctx)
			if err := c.carryOut(false); err != nil {
				c.options.Log.Error("cannot configure GoBGP", "error", err)
				c.crash, c.crashedAt = err, time.Now()
				c.end()
			}
		}
		c.publishProblems()
		c.mu.Unlock()
	}
}

func (c *Child) crashed() bool {
	if c.process == nil {
		return false
	}
	select {
	case <-c.process.ended:
		c.crash, c.process = c.process.cause, nil
		return true
	default:
		return false
	}
}

// search looks for each unnumbered neighbour that has no session, since the
// host at the other end may come late, or be replaced.
func (c *Child) search(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	states, _ := c.states(ctx)
	var links []string
	for _, n := range c.wanted.neighbors {
		link := n.Config.NeighborInterface
		if link != "" && states[c.found[link]].GetSessionState() != gobgp.PeerState_ESTABLISHED {
			links = append(links, link)
		}
	}
	for link, address := range c.options.Find(links) {
		c.found[link] = address
	}
}

func (c *Child) publishProblems() {
	var problems []problem.Problem
	if c.crash != nil && (c.process == nil || time.Since(c.crashedAt) < crashShown) {
		problems = append(problems, problem.GoBGPCrashed.Of("",
			"GoBGP's process ended at %s (%v), with its sessions and the routes that were added through its API; "+
				"Carom starts it again, and this passes %.0f minutes after the crash",
			c.crashedAt.Format(time.TimeOnly), c.crash, crashShown.Minutes()))
	}
	for name, why := range c.waiting {
		problems = append(problems, problem.BGPNeighborMissing.Of(name, "%s", why))
	}
	c.problems.Store(&problems)
}
