package sim

import (
	"math"
	"slices"
	"time"

	"carom/control/internal/aodv"
	"carom/control/internal/aodv/wire"
)

// The channel is IEEE 802.11 DSSS with basic access. Power falls with the
// fourth power of distance, as in the two-ray ground model.
const (
	slot         = 20 * time.Microsecond
	sifs         = 10 * time.Microsecond
	difs         = sifs + 2*slot
	preamble     = 192 * time.Microsecond
	basicByte    = 8 * time.Microsecond // 1 Mbit/s, for broadcasts
	dataByte     = 4 * time.Microsecond // 2 Mbit/s
	ackTime      = sifs + preamble + 14*basicByte
	headerBytes  = 28 + 8 + 20 + 8 // MAC, LLC, IP and UDP
	minWindow    = 31
	maxWindow    = 1023
	maxAttempts  = 7
	queueFrames  = 50
	senseFactor  = 2.2 // carrier sense reaches 550 m where frames reach 250 m
	captureRatio = 10  // a frame survives a later one that is 10 dB weaker
)

// frame holds a message, or else a data packet.
type frame struct {
	to      wire.Addr
	ttl     uint8
	message *wire.Message
	packet  aodv.Packet
	bytes   int
}

// radio is a station's MAC.
type radio struct {
	queue    []frame // the first is being sent
	attempts int
	slots    int       // of back-off left
	counting aodv.Time // since when they count down
	access   aodv.Time // when it will transmit, or Never
	sending  bool
	sensedBy []*station // of the frame that it sends

	signals int      // transmissions that it senses
	locked  *station // whose frame it is decoding, so far unharmed
	squared float64  // the square of the distance to that station
}

// signal is the strength, in dB above the weakest that can be decoded.
func (w *world) signal(squared float64) float64 {
	return 20 * math.Log10(w.Range*w.Range/max(squared, 1))
}

func (s *station) enqueue(f frame) {
	at := len(s.queue)
	if f.message != nil { // routing goes ahead of data
		for at > 1 && s.queue[at-1].message == nil {
			at--
		}
	}
	s.queue = slices.Insert(s.queue, at, f)
	if len(s.queue) > queueFrames {
		s.queue = s.queue[:queueFrames]
	}
	if len(s.queue) == 1 {
		s.backOff()
	}
}

func (s *station) backOff() {
	s.slots = s.world.channel.IntN(min((minWindow+1)<<s.attempts, maxWindow+1))
	s.resume()
}

func (s *station) resume() {
	if w := s.world; len(s.queue) > 0 && s.signals == 0 && !s.sending && s.access == aodv.Never {
		s.counting = w.now + difs
		s.access = s.counting + aodv.Time(s.slots)*slot
		w.schedule(event{at: s.access, kind: channelAccess, station: s})
	}
}

// freeze stops the back-off, unless it ends too soon to sense the other
// station. That is how stations in range of each other collide.
func (s *station) freeze() {
	if now := s.world.now; s.access != aodv.Never && s.access >= now+slot {
		s.slots -= int(max(now-s.counting, 0) / slot)
		s.access = aodv.Never
	}
}

func (s *station) transmit() {
	w, f := s.world, s.queue[0]
	s.sending, s.access, s.locked, s.sensedBy = true, aodv.Never, nil, s.sensedBy[:0]
	if f.message != nil && s.attempts == 0 {
		w.result.RoutingPackets++
	}
	t, reach := w.now.Seconds(), w.Range*w.Range
	x, y := s.leg(t).at(t)
	for _, other := range w.stations {
		ox, oy := other.leg(t).at(t)
		squared := (x-ox)*(x-ox) + (y-oy)*(y-oy)
		if other == s || squared > reach*senseFactor*senseFactor {
			continue
		}
		if other.signals == 0 && !other.sending && squared <= reach {
			other.locked, other.squared = s, squared
		} else if other.locked != nil && squared*squared <= captureRatio*other.squared*other.squared {
			other.locked = nil
			w.result.Collisions++
		}
		other.signals++
		other.freeze()
		s.sensedBy = append(s.sensedBy, other)
	}
	airtime := preamble + aodv.Time(f.bytes+headerBytes)*basicByte
	if f.to != wire.Broadcast {
		airtime = preamble + aodv.Time(f.bytes+headerBytes)*dataByte + ackTime
	}
	w.schedule(event{at: w.now + airtime, kind: frameEnd, station: s})
}

func (s *station) endFrame() {
	f := s.queue[0]
	done := f.to == wire.Broadcast
	for _, other := range s.sensedBy {
		other.signals--
		other.resume()
		if other.locked != s {
			continue
		}
		other.locked = nil
		if f.to == wire.Broadcast || f.to == other.addr {
			done = true
			other.receive(s.addr, f)
		}
	}
	s.sending = false
	s.attempts++
	var failed []frame
	if done {
		s.queue, s.attempts = slices.Delete(s.queue, 0, 1), 0
	} else if s.attempts == maxAttempts {
		failed, s.attempts = slices.Clone(s.queue), 0
		failed = slices.DeleteFunc(failed, func(g frame) bool { return g.to != f.to })
		s.queue = slices.DeleteFunc(s.queue, func(g frame) bool { return g.to == f.to })
	}
	if len(s.queue) > 0 {
		s.backOff()
	}
	if failed != nil {
		s.linkFailed(failed)
	}
}
