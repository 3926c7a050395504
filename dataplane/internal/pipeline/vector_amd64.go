package pipeline

import (
	"unsafe"

	"golang.org/x/sys/cpu"

	"carom/dataplane/internal/frames"
	"carom/dataplane/internal/packet"
	"carom/internal/traffic/abi"
	"carom/internal/traffic/filter"
)

var avx512, avx2 = Kernels{"avx512", 16}, Kernels{"avx2", 8}

// allKernels lists what this processor can run, the fastest first.
// GODEBUG=cpu.avx512f=off or cpu.avx2=off hides one.
func allKernels() (list []Kernels) {
	if x := cpu.X86; x.HasAVX2 && x.HasBMI1 && x.HasBMI2 && x.HasPOPCNT {
		if x.HasAVX512F && x.HasAVX512BW && x.HasAVX512DQ {
			list = append(list, avx512)
		}
		list = append(list, avx2)
	}
	return append(list, portable)
}

// What the assembly takes from other packages.
//
//nolint:unused // the linter reads no assembly
const (
	ethLen, tunnelLen = packet.EthLen, packet.TunnelLen
	tunnelPort        = packet.TunnelPort

	// A tag's length, and its two EtherTypes as a little-endian word has them.
	tagLen, wireVLAN, wireQinQ = packet.TagLen, 0x0081, 0xa888

	keyAddresses, keyNumbers, keyBits                   = unsafe.Offsetof(filter.Batch{}.Addresses), unsafe.Offsetof(filter.Batch{}.Numbers), unsafe.Offsetof(filter.Batch{}.Bits)
	keyDestinationPort, keyLength, keyProtocol, keyDSCP = abi.KeyDestinationPort, abi.KeyLength, abi.KeyProtocol, abi.KeyDscp
	keyDontFragment                                     = 20 // the bit's number
)

// vector is a constant in every lane. AVX2 reads its first half.
type vector [16]uint32

func splat(words ...uint32) (v vector) {
	for i := range v {
		v[i] = words[i%len(words)]
	}
	return v
}

func splat64(word uint64) vector { return splat(uint32(word), uint32(word>>32)) }

// constants are the operands of check_amd64.h. Header fields are in the wire's byte order.
type constants struct {
	zero, one, two, byteMask, halfMask, wordMask               vector
	plain4, plain6, versionMask, headerLen4, ethLen, frameLen6 vector
	loopback, lastUnicast4, linkLocal, lastUnicast6            vector
	routing, authentication, options, tunnelPort               vector
	tcp, udp, sctp, fragment, withPorts4, withPorts6           vector
	mixFirst, mixSecond, mixFinal, mixFinalHigh, ones          vector
	leastUDP, tcpMore, tcpFlags, dontFragment, hasPorts        vector
	// The controls of byte shuffles, where 0x80 gives zero.
	length4, length6, flowLabel, swap32, swap64 vector
	labelMask                                   vector
	// The permutations that put words and long words in the order of their packets.
	words8, words16, longs8 vector
}

// eachWord is the shuffle that does the same to the four words of 16 bytes.
func eachWord(control uint32) vector {
	return splat(control, control+0x04040404, control+0x08080808, control+0x0c0c0c0c)
}

var operands = aligned(constants{
	one: splat(1), two: splat(2), byteMask: splat(0xff), halfMask: splat(0xffff), wordMask: splat64(0xffffffff),
	plain4: splat(0x45_0008), plain6: splat(0x60_dd86), versionMask: splat(0xf0),
	headerLen4: splat(packet.IPv4Len), ethLen: splat(packet.EthLen), frameLen6: splat(packet.EthLen + packet.IPv6Len),
	loopback: splat(127), lastUnicast4: splat(223), linkLocal: splat(254<<8 | 169), lastUnicast6: splat(0xfd),
	routing: splat(packet.ProtoRouting), authentication: splat(packet.ProtoAH), options: splat(packet.ProtoDestOpts),
	tunnelPort: splat(tunnelPort>>8 | tunnelPort&0xff<<8),
	tcp:        splat(packet.ProtoTCP), udp: splat(packet.ProtoUDP), sctp: splat(packet.ProtoSCTP), fragment: splat(0xff3f),
	withPorts4: splat(packet.EthLen + packet.IPv4Len + 4), withPorts6: splat(packet.EthLen + packet.IPv6Len + 4),
	leastUDP: splat(packet.IPv4Len + 8), tcpMore: splat(20 - 8), tcpFlags: splat(0xfff), dontFragment: splat(abi.KeyDontFragment), hasPorts: splat(abi.KeyPorts),
	mixFirst: splat64(abi.MixFirst), mixSecond: splat64(abi.MixSecond),
	mixFinal: splat64(abi.MixFinal), mixFinalHigh: splat64(abi.MixFinal >> 32), ones: splat(0xffffffff),
	length4: eachWord(0x8080_0203), length6: eachWord(0x8080_0001), flowLabel: eachWord(0x80_010203), labelMask: splat(0xfffff),
	swap32: eachWord(0x00010203), swap64: splat(0x04050607, 0x00010203, 0x0c0d0e0f, 0x08090a0b),
	words8:  splat(0, 4, 1, 5, 2, 6, 3, 7),
	words16: splat(0, 4, 8, 12, 1, 5, 9, 13, 2, 6, 10, 14, 3, 7, 11, 15),
	longs8:  splat(0, 0, 2, 0, 4, 0, 6, 0, 1, 0, 3, 0, 5, 0, 7, 0),
})

