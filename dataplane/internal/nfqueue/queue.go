package nfqueue

import (
	"encoding/binary"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"

	"carom/dataplane/internal/packet"
)

// From linux/netfilter/nfnetlink_queue.h and linux/netfilter.h.
const (
	messagePacket, messageVerdict, messageConfig, messageVerdictBatch = 0, 1, 2, 3

	configCommand, configParams, configLength = 1, 2, 3
	commandBind, copyPacket                   = 1, 2

	attrHeader, attrVerdict, attrInDevice, attrSender, attrPayload = 1, 2, 5, 9, 10

	verdictDrop, verdictAccept = 0, 1

	// messageHeader is netlink's header and nfgenmsg.
	messageHeader = unix.SizeofNlMsghdr + 4
)

const (
	queueLength = 4096
	queueBuffer = 16 << 20
	// readBatch is how many packets one system call fetches.
	readBatch = 64
	// messageRoom holds the largest packet with its attributes. Pages that no packet reaches take no memory.
	messageRoom = 1<<16 + 576
)

var native, be = binary.NativeEndian, binary.BigEndian

// queue is a netfilter queue, which a worker reads on its own thread.
type queue struct {
	fd       int
	number   uint16
	memory   []byte
	messages [readBatch]mmsghdr
	buffers  [readBatch]unix.Iovec
	arrivals [readBatch]arrival
	request  []byte
}

type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// arrival is a queued packet. Its payload lasts until the next read.
type arrival struct {
	id      uint32
	ifindex int
	sender  [6]byte
	payload packet.IP
}

func (q *queue) open(number uint16) (err error) {
	if q.fd, err = unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_NETFILTER); err != nil {
		return fmt.Errorf("open a netfilter socket: %w", err)
	}
	_ = unix.SetsockoptInt(q.fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, queueBuffer)
	_ = unix.SetsockoptInt(q.fd, unix.SOL_NETLINK, unix.NETLINK_NO_ENOBUFS, 1) // the kernel counts an overflow
	q.number = number
	if err = q.bind(); err != nil {
		q.close()
		return fmt.Errorf("bind netfilter queue %d: %w", number, err)
	}
	q.memory = make([]byte, readBatch*messageRoom)
	for i := range q.messages {
		q.buffers[i] = unix.Iovec{Base: &q.memory[i*messageRoom], Len: messageRoom}
		q.messages[i].Msghdr = unix.Msghdr{Iov: &q.buffers[i], Iovlen: 1}
	}
	return nil
}

// bind leaves the GSO flag off, so the kernel segments packets and finishes their checksums.
func (q *queue) bind() error {
	q.begin(messageConfig)
	q.add(configCommand, []byte{commandBind, 0, 0, 0})
	q.add(configParams, append(be.AppendUint32(nil, 0xffff), copyPacket))
	q.add(configLength, be.AppendUint32(nil, queueLength))
	if err := q.send(); err != nil {
		return err
	}
	// Only a failure is answered, and that before the request returns.
	var answer [messageHeader]byte
	if n, _, _ := unix.Recvfrom(q.fd, answer[:], unix.MSG_PEEK); n == len(answer) && native.Uint16(answer[4:]) == unix.NLMSG_ERROR {
		return unix.Errno(-int32(native.Uint32(answer[unix.SizeofNlMsghdr:])))
	}
	return nil
}

func (q *queue) close() { _ = unix.Close(q.fd) }

// read returns the packets that are waiting, up to a batch.
func (q *queue) read() []arrival {
	n, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, uintptr(q.fd), uintptr(unsafe.Pointer(&q.messages[0])), readBatch, 0, 0, 0)
	if errno != 0 {
		return nil
	}
	list := q.arrivals[:0]
	for i, m := range q.messages[:n] {
		if a, ok := parseArrival(q.memory[i*messageRoom:][:m.length]); ok {
			list = append(list, a)
		}
	}
	return list
}

// parseArrival reports whether a message names a packet.
func parseArrival(message []byte) (a arrival, ok bool) {
	if len(message) < messageHeader || native.Uint16(message[4:]) != unix.NFNL_SUBSYS_QUEUE<<8|messagePacket {
		return a, false
	}
	for rest := message[messageHeader:]; len(rest) >= unix.SizeofNlAttr; {
		size := int(native.Uint16(rest))
		if size < unix.SizeofNlAttr || size > len(rest) {
			break
		}
		switch kind, value := native.Uint16(rest[2:]), rest[unix.SizeofNlAttr:size]; {
		case kind == attrPayload:
			a.payload = value
		case len(value) < 4:
		case kind == attrHeader:
			a.id, ok = be.Uint32(value), true
		case kind == attrInDevice:
			a.ifindex = int(be.Uint32(value))
		case kind == attrSender:
			copy(a.sender[:min(be.Uint16(value), 6)], value[4:])
		}
		rest = rest[min(aligned(size), len(rest)):]
	}
	return a, ok
}

func aligned(size int) int { return (size + unix.NLA_ALIGNTO - 1) &^ (unix.NLA_ALIGNTO - 1) }

// accept lets Linux have a packet, with new content unless that is nil.
func (q *queue) accept(id uint32, content []byte) error {
	if q.verdict(messageVerdict, verdictAccept, id); content != nil {
		q.add(attrPayload, content)
	}
	return q.send()
}

// dropUpTo drops a packet, and all before it that are still queued.
func (q *queue) dropUpTo(id uint32) error {
	q.verdict(messageVerdictBatch, verdictDrop, id)
	return q.send()
}

func (q *queue) verdict(message uint16, verdict, id uint32) {
	var header [8]byte
	be.PutUint64(header[:], uint64(verdict)<<32|uint64(id))
	q.begin(message)
	q.add(attrVerdict, header[:])
}

func (q *queue) begin(message uint16) {
	q.request = append(q.request[:0], make([]byte, messageHeader)...)
	native.PutUint16(q.request[4:], unix.NFNL_SUBSYS_QUEUE<<8|message)
	native.PutUint16(q.request[6:], unix.NLM_F_REQUEST)
	be.PutUint16(q.request[messageHeader-2:], q.number)
}

func (q *queue) add(kind uint16, value []byte) {
	q.request = native.AppendUint16(native.AppendUint16(q.request, uint16(unix.SizeofNlAttr+len(value))), kind)
	q.request = append(append(q.request, value...), make([]byte, aligned(len(value))-len(value))...)
}

func (q *queue) send() error {
	native.PutUint32(q.request, uint32(len(q.request)))
	_, err := unix.Write(q.fd, q.request)
	return err
}
