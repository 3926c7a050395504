package pipeline

import (
	"unsafe"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
)

// Desc is a frame in a pipeline's memory.
type Desc = frames.Desc

// frameAt needs no bounds check: a pool has slack after its last frame.
func frameAt(base unsafe.Pointer, d Desc) *packet.Frame {
	return (*packet.Frame)(unsafe.Add(base, d.Addr))
}

func (p *Pipeline) base() unsafe.Pointer { return unsafe.Pointer(unsafe.SliceData(p.Frames.Memory)) }

// Frame returns the start of a frame.
func (p *Pipeline) Frame(d Desc) *packet.Frame { return frameAt(p.base(), d) }

// IP returns a frame's content after the Ethernet header.
func (p *Pipeline) IP(d Desc) packet.IP {
	return p.Frames.Memory[d.Addr+packet.EthLen : d.Addr+uint64(d.Len) : d.Addr+uint64(d.Len)]
}

// payload is IP for a frame that may be shorter than that header.
func (p *Pipeline) payload(d Desc) packet.IP {
	return p.IP(Desc{Addr: d.Addr, Len: max(d.Len, packet.EthLen)})
}

// NewFrame returns a frame for an IP packet of a size. One must be reserved.
func (p *Pipeline) NewFrame(size int) Desc {
	d := Desc{Addr: p.Frames.Take(1)[0] + frames.Headroom, Len: uint32(packet.EthLen + size)}
	p.forgetFacts(d)
	p.closeSample(d) // its packet has been held, or cut into fragments
	return d
}
