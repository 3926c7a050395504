package balancing

import (
	"slices"
	"time"

	"carom/dataplane"
)

const (
	meterTick = time.Second
	// meterSpan is how many ticks a rate is the mean of.
	meterSpan = 5
	// A link also carries each frame's check sequence, preamble and gap. An edge's demand counts IP bytes.
	framing, ethernetHeader = 24, 14
)

// meter turns the ports' counters into rates.
type meter struct {
	samples []sample // the oldest first
}

type sample struct {
	at    time.Time
	ports map[string]dataplane.PortStatus
}

func (m *meter) add(now time.Time, ports map[string]dataplane.PortStatus) {
	m.samples = append(m.samples, sample{now, ports})
	m.samples = slices.Delete(m.samples, 0, max(0, len(m.samples)-1-meterSpan))
}

// full reports whether the rates cover a whole span.
func (m *meter) full() bool { return len(m.samples) > meterSpan }

// rates returns the bits a second that a port receives and sends, if each frame counts so many bytes more.
func (m *meter) rates(port string, extra int) (in, out uint64) {
	if len(m.samples) < 2 {
		return 0, 0
	}
	first, last := m.samples[0], m.samples[len(m.samples)-1]
	from, to := first.ports[port], last.ports[port]
	// A port that is opened anew counts from zero again.
	rate := func(bytesFrom, bytesTo, packetsFrom, packetsTo uint64) uint64 {
		if bytesTo < bytesFrom || packetsTo < packetsFrom {
			return 0
		}
		bytes := float64(bytesTo-bytesFrom) + float64(extra)*float64(packetsTo-packetsFrom)
		return uint64(8 * max(0, bytes) / last.at.Sub(first.at).Seconds())
	}
	return rate(from.RxBytes, to.RxBytes, from.RxPackets, to.RxPackets), rate(from.TxBytes, to.TxBytes, from.TxPackets, to.TxPackets)
}

// peak makes a demand of a measured rate. Every change of a demand changes the
// weights of the whole area, so it rises at once, but falls only after a whole
// window well below it. Between the two it holds still.
type peak struct {
	demand uint64
	// calm is when the rate last came near the demand, and highest the most that it has been since.
	calm    time.Time
	highest uint64
}

// A new demand is peakMargin times the rate. A rate below peakSlack times the demand is well below it.
const peakMargin, peakSlack = 1.25, 0.6

func (p *peak) add(now time.Time, rate uint64, window time.Duration) {
	p.highest = max(p.highest, rate)
	switch {
	case rate > p.demand:
		*p = peak{demand: uint64(peakMargin * float64(rate)), calm: now}
	case float64(rate) > peakSlack*float64(p.demand):
		p.calm, p.highest = now, 0
	case now.Sub(p.calm) >= window:
		*p = peak{demand: uint64(peakMargin * float64(p.highest)), calm: now}
	}
}
