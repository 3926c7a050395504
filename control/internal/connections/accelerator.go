package connections

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/audit"
	"carom/dataplane"
	"carom/internal/traffic/conntable"
)

// interval is how often each of the accelerator's checks runs. A change in the host has its effect within a few of them.
const interval = 200 * time.Millisecond

// accelerator keeps the table of connections, for as long as some port is tracked.
type accelerator struct {
	Needs
	witness *witness
	endings *endings
	started time.Time
	stop    context.CancelFunc
	tasks   sync.WaitGroup

	// Only checkHost uses these.
	firewall audit.Firewall
	host     dataplane.State

	mu       sync.Mutex // guards the rest
	tracking tracking
	table    *conntable.Shared
	// judge is nil while the rules are unknown, and then nothing is taken over.
	judge *audit.Judge
	// judgedAt is when the judge came. A sighting from before then may be of other rules.
	judgedAt time.Time
	// ports has, by the interface that Linux sees, the one that Carom receives by.
	ports    map[uint32]port
	timeouts timeouts
	// silent counts the connections whose end the kernel will not announce.
	silent int
	tally
}

type port struct {
	audit.Interface
	receiver uint32
}

// tally is what the accelerator reports.
type tally struct {
	taken, lostEvents uint64
	// fullAt and silentAt are when a connection last stayed with Linux for want of room.
	fullAt, silentAt time.Time
	// unreadable is why the rules are unknown, and failure what else went wrong last, at failedAt.
	unreadable, failure error
	failedAt            time.Time
}

func (t *tally) fail(err error) {
	if err != nil {
		t.failure, t.failedAt = err, time.Now()
	}
}

func startAccelerator(needs Needs) (_ *accelerator, err error) {
	a := &accelerator{Needs: needs, started: time.Now()}
	if err := a.open(); err != nil {
		a.closeSockets()
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	a.use(a.table.Table)
	a.tasks.Go(a.followSightings)
	a.tasks.Go(a.followEndings)
	var routes uint64
	a.tasks.Go(func() { repeat(ctx, interval, a.checkHost) })
	a.tasks.Go(func() { repeat(ctx, interval, a.sweep) })
	a.tasks.Go(func() { repeat(ctx, 2*interval, a.checkSilent) })
	a.tasks.Go(func() { repeat(ctx, 3*interval, func() { routes = a.checkSources(routes) }) })
	return a, nil
}

func repeat(ctx context.Context, period time.Duration, f func()) {
	for {
		f()
		select {
		case <-ctx.Done():
			return
		case <-time.After(period):
		}
	}
}

func (a *accelerator) open() (err error) {
	a.endings, err = openEndings()
	if err != nil {
		return fmt.Errorf("follow connection tracking: %w", err)
	}
	a.tracking, err = openTracking()
	if err != nil {
		return err
	}
	a.witness, err = openWitness()
	if err != nil {
		return err
	}
	a.table, err = conntable.NewShared(conntable.MinCapacity)
	return err
}

func (a *accelerator) closeSockets() {
	if a.witness != nil {
		_ = a.witness.Close()
	}
	if a.tracking.socket != nil {
		_ = a.tracking.Close()
	}
	if a.endings != nil {
		a.endings.close()
	}
}

// close gives every connection back to Linux.
func (a *accelerator) close() {
	a.stop()
	a.closeSockets()
	a.tasks.Wait()
	a.witness.uninstall()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.table.Clear()
	a.use(nil)
	a.table.Close()
	a.table = nil
}

// use returns when the workers and the ports' programs have changed to a table.
func (a *accelerator) use(table *conntable.Table) {
	a.Publish(func(s *dataplane.State) { s.Connections = table })
	_ = a.Plane.SyncPorts() // the ports report their own failures
}

// distrust gives every connection back to Linux, until the witness has seen it again.
func (a *accelerator) distrust() {
	a.table.Clear()
	a.silent = 0
}

func (a *accelerator) remove(r *conntable.Record) {
	if r.Silent {
		a.silent--
	}
	a.table.Remove(r)
}

// checkHost starts afresh after a change of the rules, the ports, the addresses or the IPsec policies.
func (a *accelerator) checkHost() {
	state := a.State()
	host := dataplane.State{Ports: state.Ports, Local: state.Local, Claims: state.Claims}
	changed, err := a.firewall.Changed()
	if !changed && reflect.DeepEqual(host, a.host) {
		return
	}
	a.mu.Lock()
	a.judge = nil
	a.distrust()
	a.mu.Unlock()

	ports, interfaces := portsOf(host.Ports)
	var judge *audit.Judge
	if err == nil {
		err = a.witness.install()
	}
	if err == nil {
		_, err = a.firewall.Changed() // the witness's table is a change too
	}
	if err == nil {
		judge, err = a.firewall.Judge(interfaces)
	}
	if err == nil {
		a.host = host
		a.witness.forget()
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	a.judge, a.judgedAt, a.ports, a.unreadable = judge, time.Now(), ports, err
}

func portsOf(served []dataplane.Port) (ports map[uint32]port, interfaces []audit.Interface) {
	indices := map[string]int{}
	for _, p := range served {
		indices[p.Name] = p.Index
	}
	ports = map[uint32]port{}
	for _, p := range served {
		if p.WireOnly || p.Index == 0 {
			continue
		}
		seen := port{audit.Interface{Index: p.Index, Name: p.Name}, uint32(p.Index)}
		if p.AliasOf != "" {
			seen.receiver = uint32(indices[p.AliasOf])
		}
		ports[uint32(p.Index)], interfaces = seen, append(interfaces, seen.Interface)
	}
	return ports, interfaces
}

// followEndings removes each connection that Linux forgets.
func (a *accelerator) followEndings() {
	for {
		messages, err := a.endings.next()
		lost := errors.Is(err, unix.ENOBUFS)
		if err != nil && !lost {
			return
		}
		a.mu.Lock()
		if lost {
			a.lostEvents++
			a.distrust()
		}
		for i := 0; i < len(messages) && a.table.Len() > 0; i++ {
			if f, _ := flowOf(messages[i]); f != nil {
				a.forget(tupleOf(f.TupleOrig), f.ID)
			}
		}
		a.mu.Unlock()
	}
}

func (a *accelerator) forget(tuple conntable.Tuple, id uint32) {
	if r, _ := a.table.Find(tuple); r != nil && r.ID == id {
		a.remove(r)
	}
}
