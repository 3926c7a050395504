package dataplane

import (
	"math/bits"
	"slices"
	"sync"

	"carom/internal/linux/hugemem"
	"carom/internal/linux/xsk"
)

// cacheFrames is the most free frames that a worker keeps to itself.
const cacheFrames = 4 * batchSize

// framePool is the memory that packets live in: the UMEM of every port.
type framePool struct {
	array     *hugemem.Array[byte]
	memory    []byte
	frameSize int
	shift     uint8
	// lentTo has, for each frame, the id of the port whose rings hold it, or
	// 0. It is how frames are found again when a port closes.
	lentTo []uint16

	mu    sync.Mutex
	depot []uint64 // the free frames that no worker has
}

func newFramePool(frames, frameSize int) (*framePool, error) {
	// The slack lets a header reach past the last frame.
	array, err := hugemem.New[byte](frames*frameSize + len(header{}))
	if err != nil {
		return nil, err
	}
	array.UseHugePages(0)
	pool := &framePool{
		array: array, memory: array.Items[:frames*frameSize], frameSize: frameSize,
		shift: uint8(bits.TrailingZeros(uint(frameSize))), lentTo: make([]uint16, frames),
	}
	for i := frames - 1; i >= 0; i-- {
		pool.depot = append(pool.depot, uint64(i*frameSize))
	}
	return pool, nil
}

// maxPacket is the size of the longest IP packet that a frame holds.
func (f *framePool) maxPacket() int { return f.frameSize - xsk.Headroom - ethLen }

// recover frees the frames that a closed port still had. Workers may be
// writing the entries of other frames, but never with this id.
//
//go:norace
func (f *framePool) recover(id uint16) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for frame, to := range f.lentTo {
		if to == id {
			f.lentTo[frame] = 0
			f.depot = append(f.depot, uint64(frame)<<f.shift)
		}
	}
}

// frameCache is one worker's free frames. It turns to the depot, and its lock,
// only when traffic has carried a few batches of frames between workers.
type frameCache struct {
	*framePool
	free []uint64
}

// put frees the frame that holds an address.
func (c *frameCache) put(addr uint64) {
	frame := addr >> (c.shift & 63)
	c.lentTo[frame] = 0
	c.free = append(c.free, frame<<(c.shift&63))
}

// putAll is put for frames that have been sent.
func (c *frameCache) putAll(batch []desc) {
	n := len(c.free)
	c.free = slices.Grow(c.free, len(batch))[:n+len(batch)]
	free, lentTo, shift := c.free[n:], c.lentTo, c.shift&63
	for i := range free {
		frame := batch[i].Addr >> shift
		lentTo[frame], free[i] = 0, frame<<shift
	}
}

// reserve reports whether the cache has n frames, fetching more if need be.
func (c *frameCache) reserve(n int) bool {
	if len(c.free) < n {
		c.mu.Lock()
		keep := max(len(c.depot)-max(n, cacheFrames/2), 0)
		c.free, c.depot = append(c.free, c.depot[keep:]...), c.depot[:keep]
		c.mu.Unlock()
	}
	return len(c.free) >= n
}

// take removes up to n frames. The result is valid until the next put.
func (c *frameCache) take(n int) []uint64 {
	c.reserve(n)
	keep := max(len(c.free)-n, 0)
	taken := c.free[keep:]
	c.free = c.free[:keep]
	return taken
}

// trim returns a surplus to the depot.
func (c *frameCache) trim() {
	if len(c.free) > cacheFrames {
		c.mu.Lock()
		c.depot, c.free = append(c.depot, c.free[cacheFrames/2:]...), c.free[:cacheFrames/2]
		c.mu.Unlock()
	}
}

// newFrame returns a frame for an IP packet of a size. One must be reserved.
func (p *pipeline) newFrame(size int) desc {
	return desc{Addr: p.frames.take(1)[0] + xsk.Headroom, Len: uint32(ethLen + size)}
}
