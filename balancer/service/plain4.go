package service

import (
	"math/bits"

	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

// These loops take runs of the commonest packets, from an index on, and return
// the index of the first that they leave. They call nothing that is not
// inlined, so that their variables stay in registers.

func isPlain4(ip []byte) bool {
	return len(ip) >= 28 && ip[0] == 0x45 && le.Uint16(ip[6:8])&0xff3f == 0 &&
		int(be.Uint16(ip[2:4])) <= len(ip) && carries(ip[9], int(be.Uint16(ip[2:4]))-20)
}

// classify4 takes plain IPv4 packets whose endpoint has a shortcut.
func (b *Balancer) classify4(d *directory, w *batch, i int, packets [][]byte) int {
	for ; uint(i) < uint(len(packets)); i++ {
		ip := packets[i]
		if !isPlain4(ip) {
			break
		}
		h, it := (*[28]byte)(ip), &w.items[uint8(i)]
		if n := d.shortcuts[flowtable.FromClient].find(le.Uint32(h[16:]), le.Uint16(h[22:]), h[9]); n-1 < 0xffff {
			it.tag, it.kind, it.direction = flowtable.TagOf(le.Uint16(h[20:]), uint16(n)), plain4, flowtable.FromClient
			w.places[uint8(i)] = b.table.Bucket(0, packet.Addr4(le.Uint32(h[12:])).Lo, le.Uint16(h[20:]))
		} else if n := d.shortcuts[flowtable.FromBackend].find(le.Uint32(h[12:]), le.Uint16(h[20:]), h[9]); n-1 < 0xffff {
			it.tag, it.kind, it.direction = flowtable.TagOf(le.Uint16(h[22:]), uint16(n)), plain4, flowtable.FromBackend
			w.places[uint8(i)] = b.table.Bucket(0, packet.Addr4(le.Uint32(h[16:])).Lo, le.Uint16(h[22:]))
		} else {
			break
		}
	}
	return i
}

// rewrite4 takes plain IPv4 packets of steady flows that are the first in their buckets.
func (b *Balancer) rewrite4(w *batch, i int, packets [][]byte) int {
	for ; uint(i) < uint(len(packets)); i++ {
		ip, it := packets[i], &w.items[uint8(i)]
		if it.kind != plain4 || len(ip) < 28 {
			break
		}
		h, e := (*[28]byte)(ip), b.table.At(w.places[uint8(i)])
		state := e.State.Load()
		var target, old uint64 // each an address and a port, as in targets
		// The addresses in an entry with an IPv4 endpoint's number are IPv4 too.
		if it.direction == flowtable.FromClient {
			target = b.targets[e.Tags[flowtable.FromBackend].Endpoint()].Load()
			if e.Tags[flowtable.FromClient] != it.tag || uint32(e.Lo>>32) != le.Uint32(h[12:]) || !steady(state, ip[20:], flowtable.FromClient, target) {
				break
			}
			e.Count(flowtable.FromClient)
			old = uint64(le.Uint32(h[16:]))<<32 | uint64(le.Uint16(h[22:]))<<16
			le.PutUint32(h[16:], uint32(target>>32))
			le.PutUint16(h[22:], uint16(target>>16))
		} else {
			target = b.targets[e.Tags[flowtable.FromClient].Endpoint()].Load()
			if e.Tags[flowtable.FromBackend] != it.tag || uint32(e.Lo>>32) != le.Uint32(h[16:]) || !steady(state, ip[20:], flowtable.FromBackend, target) {
				break
			}
			e.Count(flowtable.FromBackend)
			old = uint64(le.Uint32(h[12:]))<<32 | uint64(le.Uint16(h[20:]))<<16
			le.PutUint32(h[12:], uint32(target>>32))
			le.PutUint16(h[20:], uint16(target>>16))
		}
		// The sum of 32-bit words is folded once, for both checksums.
		wide := ^old>>32 + target>>32
		delta := uint32(wide&0xffff + wide>>16)
		le.PutUint16(h[10:], adjust(le.Uint16(h[10:]), delta))
		delta += uint32(^old)>>16 + uint32(target)>>16
		if state&flowtable.Datagram == 0 {
			le.PutUint16(ip[36:38], adjust(le.Uint16(ip[36:38]), delta))
		} else if sum := le.Uint16(h[26:]); sum != 0 {
			if sum = adjust(sum, delta); sum == 0 {
				sum = 0xffff
			}
			le.PutUint16(h[26:], sum)
		}
	}
	return i
}

// adjust is packet.Adjust for a small delta.
func adjust(sum uint16, delta uint32) uint16 {
	delta += uint32(^sum)
	return ^uint16((delta + bits.RotateLeft32(delta, 16)) >> 16)
}
