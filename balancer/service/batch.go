package service

import (
	"encoding/binary"

	"carom/balancer/service/internal/flowtable"
	"carom/balancer/service/internal/packet"
)

// Verdict is what Translate did with a packet.
type Verdict uint8

// The verdicts. The first two let the packet go on.
const (
	Untouched Verdict = iota
	Translated
	NoService // for a service's address, but for none of its services or flows
	NoBackend // no backend can take a new connection
	TableFull // a new connection found no room
)

const batchSize = 256

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

// batch is a worker's notes on the packets that may concern a service.
type batch struct {
	items [batchSize]item
	// places holds each item's bucket, and then the first entry of that.
	places [batchSize]uint32
	// generalOnly makes the general path an oracle for the fast one.
	generalOnly bool
}

type item struct {
	// tag is 0 unless the packet is plain: TCP or UDP right after a bare IP header.
	tag       flowtable.Tag
	index     uint8
	direction flowtable.Direction
	is6       bool
}

// Translate rewrites IP packets in place, and sets the verdict of each. They
// need not be valid, and a wrong checksum stays wrong. Workers are numbered
// from 0. It neither allocates nor waits.
//
// A batch takes three passes, so that the cache misses of its flows overlap:
// classify, fetch and rewrite. Whatever is unusual goes to general.go.
func (b *Balancer) Translate(worker int, packets [][]byte, verdicts []Verdict) {
	b.table.Enter(worker)
	d, w := b.directory.Load(), b.batches[worker]
	for len(packets) > 0 {
		size := min(len(packets), batchSize)
		clear(verdicts[:size])
		n := b.classify(d, w, packets[:size])
		b.table.Fetch(w.places[:n])
		b.rewrite(d, w, n, packets, verdicts)
		packets, verdicts = packets[size:], verdicts[size:]
	}
	b.table.Leave(worker)
}

// carries reports whether a payload of a length starts with a whole TCP or UDP header.
func carries(protocol uint8, length int) bool {
	return protocol == packet.UDP && length >= 8 || protocol == packet.TCP && length >= 20
}

// classify lists the packets that need a second look, and returns their number.
func (b *Balancer) classify(d *directory, w *batch, packets [][]byte) (n int) {
	services, backends, table := d.services, d.backends, b.table
	for i, ip := range packets {
		var src, dst packet.End
		var protocol uint8
		it := item{index: uint8(i)}
		if len(ip) >= 28 && ip[0] == 0x45 && le.Uint16(ip[6:8])&0xff3f == 0 {
			if length := int(be.Uint16(ip[2:4])); length <= len(ip) && carries(ip[9], length-20) {
				src = packet.End{Addr: packet.Addr4(le.Uint32(ip[12:16])), Port: le.Uint16(ip[20:22])}
				dst = packet.End{Addr: packet.Addr4(le.Uint32(ip[16:20])), Port: le.Uint16(ip[22:24])}
				protocol = ip[9]
			}
		} else if len(ip) >= 48 && ip[0]>>4 == 6 {
			src = packet.End{Addr: packet.Addr{Hi: le.Uint64(ip[8:16]), Lo: le.Uint64(ip[16:24])}, Port: le.Uint16(ip[40:42])}
			dst = packet.End{Addr: packet.Addr{Hi: le.Uint64(ip[24:32]), Lo: le.Uint64(ip[32:40])}, Port: le.Uint16(ip[42:44])}
			// An upper half of 0 may be an IPv4-mapped address.
			if length := int(be.Uint16(ip[4:6])); 40+length <= len(ip) && carries(ip[6], length) && src.Hi != 0 && dst.Hi != 0 {
				protocol, it.is6 = ip[6], true
			}
		}
		place := uint32(0)
		if protocol != 0 && !w.generalOnly {
			if number := services.find(dst, protocol).number; number != 0 {
				it.tag, place = flowtable.TagOf(src.Port, number), table.Bucket(src.Hi, src.Lo, src.Port)
			} else if number = backends.find(src, protocol).number; number != 0 {
				it.tag, place = flowtable.TagOf(dst.Port, number), table.Bucket(dst.Hi, dst.Lo, dst.Port)
				it.direction = flowtable.FromBackend
			} else if !d.isServiceAddr(dst.Addr) && backends.find(dst, protocol).number == 0 {
				continue
			}
		}
		w.items[uint8(n)], w.places[uint8(n)] = it, place
		n++
	}
	return n
}