// aligned copies constants to where no vector spans two cache lines.
func aligned(c constants) *constants {
	room := unsafe.Pointer(new([unsafe.Sizeof(c) + 63]byte))
	at := (*constants)(unsafe.Add(room, -uintptr(room)&63))
	*at = c
	return at
}

// checkJob is what the kernels of check_amd64.h work on. For keys, dst is a
// filter.Batch and self a port to pass over.
type checkJob struct {
	base     unsafe.Pointer
	batch    []Desc
	to       *parsed
	dst      unsafe.Pointer
	ordinary *laneSet
	operands *constants
	salt     uint64
	self     uint32
	hashing  bool
}

// check does parse's work for each packet of whole vectors, as if it were of
// one family, and says for which that is right. Each keeps its place.
func (p *Pipeline) check(batch []Desc, is4 bool, self uint32, ordinary *laneSet) {
	job := checkJob{p.base(), batch, &p.v4, unsafe.Pointer(&p.dst4), ordinary, operands, p.salt, self, p.hashing}
	if !is4 {
		job.to, job.dst = &p.v6, unsafe.Pointer(&p.dst6)
	}
	switch wide := p.Kernels.lanes == avx512.lanes; {
	case is4 && wide:
		check4AVX512(&job)
	case is4:
		check4AVX2(&job)
	case wide:
		check6AVX512(&job)
	default:
		check6AVX2(&job)
	}
}

// checkKeys reads the key of each packet of whole vectors, and says which are usual.
func (p *Pipeline) checkKeys(batch []Desc, tunnel uint32, usual *laneSet) {
	job := checkJob{base: p.base(), batch: batch, dst: unsafe.Pointer(&p.filters.keys), ordinary: usual, operands: operands, self: tunnel}
	if p.Kernels.lanes == avx512.lanes {
		keysAVX512(&job)
	} else {
		keysAVX2(&job)
	}
}

//go:noescape
func keysAVX2(job *checkJob)

//go:noescape
func keysAVX512(job *checkJob)

//go:noescape
func check4AVX2(job *checkJob)

//go:noescape
func check6AVX2(job *checkJob)

//go:noescape
func check4AVX512(job *checkJob)

//go:noescape
func check6AVX512(job *checkJob)

// hopEdit changes the first 32 bytes of a frame, in 16-bit words: it adds
// step, and one more where a word is above limit.
type hopEdit struct{ step, limit [16]uint16 }

var hopEdits = func() (e struct{ v4, v6 hopEdit }) {
	const hopLimit, ttl, checksum = 10, 11, 12
	for i := range e.v4.limit {
		e.v4.limit[i], e.v6.limit[i] = 0xffff, 0xffff
	}
	e.v4.step[ttl], e.v4.step[checksum], e.v4.limit[checksum] = 0xffff, 1, 0xfffd
	e.v6.step[hopLimit] = 0xff00
	return e
}()

// A packet's rewrite fits in one vector of AVX2, so AVX-512 has no kernels of its own for it.

func (p *Pipeline) sendVector(from *parsed, i, n int, is4 bool) int {
	edit := &hopEdits.v6
	if is4 {
		edit = &hopEdits.v4
	}
	lower := p.lowered != nil && taggingPath.Covers(p.features)
	aligned := (from.descs[i].Addr^from.descs[uint8(i+1)].Addr)%frames.Small == 0
	return sendAVX2(p, p.base(), from, i, n, edit, lower, aligned)
}

//go:noescape
func sendAVX2(p *Pipeline, base unsafe.Pointer, from *parsed, i, n int, edit *hopEdit, lower, pace bool) int

func (p *Pipeline) skipVLANsVector(table *vlans, batch []Desc) int {
	return skipVLANsBMI(p.base(), table, &p.Counters.ports[0], batch)
}

//go:noescape
func skipVLANsBMI(base unsafe.Pointer, table *vlans, ports *traffic, batch []Desc) int

// divideVector is divide and tunnel.
func (p *Pipeline) divideVector(a *area, from *parsed, i, kept, n int, is4 bool) (stop, nowKept int) {
	stop, nowKept = divideAVX2(p, p.base(), a, from, i, kept, n, is4)
	p.balancer.turn += uint64(stop - i)
	p.sendTunnelled(stop - i - (nowKept - kept))
	return stop, nowKept
}

//go:noescape
func divideAVX2(p *Pipeline, base unsafe.Pointer, a *area, from *parsed, i, kept, n int, is4 bool) (stop, nowKept int)
