package xsk

// Frames lie a power of two apart, so their headers compete for a few sets of each of the processor's
// caches, and a batch pushes itself out between two stages. In the kernel's unaligned mode a buffer
// may start anywhere. So each buffer starts one cache line later in its frame than the one before.
// It stays inside the frame, which is a page, because pages need not follow each other in the NIC's addresses.

const (
	// staggeredBuffer has room for 2 KiB, even if a driver rounds that down to whole KiB.
	staggeredBuffer = Headroom + 2048
	cacheLine       = 64
	starts          = (LargeFrame-staggeredBuffer)/cacheLine + 1

	// offsetShift is where an unaligned address has its offset from the buffer's start.
	offsetShift = 48
)

// FitsStaggered reports whether a staggered buffer holds a packet of an MTU.
func FitsStaggered(mtu int) bool { return mtu+aroundPacket <= staggeredBuffer-Headroom }

// Stagger turns the addresses of large frames into those of their buffers, in place.
func Stagger(frames []uint64) []uint64 {
	var start uint64
	for i := range frames {
		frames[i] += start
		start += cacheLine
		if start == starts*cacheLine {
			start = 0
		}
	}
	return frames
}

// JoinOffsets gives plain addresses to what a staggered socket has received.
func JoinOffsets(received []Desc) {
	for i := range received {
		addr := received[i].Addr
		received[i].Addr = addr&(1<<offsetShift-1) + addr>>offsetShift
	}
}
