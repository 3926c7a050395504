package afxdp

import (
	"math/rand/v2"
	"testing"
	"time"

	"carom/dataplane/internal/frames"
	"carom/internal/linux/xsk"
)

// likeIce is a port with ice's rings, which are the longest of any driver by default.
func likeIce(queues int) demand {
	return demand{queues: queues, frameSize: xsk.SmallFrame, quota: quotaOf(2048, 256, queues)}
}

// Every port finds room in a umem that was made for it. No port with a fair share of the queues lacks a pool.
func TestUmemFitsItsPorts(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 50 {
		var demands []demand
		widest := 0
		for range 1 + rng.IntN(4) {
			demands = append(demands, likeIce(1+rng.IntN(1<<rng.IntN(7))))
			widest = max(widest, demands[len(demands)-1].queues)
		}
		u, err := newUmem(demands, 1+rng.IntN(64))
		if err != nil {
			t.Fatal(err)
		}
		for _, d := range demands {
			if !u.hasRoom(d) || 8*d.queues >= widest && d.queues < len(u.pools) {
				t.Errorf("%v have %d pools, with room for %v frames", demands, len(u.pools), u.spare)
			}
			u.claim(d)
		}
		for _, pool := range u.pools {
			pool.Free()
		}
	}
}

// With a worker for each queue of a port, each sends on its own queue, in the pool that it receives in.
func TestWorkersSendWithoutCopying(t *testing.T) {
	for _, c := range []struct{ queues, other, workers int }{{64, 64, 64}, {64, 64, 6}, {16, 8, 4}, {7, 7, 2}, {32, 4, 4}} {
		u, err := newUmem([]demand{likeIce(c.queues), likeIce(c.other)}, c.workers)
		if err != nil {
			t.Fatal(err)
		}
		var ports []*port
		for _, queues := range []int{c.queues, c.other} {
			p := &port{umem: u, txQueues: queues}
			for i := range queues {
				p.queues = append(p.queues, &queue{pool: u.poolOf(i), worker: i % c.workers})
			}
			ports = append(ports, p)
		}
		for i, from := range ports {
			for _, q := range from.queues {
				sender := ports[1-i].sendersFor(q.worker, map[*frames.Pool]bool{q.pool: true})[q.pool.Index]
				if sender.pool != q.pool || sender.worker != q.worker {
					t.Errorf("%+v: worker %d sends from pool %d on worker %d's queue in pool %d",
						c, q.worker, q.pool.Index, sender.worker, sender.pool.Index)
				}
			}
		}
		for _, pool := range u.pools {
			pool.Free()
		}
	}
}

func TestOnlyRepeatedLossesCount(t *testing.T) {
	const start = 1<<32 - 1500 // the counts wrap around
	for name, c := range map[string]struct {
		// What is redirected and what is delivered in each second.
		redirected, delivered []uint32
		lost                  bool
	}{
		"frames on their way":       {[]uint32{1000, 1000, 1000, 0}, []uint32{990, 1000, 1000, 10}, false},
		"an earlier run's frames":   {[]uint32{0, 0, 1000, 1000}, []uint32{500, 500, 1000, 1000}, false},
		"one reset":                 {[]uint32{1000, 0, 0, 1000, 0}, []uint32{900, 0, 0, 1000, 0}, false},
		"nothing arrives":           {[]uint32{1, 1, 1}, []uint32{0, 0, 0}, true},
		"one queue of two is empty": {[]uint32{100, 100, 100, 100, 100, 100}, []uint32{50, 50, 50, 50, 50, 50}, true},
	} {
		d, now := deliveries{due: start}, time.Now()
		redirected, delivered, lost := uint32(start), uint32(start), false
		for i := range c.redirected {
			redirected += c.redirected[i]
			delivered += c.delivered[i]
			now = now.Add(time.Second)
			lost = d.update(redirected, delivered, now)
		}
		if lost != c.lost {
			t.Errorf("%s: lost is %v", name, lost)
		}
	}
}
