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

const (
	batchSize = 256
	// stride is how many packets take a step together: about as many cache
	// misses as a core can have under way.
	stride = 16
)

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

// batch is a worker's notes on each packet.
type batch struct {
	items [batchSize]item
	// places holds each packet's bucket, and then the first entry of that.
	places [batchSize]uint32
	// later lists the later fragments.
	later  [batchSize]uint8
	laters int
	// generalOnly makes the general path an oracle for the fast one.
	generalOnly bool
}

type item struct {
	tag       flowtable.Tag
	kind      kind
	direction flowtable.Direction
}

// kind is the path that a packet takes.
type kind uint8

const (
	unrelated kind = iota
	// Plain packets have TCP or UDP right after a bare IP header, and a tag.
	plain4
	plain6
	unusual
)

// Translate rewrites IP packets in place, and sets the verdict of each. They
// need not be valid, and a wrong checksum stays wrong. Workers are numbered
// from 0. It neither allocates nor waits.
//
// A packet takes three steps: classify it and ask for its bucket, read that and
// ask for its entry, and rewrite it. Each step is a stride behind the one
// before, so that the memory has time to answer. Whatever is unusual goes to
// general.go.
func (b *Balancer) Translate(worker int, packets [][]byte, verdicts []Verdict) {
	b.table.Enter(worker)
	d, w := b.directory.Load(), b.batches[worker]
	for len(packets) > 0 {
		n := min(len(packets), batchSize)
		for at := 0; at < n+2*stride; at += stride {
			if end := min(at+stride, n); at < end {
				b.classify(d, w, at, packets[:end])
				b.table.FetchBuckets(w.places[at:end])
			}
			if from := at - 2*stride; from >= 0 {
				b.rewrite(d, w, from, packets[:min(from+stride, n)], verdicts)
			}
			if from := at - stride; from >= 0 && from < n {
				b.table.FetchEntries(w.places[from:min(at, n)])
			}
		}
		// These come last, to find a first fragment that they overtook within the batch.
		for _, i := range w.later[:w.laters] {
			var p packet.Packet
			p.Parse(packets[i], false)
			verdicts[i] = b.translateLater(d, &p)
		}
		packets, verdicts, w.laters = packets[n:], verdicts[n:], 0
	}
	b.table.Leave(worker)
}

// carries reports whether a payload of a length starts with a whole TCP or UDP header.
func carries(protocol uint8, length int) bool {
	return protocol == packet.UDP && length >= 8 || protocol == packet.TCP && length >= 20
}

func isPlain4(ip []byte) bool {
	return len(ip) >= 28 && ip[0] == 0x45 && le.Uint16(ip[6:8])&0xff3f == 0 &&
		int(be.Uint16(ip[2:4])) <= len(ip) && carries(ip[9], int(be.Uint16(ip[2:4]))-20)
}

// classify fills in the notes on the packets from an index on.
func (b *Balancer) classify(d *directory, w *batch, from int, packets [][]byte) {
	for i := from; i < len(packets); i++ {
		ip, it := packets[i], &w.items[uint8(i)]
		if isPlain4(ip) && !w.generalOnly {
			h := (*[28]byte)(ip)
			if n := d.shortcuts[flowtable.FromClient].find(le.Uint32(h[16:]), le.Uint16(h[22:]), h[9]); n-1 < 0xffff {
				it.tag, it.kind, it.direction = flowtable.TagOf(le.Uint16(h[20:]), uint16(n)), plain4, flowtable.FromClient
				w.places[uint8(i)] = b.table.Bucket(0, packet.Addr4(le.Uint32(h[12:])).Lo, le.Uint16(h[20:]))
				continue
			}
			if n := d.shortcuts[flowtable.FromBackend].find(le.Uint32(h[12:]), le.Uint16(h[20:]), h[9]); n-1 < 0xffff {
				it.tag, it.kind, it.direction = flowtable.TagOf(le.Uint16(h[22:]), uint16(n)), plain4, flowtable.FromBackend
				w.places[uint8(i)] = b.table.Bucket(0, packet.Addr4(le.Uint32(h[16:])).Lo, le.Uint16(h[22:]))
				continue
			}
		}
		if *it, w.places[uint8(i)] = b.classifyAny(d, ip); w.generalOnly {
			it.kind = unusual
		}
	}
}

