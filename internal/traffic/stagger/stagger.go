// Package stagger spreads packets' buffers over the sets of the processor's caches.
//
// Frames lie a power of two apart, so their headers compete for a few sets, and a batch pushes
// itself out between two stages. So each buffer starts one cache line later in its frame than the one
// before. It stays inside the frame, which is a page, because pages need not follow each other in a NIC's addresses.
package stagger

const (
	// Frame is the size of the frames.
	Frame = 4096
	// Buffer has AF_XDP's headroom, and 2 KiB that stay whole if a driver rounds down to KiB.
	Buffer = 256 + 2048

	cacheLine = 64
)

// Buffers turns the addresses of frames into those of their buffers, in place.
func Buffers(frames []uint64) []uint64 {
	var start uint64
	for i := range frames {
		frames[i] += start
		start += cacheLine
		if start+Buffer > Frame {
			start = 0
		}
	}
	return frames
}
