package ospf

import (
	"math"
	"time"
)

// instant is a time since the router started.
type instant = time.Duration

const (
	never   instant = math.MaxInt64
	longAgo instant = -24 * time.Hour
)

// From RFC 2328 appendices B and C, and RFC 6987.
const (
	backbone            ID = 0
	refreshTime            = 30 * time.Minute
	minArrival             = time.Second
	transmitDelay          = 1 // seconds
	maxCost                = 0xffff
	maxGrace               = refreshTime      // RFC 3623 B.1
	translatorStability    = 40 * time.Second // RFC 3101 appendix D
)

// Tuning.
const (
	// safeArrival is minArrival with a margin for jitter on the way.
	safeArrival = minArrival + 100*time.Millisecond
	ackDelay    = 100 * time.Millisecond
	// helloGap spaces the extra Hellos that answer a change at once.
	helloGap      = 50 * time.Millisecond
	sweepInterval = 250 * time.Millisecond
	// flushedHold keeps a flushed LSA, lest a late copy of the live one revive it.
	flushedHold = 2 * time.Second
	// Updates leave in bursts that a neighbour's socket buffer can hold.
	burstPackets = 32
	burstGap     = 5 * time.Millisecond
	// flushPatience bounds the wait for acknowledgements at shutdown.
	flushPatience = 3 * time.Second
)

// Limits.
const (
	maxNeighbors = 255  // on one interface
	maxStrangers = 16   // refused senders remembered on one interface
	maxRanges    = 1000 // of each kind in one area
	// bytesPerLSA times max_lsas bounds the bytes of a database.
	bytesPerLSA = 1024
	// maxBody is the largest LSA body that fits an IP datagram with any digest.
	maxBody = 65000
)
