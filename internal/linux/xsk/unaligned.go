package xsk

import "carom/internal/traffic/stagger"

// Staggered buffers need the kernel's unaligned mode, in which a buffer may start anywhere.

// FitsStaggered reports whether a staggered buffer holds a packet of an MTU.
func FitsStaggered(mtu int) bool { return mtu+aroundPacket <= stagger.Buffer-Headroom }

// JoinOffsets gives plain addresses to what a staggered socket has received.
func JoinOffsets(received []Desc) {
	const offsetShift = 48 // an address has its offset from the buffer's start there
	for i := range received {
		addr := received[i].Addr
		received[i].Addr = addr&(1<<offsetShift-1) + addr>>offsetShift
	}
}
