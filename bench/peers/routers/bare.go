package main

import (
	"context"
	"encoding/binary"
	"errors"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"carom/bench/forward"
	"carom/internal/linux/cpupin"
	"carom/internal/linux/hugemem"
	"carom/internal/linux/xsk"
)

const (
	frameSize, ringSize, batchSize = 2048, 2048, 256
	frames                         = 2 * ringSize
)

// bareLoop is the ceiling for AF_XDP here: one array read for each packet, new
// MAC addresses, and no checks.
type bareLoop struct {
	memory  *hugemem.Array[byte]
	table   *hugemem.Array[uint16]
	macs    [256][12]byte
	in, out *xsk.Socket
	stopped atomic.Bool
}

func startBareLoop(_ context.Context, r *forward.Rig) error {
	objects, err := attach(r, func(o *peerObjects) *ebpf.Program { return o.ToSocket })
	if err != nil {
		return err
	}
	l := &bareLoop{}
	var err1, err2 error
	l.memory, err1 = hugemem.New[byte](frames * frameSize)
	l.table, err2 = hugemem.New[uint16](1 << 24)
	if r.OnClose(func() { l.memory.Free(); l.table.Free() }); errors.Join(err1, err2) != nil {
		return errors.Join(err1, err2)
	}
	l.memory.UseHugePages(0)
	l.table.UseHugePages(0)
	for i := range l.table.Items {
		l.table.Items[i] = uint16(i % len(l.macs))
	}
	for i := range l.macs {
		l.macs[i] = [12]byte(append(r.SinkMAC[:], r.OutMAC[:]...))
	}
	for port, socket := range map[string]**xsk.Socket{forward.In: &l.in, forward.Out: &l.out} {
		err := r.Router.Do(func() error {
			sockets, err := xsk.Open(xsk.Config{
				Ifindex: r.Index(port), Queues: 1, Memories: [][]byte{l.memory.Items}, FrameSize: frameSize,
				FillSize: ringSize, RxSize: ringSize, TxSize: ringSize,
			})
			if err == nil {
				*socket = sockets[0]
				r.OnClose(sockets[0].Close)
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	done := make(chan error, 1)
	go func() { done <- cpupin.Do(r.CPU, l.run) }()
	r.OnClose(func() { l.stopped.Store(true); <-done })
	return objects.Sockets.Put(uint32(0), uint32(l.in.FD))
}

func (l *bareLoop) run() error {
	_ = unix.Setpriority(unix.PRIO_PROCESS, unix.Gettid(), -15) // as Carom's workers do
	free, batch := make([]uint64, frames), make([]xsk.Desc, batchSize)
	for i := range free {
		free[i] = uint64(i * frameSize)
	}
	for wait := []unix.PollFd{{Fd: int32(l.in.FD), Events: unix.POLLIN}}; !l.stopped.Load(); {
		free = free[:len(free)+l.out.Completion.Read(free[len(free):frames])]
		keep := max(len(free)-l.in.Fill.Room(), 0)
		l.in.Fill.Write(free[keep:])
		free = free[:keep]
		n := l.in.Rx.Read(batch[:min(batchSize, l.out.Tx.Room())])
		for _, d := range batch[:n] {
			// These bytes are the top of an IPv4 destination, and part of an IPv6 one.
			frame, at := l.memory.Items[d.Addr:], 30
			if frame[12] != 8 {
				at = 40
			}
			*(*[12]byte)(frame) = l.macs[uint8(l.table.Items[binary.BigEndian.Uint32(frame[at:])>>8])]
		}
		l.out.Tx.Write(batch[:n])
		if _, _ = l.out.Flush(); n == 0 {
			_, _ = unix.Poll(wait, 100)
		}
	}
	return nil
}