// rewrite translates the listed packets. Later fragments come last, so that
// they find a first one that they overtook within the batch.
func (b *Balancer) rewrite(d *directory, w *batch, n int, packets [][]byte, verdicts []Verdict) {
	later := 0
	for i, it := range w.items[:n] {
		ip := packets[it.index]
		if it.tag != 0 {
			e := b.table.At(w.places[uint8(i)])
			if !it.is6 && b.rewrite4(ip, it, e) || it.is6 && b.rewrite6(ip, it, e) {
				verdicts[it.index] = Translated
				continue
			}
		}
		var p packet.Packet
		if !p.Parse(ip, false) {
			continue
		} else if p.Later {
			w.items[later] = it
			later++
		} else {
			verdicts[it.index] = b.translate(d, &p)
		}
	}
	for _, it := range w.items[:later] {
		var p packet.Packet
		p.Parse(packets[it.index], false)
		verdicts[it.index] = b.translateLater(d, &p)
	}
}

// steady reports whether a packet leaves its flow's state as it is.
func steady(state uint32, payload []byte, direction flowtable.Direction, to *endpoint) bool {
	const open, unanswered = flowtable.Live | flowtable.Established, flowtable.Live | flowtable.Datagram
	if state == open {
		return payload[13]&(tcpSYN|tcpFIN|tcpRST) == 0
	}
	return (state == open|unanswered || state == unanswered && direction == flowtable.FromClient) && !to.down.Load()
}

// rewrite4 translates a plain IPv4 packet, if its flow is steady. e is a guess at the flow.
func (b *Balancer) rewrite4(ip []byte, it item, e *flowtable.Entry) bool {
	direction := it.direction & 1
	addrs := le.Uint64(ip[12:20])
	client, from := uint32(addrs), uint32(addrs>>32)
	if direction == flowtable.FromBackend {
		client, from = from, client
	}
	if lo := packet.Addr4(client).Lo; e.Tags[direction] != it.tag || e.Lo != lo || e.Hi != 0 {
		if e = b.table.Find(0, lo, direction, it.tag); e == nil {
			return false
		}
	}
	to, state := &b.endpoints[e.Tags[direction^1].Endpoint()], e.State.Load()
	if !steady(state, ip[20:], direction, to) {
		return false
	}
	e.Count(direction)
	h, addr := (*[28]byte)(ip), uint32(to.Lo>>32)
	delta := uint64(^from) + uint64(addr)
	le.PutUint16(h[10:], packet.Adjust(le.Uint16(h[10:]), delta))
	if direction == flowtable.FromClient {
		delta += uint64(^le.Uint16(h[22:])) + uint64(to.Port)
		le.PutUint32(h[16:], addr)
		le.PutUint16(h[22:], to.Port)
	} else {
		delta += uint64(^le.Uint16(h[20:])) + uint64(to.Port)
		le.PutUint32(h[12:], addr)
		le.PutUint16(h[20:], to.Port)
	}
	if state&flowtable.Datagram != 0 {
		le.PutUint16(h[26:], packet.AdjustUDP(le.Uint16(h[26:]), delta))
	} else {
		sum := ip[36:38]
		le.PutUint16(sum, packet.Adjust(le.Uint16(sum), delta))
	}
	return true
}

// rewrite6 is rewrite4 for IPv6.
func (b *Balancer) rewrite6(ip []byte, it item, e *flowtable.Entry) bool {
	direction := it.direction & 1
	client := ip[8+16*direction:][:16]
	if hi, lo := le.Uint64(client), le.Uint64(client[8:]); e.Tags[direction] != it.tag || e.Lo != lo || e.Hi != hi {
		if e = b.table.Find(hi, lo, direction, it.tag); e == nil {
			return false
		}
	}
	to := &b.endpoints[e.Tags[direction^1].Endpoint()]
	if !steady(e.State.Load(), ip[40:], direction, to) {
		return false
	}
	e.Count(direction)
	p := packet.Packet{Header: ip[:40], Payload: ip[40:], Protocol: ip[6]}
	p.SetEnd(serverSide(direction), to.End)
	return true
}
