package service

import (
	"math/bits"

	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

// These loops take runs of the commonest packets, from an index on, and return
// the index of the first that they leave. They call nothing that is not
// inlined, so that their variables stay in registers. They have twins in assembly.

func isPlain4(ip []byte) bool {
	return len(ip) >= 28 && ip[0] == 0x45 && le.Uint16(ip[6:8])&0xff3f == 0 &&
		int(be.Uint16(ip[2:4])) <= len(ip) && carries(ip[9], int(be.Uint16(ip[2:4]))-20)
}

// classify4 takes plain IPv4 packets that go the same way as the last one did,
// and whose endpoint has a shortcut. Trying the other way first would look up
// the client's address, which lands anywhere and misses the cache.
func (b *Balancer) classify4(d *directory, w *batch, i int, packets [][]byte) int {
	direction := w.direction & 1
	shortcuts := &d.shortcuts[direction]
	for ; uint(i) < uint(len(packets)); i++ {
		ip := packets[i]
		if !isPlain4(ip) {
			break
		}
		addrs, ports := le.Uint64(ip[12:20]), le.Uint32(ip[20:24])
		if direction == flowtable.FromBackend { // put the client first
			addrs, ports = bits.RotateLeft64(addrs, 32), bits.RotateLeft32(ports, 16)
		}
		n := shortcuts.find(uint32(addrs>>32), uint16(ports>>16), ip[9])
		if n-1 >= 0xffff {
			break
		}
		it := &w.items[uint8(i)]
		it.tag, it.kind, it.direction = flowtable.TagOf(uint16(ports), uint16(n)), plain4, direction
		w.places[uint8(i)] = b.table.Bucket(0, packet.Addr4(uint32(addrs)).Lo, uint16(ports))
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
