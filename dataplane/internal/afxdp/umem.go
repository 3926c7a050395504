package afxdp

import (
	"slices"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/pipeline"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
	"carom/internal/traffic/stagger"
)

// Ports share their frames, so that a packet leaves in the frame that it came in.
// But the kernel keeps, for each socket, a record of every frame that the socket
// can reach. One pool for many queues would cost it the square of their number.
// So the frames lie in several pools, and each pool has one queue of every port, or a few.

// umem is the pools of some ports. Queue q of a port has the pool q modulo their number.
// A umem never grows, because that would rebind all its ports. Those that find no room get another.
type umem struct {
	pools []*frames.Pool
	// spare counts, for each pool, the frames that no queue and no worker has a claim to.
	spare []int
}

func (u *umem) poolOf(queue int) *frames.Pool { return u.pools[queue%len(u.pools)] }

func (u *umem) frameSize() int { return u.pools[0].FrameSize }

// demand is what a port needs of a umem.
type demand struct {
	queues, frameSize int
	// staggered means that its buffers start at different places in their frames.
	staggered bool
	quota
}

// quota is the most frames that a queue has at once, for receiving and for
// sending. As pools have room for all quotas, no queue can starve another.
type quota struct {
	rx, tx int
	// waiting is the part of rx that may wait for the worker.
	waiting int
	// driverTx is the part of tx that is for the driver's ring.
	driverTx int
}

const (
	rxRingSize = 2048
	txRingSize = 1024
	// hostReserve is what a queue can receive beyond the driver's ring and the
	// socket's. With zero-copy the host's own traffic needs frames too. A worker that
	// stalls holds a full socket's ring and a batch at most, so the driver keeps enough.
	hostReserve = 2 * pipeline.BatchSize
)

// quotaOf allows for the driver's own rings, which it keeps full with zero-copy.
func quotaOf(driverRx, driverTx, queues int) quota {
	waiting, leaving := rxRingSize, txRingSize
	if queues > 8 {
		waiting, leaving = waiting/2, leaving/2
	}
	return quota{rx: driverRx + waiting + hostReserve, tx: driverTx + leaving, waiting: waiting, driverTx: driverTx}
}

func demandOf(device *netdev.Device, queues, mtu int) demand {
	driverRx, driverTx := device.Rings()
	d := demand{
		queues:    queues,
		frameSize: xsk.FrameSizeFor(mtu, device.Traits().RoundsToKiB),
		staggered: device.Traits().Unaligned && xsk.FitsStaggered(mtu),
		quota:     quotaOf(driverRx, driverTx, queues),
	}
	if d.staggered {
		d.frameSize = stagger.Frame
	}
	return d
}

// queuesIn returns how many of its queues have one of so many pools.
func (d demand) queuesIn(pool, pools int) int { return (d.queues + pools - 1 - pool) / pools }

func (d demand) framesIn(pool, pools int) int { return d.queuesIn(pool, pools) * (d.rx + d.tx) }

func (u *umem) hasRoom(d demand) bool {
	for pool, spare := range u.spare {
		if spare < d.framesIn(pool, len(u.pools)) {
			return false
		}
	}
	return u.frameSize() >= d.frameSize
}

func (u *umem) claim(d demand) {
	for pool := range u.spare {
		u.spare[pool] -= d.framesIn(pool, len(u.pools))
	}
}

// release ends the claim of the port with an id, and frees the frames that its rings still had.
func (u *umem) release(d demand, id uint16) {
	for pool := range u.spare {
		u.pools[pool].Recover(id)
		u.spare[pool] += d.framesIn(pool, len(u.pools))
	}
}

// poolsFor returns how many pools some ports should have. A port that lacks a
// queue in a pool must copy what it sends from there, so there are no more pools
// than any port has queues. The exception is a port so narrow that a pool would get over eight queues of another.
func poolsFor(demands []demand) int {
	const fewQueues, largestShare = 4, 8
	widest := slices.MaxFunc(demands, func(a, b demand) int { return a.queues - b.queues }).queues
	if widest <= fewQueues {
		return 1
	}
	pools := widest
	for _, d := range demands {
		if d.queues*largestShare >= widest {
			pools = min(pools, d.queues)
		}
	}
	return pools
}

// newUmem has room for some ports, and in its first pool for a little more.
func newUmem(demands []demand, workers int) (*umem, error) {
	const laterQueues = 2
	u, pools := &umem{}, poolsFor(demands)
	frameSize := slices.MaxFunc(demands, func(a, b demand) int { return a.frameSize - b.frameSize }).frameSize
	for index := range pools {
		room, queues := 0, 0
		for _, d := range demands {
			room += d.framesIn(index, pools)
			queues += d.queuesIn(index, pools)
		}
		if index == 0 {
			room += max(room/8, laterQueues*(rxRingSize+hostReserve+txRingSize))
			queues += laterQueues
		}
		// Each worker that receives in the pool keeps some frames to itself.
		pool, err := frames.NewPool(room+min(workers, queues)*(frames.CacheSize+pipeline.BatchSize), frameSize)
		if err != nil {
			for _, pool := range u.pools {
				pool.Free()
			}
			return nil, err
		}
		pool.Index = index
		u.pools = append(u.pools, pool)
		u.spare = append(u.spare, room)
	}
	return u, nil
}

// umemFor returns frames for a port. A new umem has room for all the ports that
// still need some, even those that are down.
func (e *Engine) umemFor(p *port, s *pipeline.Snapshot) (*umem, error) {
	e.freeUnused()
	for _, u := range e.umems {
		if u.hasRoom(p.demand) {
			return u, nil
		}
	}
	demands := []demand{p.demand}
	for slot, want := range s.BySlot {
		if want == nil || want.Stack != nil || e.Unfit(want.Slot) || impossible(want.Port) != "" {
			continue
		}
		if other := e.ports[slot]; other == p || other != nil && other.queues != nil {
			continue
		}
		if device, err := netdev.Open(want.Name); err == nil {
			queues, _, _ := device.Queues()
			demands = append(demands, demandOf(device, queues, want.MTU))
			device.Close()
		}
	}
	u, err := newUmem(demands, len(e.Workers))
	if err == nil {
		e.umems = append(e.umems, u)
	}
	return u, err
}

func (e *Engine) freeUnused() {
	e.umems = slices.DeleteFunc(e.umems, func(u *umem) bool {
		if slices.ContainsFunc(e.attached(), func(p *port) bool { return p.queues != nil && p.umem == u }) {
			return false
		}
		e.free(u.pools...)
		return true
	})
}

func (e *Engine) free(pools ...*frames.Pool) {
	for _, w := range e.Workers {
		w.Do(func() {
			for _, pool := range pools {
				w.Forget(pool)
			}
		})
	}
	for _, pool := range pools {
		pool.Free() // the kernel keeps any pages that it still uses
	}
}
