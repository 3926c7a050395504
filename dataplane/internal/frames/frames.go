// Package frames is the memory that packets live in, and who has which frame.
package frames

import (
	"math/bits"
	"slices"
	"sync"

	"carom/dataplane/internal/packet"
	"carom/internal/linux/hugemem"
)

const (
	// Headroom is the space before a frame's content, as AF_XDP leaves it.
	Headroom = 256
	// CacheSize is the most free frames that a worker keeps to itself.
	CacheSize = 1024
	// Small is the size of a frame, unless an MTU needs more.
	Small = 2048
)

// Desc is a frame's place in its pool, as AF_XDP's rings describe it.
type Desc = struct {
	Addr    uint64
	Len     uint32
	Options uint32
}

// Pool is the UMEM that ports share.
type Pool struct {
	array     *hugemem.Array[byte]
	Memory    []byte
	FrameSize int
	// Index is its place among the pools that one set of ports shares.
	Index int
	shift uint8
	// lentTo has, for each frame, the id of the port whose rings hold it, or
	// 0. It is how frames are found again when a port closes.
	lentTo []uint16
	// Row is, for each frame, a byte for the worker that has it.
	Row []uint8

	mu    sync.Mutex
	depot []uint64 // the free frames that no worker has
}

// NewPool returns a pool of frames whose size is a power of two.
func NewPool(frames, frameSize int) (*Pool, error) {
	// The slack lets a header reach past the last frame.
	array, err := hugemem.New[byte](frames*frameSize + len(packet.Frame{}))
	if err != nil {
		return nil, err
	}
	array.UseHugePages(0)
	pool := &Pool{
		array: array, Memory: array.Items[:frames*frameSize], FrameSize: frameSize,
		shift: uint8(bits.TrailingZeros(uint(frameSize))), lentTo: make([]uint16, frames), Row: make([]uint8, frames),
	}
	for i := frames - 1; i >= 0; i-- {
		pool.depot = append(pool.depot, uint64(i*frameSize))
	}
	return pool, nil
}

// Len returns the number of frames.
func (f *Pool) Len() int { return len(f.lentTo) }

// Number returns that of the frame which holds an address.
func (f *Pool) Number(addr uint64) uint32 { return uint32(addr >> (f.shift & 63)) }

// Free returns the memory.
func (f *Pool) Free() { f.array.Free() }

// Lend notes that a port's rings hold the frame at an address.
func (f *Pool) Lend(addr uint64, id uint16) { f.lentTo[addr>>(f.shift&63)] = id }

// MaxPacket is the size of the longest IP packet that a frame holds.
func (f *Pool) MaxPacket() int { return f.FrameSize - Headroom - packet.EthLen }

// Recover frees the frames that a closed port still had. Workers may be
// writing the entries of other frames, but never with this id.
//
//go:norace
func (f *Pool) Recover(id uint16) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for frame, to := range f.lentTo {
		if to == id {
			f.lentTo[frame] = 0
			f.depot = append(f.depot, uint64(frame)<<f.shift)
		}
	}
}

// Cache is one worker's free frames. It turns to the depot, and its lock,
// only when traffic has carried a few batches of frames between workers.
type Cache struct {
	*Pool
	// Keep is the most free frames that it keeps after Trim.
	Keep int
	free []uint64
}

// NewCache returns an empty cache, which allocates only to hold more than room.
func NewCache(pool *Pool, room int) *Cache {
	return &Cache{Pool: pool, Keep: CacheSize, free: make([]uint64, 0, room)}
}

// Available returns how many frames are free, in the depot or here.
func (c *Cache) Available() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.free) + len(c.depot)
}

// Put frees the frame that holds an address.
func (c *Cache) Put(addr uint64) {
	frame := addr >> (c.shift & 63)
	c.lentTo[frame] = 0
	c.free = append(c.free, frame<<(c.shift&63))
}

// PutAll is put for frames that have been sent.
func (c *Cache) PutAll(batch []Desc) {
	n := len(c.free)
	c.free = slices.Grow(c.free, len(batch))[:n+len(batch)]
	free, lentTo, shift := c.free[n:], c.lentTo, c.shift&63
	for i := range free {
		frame := batch[i].Addr >> shift
		lentTo[frame], free[i] = 0, frame<<shift
	}
}

// Reserve reports whether the cache has n frames, fetching more if need be.
func (c *Cache) Reserve(n int) bool {
	if len(c.free) < n {
		c.mu.Lock()
		keep := max(len(c.depot)-max(n, c.Keep/2), 0)
		c.free, c.depot = append(c.free, c.depot[keep:]...), c.depot[:keep]
		c.mu.Unlock()
	}
	return len(c.free) >= n
}

// Take removes up to n frames. The result is valid until the next put.
func (c *Cache) Take(n int) []uint64 {
	c.Reserve(n)
	keep := max(len(c.free)-n, 0)
	taken := c.free[keep:]
	c.free = c.free[:keep]
	return taken
}

// Trim returns a surplus to the depot.
func (c *Cache) Trim() {
	if len(c.free) > c.Keep {
		c.mu.Lock()
		c.depot, c.free = append(c.depot, c.free[c.Keep/2:]...), c.free[:c.Keep/2]
		c.mu.Unlock()
	}
}

// Release gives all of a cache's frames back to its pool.
func (c *Cache) Release() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.depot, c.free = append(c.depot, c.free...), nil
}
