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
	// A fragment for a service's address, or from a backend's, came before the
	// first. Only TranslateInOrder gives these.
	EarlyRequest
	EarlyReply
)

const (
	batchSize = 256
	// lookAhead is how many packets before its turn a packet's entry is asked for.
	lookAhead = 24
	// The least lengths of the headers.
	ipv4Header, udpHeader, tcpHeader = 20, 8, 20
)

var (
	be = binary.BigEndian
	le = binary.LittleEndian
)

// batch is a worker's notes on each packet.
type batch struct {
	items [batchSize]item
	// places holds each packet's bucket, and then the first entry of that. Those past the last packet are old ones.
	places [batchSize + lookAhead]uint32
	// later lists the later fragments.
	later  [batchSize]uint8
	laters int
	// direction is that of the last plain IPv4 packet.
	direction flowtable.Direction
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
// A batch takes three steps: classify each packet and ask for its bucket, read
// the buckets, and rewrite each packet while asking for the entry of a later one.
// So the memory has time to answer. Whatever is unusual goes to general.go.
func (b *Balancer) Translate(worker int, packets [][]byte, verdicts []Verdict) {
	b.translateAll(worker, packets, verdicts, NoService, Untouched)
}

// TranslateInOrder is Translate for a caller that can hold early fragments, and
// offer them again.
func (b *Balancer) TranslateInOrder(worker int, packets [][]byte, verdicts []Verdict) {
	b.translateAll(worker, packets, verdicts, EarlyRequest, EarlyReply)
}

func (b *Balancer) translateAll(worker int, packets [][]byte, verdicts []Verdict, earlyRequest, earlyReply Verdict) {
	b.table.Enter(worker)
	d, w := b.directory.Load(), b.batches[worker]
	for len(packets) > 0 {
		n := min(len(packets), batchSize)
		b.classify(d, w, packets[:n])
		b.table.FirstEntries(w.places[:n])
		if hasAssembly {
			b.table.FetchEntries(w.places[:min(n, lookAhead)])
		} else {
			b.table.FetchEntries(w.places[:n])
		}
		b.rewrite(d, w, packets[:n], verdicts)
		// These come last, to find a first fragment that they overtook within the batch.
		for _, i := range w.later[:w.laters] {
			var p packet.Packet
			p.Parse(packets[i], false)
			verdicts[i] = b.translateLater(d, &p, earlyRequest, earlyReply)
		}
		packets, verdicts, w.laters = packets[n:], verdicts[n:], 0
	}
	b.table.Leave(worker)
}

// carries reports whether a payload of a length starts with a whole TCP or UDP header.
func carries(protocol uint8, length int) bool {
	return protocol == packet.UDP && length >= udpHeader || protocol == packet.TCP && length >= tcpHeader
}

// classify fills in the notes on the packets, and asks for their buckets.
func (b *Balancer) classify(d *directory, w *batch, packets [][]byte) {
	for i := 0; i < len(packets); i++ {
		switch {
		case w.generalOnly:
			w.items[i], w.places[i] = item{kind: unusual}, 0
			continue
		case hasAssembly:
			i = b.classifyInAssembly(d, w, i, packets)
		default:
			from := i
			i = b.classify4(d, w, i, packets)
			b.table.FetchBuckets(w.places[from:i]) // the assembly does so as it goes
		}
		if i == len(packets) {
			return
		}
		w.items[i], w.places[i] = b.classifyAny(d, packets[i])
		b.table.FetchBuckets(w.places[i : i+1])
		if w.items[i].kind == plain4 {
			w.direction = w.items[i].direction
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

// rewrite translates the packets.
func (b *Balancer) rewrite(d *directory, w *batch, packets [][]byte, verdicts []Verdict) {
	for i := 0; i < len(packets); i++ {
		var end int
		if hasAssembly {
			end = b.rewriteInAssembly(w, i, packets)
		} else {
			end = b.rewrite4(w, i, packets)
		}
		for ; i < end; i++ {
			verdicts[i] = Translated
		}
		if i == len(packets) {
			return
		}
		if verdicts[i] = Untouched; w.items[i].kind != unrelated {
			verdicts[i] = b.rewriteAny(d, w, uint8(i), packets[i])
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
			if to := e.Tags[it.direction^1].Endpoint(); steady(e.State.Load(), p.Payload, it.direction, b.targets[to].Load()) {
				e.Count(it.direction)
				p.SetEnd(side^1, b.endpoints[to].End)
				return Translated
			}
		}
	}
	return b.translate(d, &p)
}

// The states in which a flow can be steady, and the flags with which a segment of TCP is not.
const (
	openStream    = flowtable.Live | flowtable.Established
	unanswered    = flowtable.Live | flowtable.Datagram
	openDatagrams = openStream | unanswered
	unsteadyFlags = tcpSYN | tcpFIN | tcpRST
)

// steady reports whether a packet leaves its flow's state as it is.
func steady(state uint32, payload []byte, direction flowtable.Direction, target uint64) bool {
	if state == openStream {
		return payload[13]&unsteadyFlags == 0
	}
	return (state == openDatagrams || state == unanswered && direction == flowtable.FromClient) && target&targetDown == 0
}
