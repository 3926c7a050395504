package afxdp

import (
	"fmt"
	"time"

	"carom/dataplane/internal/worker"
	"carom/internal/traffic/recent"
)

// Noticing the frames that are lost before any worker has counted them.

// arrivals mirrors bpf/steer.h.
type arrivals struct {
	Redirected, Cut, Unjudged uint64
	_                         [128]byte
}

func (p *port) arrivals() (sum arrivals) {
	_, _, maps := p.program.Parts()
	var perCPU []arrivals
	_ = maps["arrivals"].Lookup(uint32(0), &perCPU) // the key exists
	for _, a := range perCPU {
		sum.Redirected += a.Redirected
		sum.Cut += a.Cut
		sum.Unjudged += a.Unjudged
	}
	return sum
}

// deliveries compares what a port's program redirects with what its sockets get.
type deliveries struct {
	// bound is what the program had counted when the sockets were bound.
	bound arrivals
	// due is how many frames it had redirected to them at the last look. They have had time to arrive.
	due    uint32
	lookAt time.Time
	// missing is how many of the due frames had not, and rises how often that number has grown.
	missing, rises int32
}

// update takes the counts of now, which wrap around, and reports whether frames
// keep going missing. One rise is forgiven, because a driver may have been reset.
func (d *deliveries) update(redirected, delivered uint32, now time.Time) (lost bool) {
	const timeToArrive = 500 * time.Millisecond
	if now.Sub(d.lookAt) >= timeToArrive {
		if missing := int32(d.due - delivered); missing > d.missing {
			d.missing = missing
			d.rises++
		}
		d.due, d.lookAt = redirected, now
	}
	return d.rises > 1
}

// lossNow says how the driver loses a port's frames on their way to the workers, or returns "".
func (p *port) lossNow() string {
	if p.queues == nil {
		return ""
	}
	now, bound := p.arrivals(), p.deliveries.bound
	if p.zeroCopy() && now.Cut > bound.Cut {
		return fmt.Sprintf("with zero-copy, the driver cut frames short in buffers of %d bytes", p.umem.frameSize())
	}
	var delivered uint32
	for _, q := range p.queues {
		overruns, tooLong := q.Dropped()
		delivered += q.Rx.Produced() + uint32(overruns+tooLong)
	}
	if p.deliveries.update(uint32(now.Redirected-bound.Redirected), delivered, time.Now()) {
		return "the driver does not deliver the frames that XDP redirects"
	}
	return ""
}

// drops follows the frames that are dropped where no worker sees them.
type drops struct {
	// The NIC had no buffer.
	missed recent.Losses
	// A socket's ring was full.
	overrun recent.Losses
	// oldBuffersUntil is the count of received packets at which the driver will have used up its old buffers.
	oldBuffersUntil uint64
}

func (p *port) updateDrops() {
	// Drivers differ in which of these they count a full ring in.
	count := p.device.Statistic
	p.drops.missed.Update(count("rx_missed_errors") + count("rx_fifo_errors") + count("rx_over_errors"))
	var total uint64
	for _, q := range p.queues {
		overruns, _ := q.Dropped()
		total += overruns
	}
	p.drops.overrun.Update(total)
}

// renewBuffers replaces the buffers in which a driver would drop jumbo frames, or else notes how long they last.
func (p *port) renewBuffers() {
	if !p.jumbo || p.whyGeneric != "" || !p.device.Traits().KeepsOldBuffers || p.device.RenewReceiveRings() == nil {
		return
	}
	ring, _ := p.device.Rings()
	queues, _, _ := p.device.Queues()
	p.drops.oldBuffersUntil = p.device.Statistic("rx_packets") + uint64(ring*queues)
}

// lossProblems names a port's recent drops.
func (p *port) lossProblems() (problems []string) {
	d := &p.drops
	if d.missed.Any() {
		text := fmt.Sprintf("the NIC has dropped frames in the last minute, which `ip -s -s link show %s` "+
			"counts as missed, fifo or overrun: give it more queues and CPUs, or a longer ring", p.name)
		if p.prompt {
			text += "; meanwhile BFD sessions can end, unless UDP port 3784 has a queue of its own"
		}
		problems = append(problems, text)
	}
	if d.overrun.Any() {
		problems = append(problems, worker.FellBehind+": give it more queues and CPUs")
	}
	if d.oldBuffersUntil > 0 && p.device.Statistic("rx_packets") < d.oldBuffersUntil {
		problems = append(problems, "it may drop jumbo frames until the driver has used up the buffers from before XDP: "+
			"have the hypervisor allow queue resets (queue_reset=on)")
	}
	return problems
}
