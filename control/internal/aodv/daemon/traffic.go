package daemon

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"carom/control/internal/aodv/wire"
)

const (
	pairBits = 12
	maxPairs = 1 << pairBits
)

// forwardedTraffic is a lossy set of source and destination pairs that workers
// add to without a lock.
type forwardedTraffic struct {
	// salt changes with each sweep, so that no pair hides another for long.
	salt  atomic.Uint64
	slots [maxPairs]atomic.Uint64
}

func (t *forwardedTraffic) add(src, dst wire.Addr) {
	pair := uint64(src)<<32 | uint64(dst)
	mixed := (pair ^ t.salt.Load()) * 0x9e3779b97f4a7c15
	if slot := &t.slots[(mixed^mixed>>32)*0x9e3779b97f4a7c15>>(64-pairBits)]; slot.Load() == 0 {
		slot.Store(pair)
	}
}

func (t *forwardedTraffic) sweep(f func(src, dst wire.Addr)) {
	t.salt.Add(0x632be59bd9b4e019)
	for i := range t.slots {
		if pair := t.slots[i].Load(); pair != 0 {
			t.slots[i].Store(0)
			f(wire.Addr(pair>>32), wire.Addr(pair))
		}
	}
}

// hostTraffic is the same for what Linux sends and receives. A socket filter
// notes each pair in a map, so that no data packet is copied.
type hostTraffic struct {
	pairs  *ebpf.Map
	filter *ebpf.Program
}

func newHostTraffic() (*hostTraffic, error) {
	pairs, err := ebpf.NewMap(&ebpf.MapSpec{Name: "aodv_pairs", Type: ebpf.LRUHash, KeySize: 8, ValueSize: 4, MaxEntries: maxPairs})
	if err != nil {
		return nil, fmt.Errorf("cannot make a BPF map, which needs CAP_BPF: %w", err)
	}
	const (
		packetType, protocol = 4, 16 // in struct __sk_buff
		header               = -28   // on the stack: IPv4 without options, and the ports
		addresses            = header + 12
	)
	port := int32(binary.NativeEndian.Uint16([]byte{wire.Port >> 8, wire.Port & 0xff}))
	filter, err := ebpf.NewProgram(&ebpf.ProgramSpec{Name: "aodv_traffic", Type: ebpf.SocketFilter, License: "MIT", Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, protocol, asm.Word),
		asm.JNE.Imm(asm.R2, int32(ipv4Protocol), "ignore"),
		asm.LoadMem(asm.R6, asm.R1, packetType, asm.Word),
		asm.JEq.Imm(asm.R6, unix.PACKET_OTHERHOST, "ignore"),
		asm.Mov.Imm(asm.R2, 0),
		asm.Mov.Reg(asm.R3, asm.RFP), asm.Add.Imm(asm.R3, header),
		asm.Mov.Imm(asm.R4, ipv4Header+4),
		asm.FnSkbLoadBytes.Call(),
		asm.JNE.Imm(asm.R0, 0, "ignore"),
		asm.LoadMem(asm.R2, asm.RFP, header+9, asm.Byte),
		asm.JNE.Imm(asm.R2, unix.IPPROTO_UDP, "note"),
		asm.LoadMem(asm.R2, asm.RFP, header+ipv4Header+2, asm.Half),
		asm.JNE.Imm(asm.R2, port, "note"),
		// AODV's own messages keep no route alive. The tap gets the header of those that come in.
		asm.JEq.Imm(asm.R6, unix.PACKET_OUTGOING, "ignore"),
		asm.Mov.Imm(asm.R0, ipv4Header),
		asm.Return(),

		asm.LoadMapPtr(asm.R1, pairs.FD()).WithSymbol("note"),
		asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, addresses),
		asm.FnMapLookupElem.Call(),
		asm.JNE.Imm(asm.R0, 0, "ignore"),
		asm.LoadMapPtr(asm.R1, pairs.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, addresses),
		asm.Mov.Reg(asm.R3, asm.R2),
		asm.Mov.Imm(asm.R4, unix.BPF_ANY),
		asm.FnMapUpdateElem.Call(),
		asm.Mov.Imm(asm.R0, 0).WithSymbol("ignore"),
		asm.Return(),
	}})
	if err != nil {
		_ = pairs.Close()
		return nil, fmt.Errorf("cannot load a BPF socket filter, which needs CAP_BPF: %w", err)
	}
	return &hostTraffic{pairs, filter}, nil
}

func (t *hostTraffic) sweep(f func(src, dst wire.Addr)) {
	var pair [8]byte
	for i := 0; i < maxPairs && t.pairs.NextKey(nil, &pair) == nil; i++ {
		_ = t.pairs.Delete(&pair)
		f(wire.Addr(binary.BigEndian.Uint32(pair[:])), wire.Addr(binary.BigEndian.Uint32(pair[4:])))
	}
}

func (t *hostTraffic) close() {
	_ = t.filter.Close()
	_ = t.pairs.Close()
}