// classifyAny does without the shortcuts.
func (b *Balancer) classifyAny(d *directory, ip []byte) (_ item, bucket uint32) {
	var src, dst packet.End
	var protocol uint8
	var k kind
	if isPlain4(ip) {
		src = packet.End{Addr: packet.Addr4(le.Uint32(ip[12:16])), Port: le.Uint16(ip[20:22])}
		dst = packet.End{Addr: packet.Addr4(le.Uint32(ip[16:20])), Port: le.Uint16(ip[22:24])}
		protocol, k = ip[9], plain4
	} else if len(ip) >= 48 && ip[0]>>4 == 6 {
		src = packet.End{Addr: packet.Addr{Hi: le.Uint64(ip[8:16]), Lo: le.Uint64(ip[16:24])}, Port: le.Uint16(ip[40:42])}
		dst = packet.End{Addr: packet.Addr{Hi: le.Uint64(ip[24:32]), Lo: le.Uint64(ip[32:40])}, Port: le.Uint16(ip[42:44])}
		// An upper half of 0 may be an IPv4-mapped address.
		if length := int(be.Uint16(ip[4:6])); 40+length <= len(ip) && carries(ip[6], length) && src.Hi != 0 && dst.Hi != 0 {
			protocol, k = ip[6], plain6
		}
	}
	if protocol == 0 {
		return item{kind: unusual}, 0
	}
	if n := d.services.find(dst, protocol).number; n != 0 {
		return item{flowtable.TagOf(src.Port, n), k, flowtable.FromClient}, b.table.Bucket(src.Hi, src.Lo, src.Port)
	}
	if n := d.backends.find(src, protocol).number; n != 0 {
		return item{flowtable.TagOf(dst.Port, n), k, flowtable.FromBackend}, b.table.Bucket(dst.Hi, dst.Lo, dst.Port)
	}
	if d.isServiceAddr(dst.Addr) || d.backends.find(dst, protocol).number != 0 {
		return item{kind: unusual}, 0
	}
	return item{kind: unrelated}, 0
}

// rewrite translates the packets from an index on. The loop holds the common
// case: plain IPv4, of a steady flow that is the first in its bucket.
func (b *Balancer) rewrite(d *directory, w *batch, from int, packets [][]byte, verdicts []Verdict) {
	verdicts = verdicts[:len(packets)]
	for i := from; i < len(packets); i++ {
		ip, it := packets[i], &w.items[uint8(i)]
		if it.kind == plain4 {
			h, e, direction := (*[28]byte)(ip), b.table.At(w.places[uint8(i)]), uintptr(it.direction&1)
			to, state := &b.endpoints[e.Tags[direction^1].Endpoint()], e.State.Load()
			if e.Tags[direction] == it.tag && e.Lo == packet.Addr4(le.Uint32(h[12+4*direction:])).Lo && e.Hi == 0 &&
				steady(state, ip[20:], flowtable.Direction(direction), to) {
				e.Count(flowtable.Direction(direction))
				addr, port := (*[4]byte)(h[16:]), (*[2]byte)(h[22:])
				if direction != 0 {
					addr, port = (*[4]byte)(h[12:]), (*[2]byte)(h[20:])
				}
				delta := uint64(^le.Uint32(addr[:])) + to.Lo>>32
				le.PutUint32(addr[:], uint32(to.Lo>>32))
				le.PutUint16(h[10:], packet.Adjust(le.Uint16(h[10:]), delta))
				delta += uint64(^le.Uint16(port[:])) + uint64(to.Port)
				le.PutUint16(port[:], to.Port)
				if state&flowtable.Datagram != 0 {
					le.PutUint16(h[26:], packet.AdjustUDP(le.Uint16(h[26:]), delta))
				} else {
					le.PutUint16(ip[36:38], packet.Adjust(le.Uint16(ip[36:38]), delta))
				}
				verdicts[i] = Translated
				continue
			}
		}
		if verdicts[i] = Untouched; it.kind != unrelated {
			verdicts[i] = b.rewriteAny(d, w, uint8(i), ip)
		}
	}
}

func (b *Balancer) rewriteAny(d *directory, w *batch, i uint8, ip []byte) Verdict {
	var p packet.Packet
	if !p.Parse(ip, false) {
		return Untouched
	}
	if p.Later {
		w.later[w.laters] = i
		w.laters++
		return Untouched
	}
	if it := w.items[i]; it.kind != unusual {
		side := packet.Side(it.direction) // the client's
		client := p.Addr(side)
		if e := b.table.Find(client.Hi, client.Lo, it.direction, it.tag); e != nil {
			if to := &b.endpoints[e.Tags[it.direction^1].Endpoint()]; steady(e.State.Load(), p.Payload, it.direction, to) {
				e.Count(it.direction)
				p.SetEnd(side^1, to.End)
				return Translated
			}
		}
	}
	return b.translate(d, &p)
}

// steady reports whether a packet leaves its flow's state as it is.
func steady(state uint32, payload []byte, direction flowtable.Direction, to *endpoint) bool {
	const open, unanswered = flowtable.Live | flowtable.Established, flowtable.Live | flowtable.Datagram
	if state == open {
		return payload[13]&(tcpSYN|tcpFIN|tcpRST) == 0
	}
	return (state == open|unanswered || state == unanswered && direction == flowtable.FromClient) && !to.down.Load()
}
