// Package service is a layer-4 server balancer. It translates connections to a
// virtual address to one of its backends and back, and remembers them in a
// table of fixed capacity.
package service

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"carom/balancer/service/internal/flowtable"
)

// MaxCapacity is the capacity of the largest table.
const MaxCapacity = flowtable.MaxCapacity

// Service is a virtual address and the servers behind it.
type Service struct {
	Address netip.AddrPort
	// UDP selects that protocol instead of TCP, and Maglev consistent hashing
	// instead of round robin.
	UDP, Maglev bool
	// Backends take new connections. Those that are Down take none and lose
	// their UDP flows. One that is in neither list keeps its flows until they end.
	Backends, Down []netip.AddrPort
}

// Policy says when flows are removed.
type Policy struct {
	IdleTimeout time.Duration
	// Sweep is the time between sweeps. A flow without a packet for so long is inactive.
	Sweep time.Duration
	// HighWater is the share of the capacity above which inactive flows are removed.
	HighWater float64
}

// Balancer is a set of services and their flows. Its methods may be called at
// the same time, except for Close.
type Balancer struct {
	table     *flowtable.Table
	directory atomic.Pointer[directory]
	// endpoints are the services and backends, by the numbers that flows know them by.
	endpoints [1 << 16]endpoint
	// targets hold the IPv4 address and the port of each endpoint in one word, with targetDown.
	targets   [1 << 16]atomic.Uint64
	fragments fragmentCache
	batches   [flowtable.MaxWorkers]*batch

	created, refused, reinstalled atomic.Uint64

	mu         sync.Mutex // never taken by workers
	numbers    map[endpointKey]uint16
	lastNumber uint16
	lastSweep  time.Duration
	sweeps     uint64
	removed    [flowtable.Reasons]uint64
}

// New allocates a table for so many connections, which is used by so many workers.
func New(capacity, workers int) (*Balancer, error) {
	if capacity < 1 || capacity > MaxCapacity || workers < 1 || workers > flowtable.MaxWorkers {
		return nil, fmt.Errorf("%d flows on %d workers: the limits are 1 to %d and 1 to %d", capacity, workers, MaxCapacity, flowtable.MaxWorkers)
	}
	table, err := flowtable.New(capacity)
	if err != nil {
		return nil, err
	}
	b := &Balancer{table: table, numbers: map[endpointKey]uint16{}}
	for i := range workers {
		b.batches[i] = &batch{}
	}
	b.publish(nil)
	return b, nil
}

// Close frees the table. No worker may use the Balancer any more.
func (b *Balancer) Close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.table.Close()
}

// Configure replaces the services, or after an error changes nothing. Flows
// stay with their backends. Those of a service that is gone go at the next sweep.
func (b *Balancer) Configure(services []Service) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	added := map[endpointKey]bool{}
	for _, s := range services {
		for i, addr := range s.endpoints() {
			if a := addr.Addr(); !a.IsValid() || a.Is4In6() || a.Is4() != s.Address.Addr().Is4() || addr.Port() == 0 {
				return fmt.Errorf("service %s: %s is not an address of its family with a port", s.Address, addr)
			}
			if key := s.key(addr, i == 0); b.numbers[key] == 0 {
				added[key] = true
			}
		}
	}
	if len(b.numbers)+len(added) >= len(b.endpoints) {
		return errors.New("more than 65,535 services and backends, counting those that still drain")
	}
	pools, old := make([]*pool, len(services)), b.directory.Load()
	for i, s := range services {
		pools[i] = b.newPool(s, old)
	}
	b.publish(pools)
	return nil
}

// Advance tells the time since any fixed moment, and sweeps if that is due. It
// sweeps early when the table is more than halfway from the high-water mark to
// full, and at least four times in each idle timeout, so it should be called
// several times in each Policy.Sweep.
func (b *Balancer) Advance(now time.Duration, p Policy) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.table.SetTime(now)
	capacity := b.table.Capacity()
	mark := int(p.HighWater * float64(capacity))
	if now-b.lastSweep < min(p.Sweep, p.IdleTimeout/4) && b.table.Used() <= (mark+capacity)/2 {
		return
	}
	b.lastSweep = now
	b.sweeps++
	pools := b.directory.Load().pools
	var offered, inUse [len(b.endpoints)]bool
	for _, p := range pools {
		offered[p.number] = true
		for _, n := range p.members {
			inUse[n] = true
		}
	}
	removed := b.table.Sweep(flowtable.Policy{IdleTimeout: p.IdleTimeout, Quiet: p.Sweep, HighWater: mark}, func(k *flowtable.Key) bool {
		service := k.Tags[flowtable.FromClient].Endpoint()
		if offered[service] {
			inUse[k.Tags[flowtable.FromBackend].Endpoint()] = true
		}
		return offered[service]
	})
	for why, n := range removed {
		b.removed[why] += uint64(n)
	}
	known := len(b.numbers)
	for key, n := range b.numbers {
		if !offered[n] && !inUse[n] {
			delete(b.numbers, key)
			b.endpoints[n].taken = false
		}
	}
	if len(b.numbers) < known {
		b.publish(pools)
	}
}
