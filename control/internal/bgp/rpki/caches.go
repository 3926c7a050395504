package rpki

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

const (
	minRedial, maxRedial = time.Second, 30 * time.Second
	// maxNamed is the most prefixes that a change is described by.
	maxNamed = 20_000
)

// Server is a cache's settings.
type Server struct {
	// Address is HOST:PORT.
	Address string
	// Lifetime, unless 0, is how long its records outlast the connection. Otherwise the cache says.
	Lifetime time.Duration
}

// Status is how a cache stands.
type Status struct {
	Server
	Connected, Disabled bool
	// Synced means that its records are in use.
	Synced bool
	// Up and Down are when the last connection began and ended.
	Up, Down time.Time
	// Error is what last went wrong, until its records next arrive.
	Error  string
	Serial uint32
	// Records and Prefixes count IPv4 and IPv6.
	Records, Prefixes [2]int
	// PDUs counts each type, in either direction.
	PDUs [errorReport + 1]int64
}

// Caches holds the union of what some caches say. Its methods may be called concurrently.
type Caches struct {
	log     *slog.Logger
	changed func([]netip.Prefix)
	mu      sync.Mutex // held by Configure
	list    atomic.Pointer[[]*cache]
}

// New returns a set of no caches. changed is told the prefixes whose records
// have changed, or nil if they are too many to name.
func New(log *slog.Logger, changed func([]netip.Prefix)) *Caches {
	c := &Caches{log: log, changed: changed}
	c.list.Store(&[]*cache{})
	return c
}

// Configure makes these the caches. One that stays keeps its connection and its records.
func (c *Caches) Configure(servers []Server) {
	c.mu.Lock()
	defer c.mu.Unlock()
	gone, next := slices.Clone(*c.list.Load()), []*cache{}
	for _, server := range servers {
		if i := slices.IndexFunc(gone, func(old *cache) bool { return old.server == server }); i >= 0 {
			next, gone = append(next, gone[i]), slices.Delete(gone, i, i+1)
		} else {
			next = append(next, newCache(c, server))
		}
	}
	c.list.Store(&next)
	for _, old := range gone {
		old.stop()
		old.flush()
	}
	for _, it := range next {
		if !it.disabled {
			it.start()
		}
	}
}

// Control is something to do to a cache.
type Control uint8

// The controls. Disable drops a cache's records, and Reset does so and connects
// again. Reload keeps them until the new connection has replaced them.
const (
	Enable Control = iota
	Disable
	Reset
	Reload
)

// Control acts on the caches that match, and reports whether there are any.
func (c *Caches) Control(what Control, match func(Server) bool) (found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, it := range *c.list.Load() {
		if !match(it.server) {
			continue
		}
		found = true
		if what != Enable {
			it.stop()
		}
		if what == Disable || what == Reset {
			it.flush()
		}
		it.disabled = what == Disable
		it.edit(func(s *Status) { s.Disabled = it.disabled })
		if !it.disabled {
			it.start()
		}
	}
	return found
}

// Validate applies RFC 6811. An origin of 0 is none, as for a path that ends in a set.
func (c *Caches) Validate(prefix netip.Prefix, origin uint32) State {
	state := NotFound
	for _, it := range *c.list.Load() {
		switch it.table.Load().validate(prefix, origin) {
		case Valid:
			return Valid
		case Invalid:
			state = Invalid
		}
	}
	return state
}

// Covering yields the records that cover a prefix, each with its cache.
func (c *Caches) Covering(prefix netip.Prefix) iter.Seq2[ROA, Server] {
	return c.each(func(t *table) iter.Seq[[]record] { return t.covering(prefix) })
}

// All yields every record, with its cache.
func (c *Caches) All() iter.Seq2[ROA, Server] {
	return c.each(func(t *table) iter.Seq[[]record] { return slices.Values([][]record{t.records}) })
}

func (c *Caches) each(choose func(*table) iter.Seq[[]record]) iter.Seq2[ROA, Server] {
	return func(yield func(ROA, Server) bool) {
		for _, it := range *c.list.Load() {
			for records := range choose(it.table.Load()) {
				for i := range records {
					if !yield(records[i].roa(), it.server) {
						return
					}
				}
			}
		}
	}
}

// Len is the number of caches.
func (c *Caches) Len() int { return len(*c.list.Load()) }

// Status describes the caches, in the order of their settings.
func (c *Caches) Status() (all []Status) {
	for _, it := range *c.list.Load() {
		it.edit(func(s *Status) {
			for kind := range s.PDUs {
				s.PDUs[kind] = it.pdus[kind].Load()
			}
			all = append(all, *s)
		})
	}
	return all
}

// cache is one cache, through all its connections.
type cache struct {
	owner  *Caches
	server Server
	limit  int
	table  atomic.Pointer[table]
	pdus   [errorReport + 1]atomic.Int64
	// Caches.mu guards these two. halt is nil unless it runs.
	halt     func()
	disabled bool

	mu     sync.Mutex
	status Status
	expiry *time.Timer
	// hangUp ends the present connection.
	hangUp func()
}

func newCache(owner *Caches, server Server) *cache {
	c := &cache{owner: owner, server: server, limit: MaxRecords, status: Status{Server: server}, hangUp: func() {}}
	c.table.Store(&table{})
	c.expiry = time.AfterFunc(time.Hour, c.expire)
	c.expiry.Stop()
	return c
}

func (c *cache) edit(change func(*Status)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	change(&c.status)
}

func (c *cache) count(kind uint8) { c.pdus[kind].Add(1) }

func (c *cache) start() {
	if c.halt != nil {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { c.run(ctx) })
	c.halt = func() {
		cancel()
		running.Wait()
	}
}

func (c *cache) stop() {
	if c.halt != nil {
		c.halt()
		c.halt = nil
	}
}

func (c *cache) run(ctx context.Context) {
	const newest = 1
	for version, wait := uint8(newest), minRedial; ctx.Err() == nil; {
		s := &session{cache: c, version: version, timers: defaultTimers}
		connected, err := c.connect(ctx, s)
		// An old cache may hang up without saying why (RFC 8210, 7).
		if connected && !s.agreed && version == newest {
			if version = 0; errors.Is(err, errDowngrade) {
				continue
			}
		} else {
			version = newest
		}
		if s.synced {
			wait = minRedial
		}
		if ctx.Err() == nil {
			c.setError(err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(wait):
		}
		wait = min(2*wait, maxRedial)
	}
}

func (c *cache) connect(ctx context.Context, s *session) (connected bool, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	conn, err := (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, "tcp", c.server.Address)
	if err != nil {
		return false, err
	}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	c.edit(func(status *Status) { status.Connected, status.Up, c.hangUp = true, time.Now(), cancel })
	err = s.run(conn)
	c.edit(func(status *Status) {
		status.Connected, status.Down = false, time.Now()
		if s.synced && c.server.Lifetime > 0 {
			c.expiry.Reset(c.server.Lifetime)
		}
	})
	return true, fmt.Errorf("the connection has ended: %w", err)
}

func (c *cache) setError(err error) {
	c.edit(func(s *Status) {
		if s.Error == "" {
			c.owner.log.Warn("an RPKI cache has failed", "cache", c.server.Address, "error", err)
		}
		s.Error = err.Error()
	})
}

func (c *cache) publish(t *table, serial uint32, expire time.Duration) {
	c.replace(t, func(s *Status) {
		if !s.Synced || s.Error != "" {
			c.owner.log.Info("in step with an RPKI cache", "cache", c.server.Address, "records", len(t.records))
		}
		s.Synced, s.Error, s.Serial = true, "", serial
		c.expiry.Reset(expire)
	})
}

// flush drops the records.
func (c *cache) flush() {
	c.replace(&table{}, func(s *Status) {
		s.Synced = false
		c.expiry.Stop()
	})
}

// expire drops records that have not been refreshed in time (RFC 8210, 6). A
// session that builds on them cannot go on.
func (c *cache) expire() {
	c.owner.log.Warn("the records of an RPKI cache have expired", "cache", c.server.Address)
	c.edit(func(*Status) { c.hangUp() })
	c.flush()
}

func (c *cache) replace(next *table, change func(*Status)) {
	var old *table
	c.edit(func(s *Status) {
		old = c.table.Swap(next)
		s.Records, s.Prefixes = next.counts, next.prefixes
		change(s)
	})
	if prefixes, complete := old.differences(next, maxNamed); !complete || len(prefixes) > 0 {
		c.owner.changed(prefixes)
	}
}
