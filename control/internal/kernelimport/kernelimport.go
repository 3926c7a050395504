// Package kernelimport follows the kernel's main table: the links' subnets, and the routes that others put there.
package kernelimport

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	mdnetlink "github.com/mdlayher/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/fib"
)

const (
	watchedGroups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	watchBuffer   = 8 << 20
	// Events gather for batchTime, or up to batchSize, before the RIB gets them.
	batchTime, batchSize = 2 * time.Millisecond, 4096
	// minPause lets a burst of link events end before the next dump.
	minPause, failurePause = 10 * time.Millisecond, time.Second
)

// Importer keeps the RIB's kernel routes in step.
type Importer struct {
	RIB *rib.RIB
	Log *slog.Logger
	// Dumps counts the times that the whole table was read into the RIB.
	Dumps atomic.Uint64
	// Refused counts the times that the FIB had no room.
	Refused atomic.Uint64

	// unsupported is a route that is ignored, and full means that some found no room.
	unsupported atomic.Pointer[netip.Prefix]
	full        atomic.Bool
}

// Run imports until ctx ends, and leaves the routes in the RIB.
func (im *Importer) Run(ctx context.Context, subnetsOnly bool) {
	for ctx.Err() == nil {
		// Pausing as long as the dump took bounds what a flapping link can cost.
		pause, err := im.follow(ctx, subnetsOnly)
		if err != nil && ctx.Err() == nil && !errors.Is(err, unix.ENOBUFS) {
			im.Log.Error("cannot import the kernel's routes; retrying", "error", err)
			pause = max(pause, failurePause)
		}
		select {
		case <-ctx.Done():
		case <-time.After(max(pause, minPause)):
		}
	}
}

// follow reads the table and applies events until one calls for another dump.
// It returns how long that should wait.
func (im *Importer) follow(ctx context.Context, subnetsOnly bool) (pause time.Duration, err error) {
	began := time.Now()
	events, err := subscribe()
	if err != nil {
		return 0, fmt.Errorf("watch: %w", err)
	}
	defer events.Close()
	defer context.AfterFunc(ctx, func() { _ = events.Close() })()
	m, err := dump(subnetsOnly)
	if errors.Is(err, errInterrupted) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	err = im.replace(m)
	nextDump := time.Now().Add(time.Since(began))
	for certain := true; certain && err == nil; {
		var changed []netip.Prefix
		changed, certain, err = receive(events, m)
		im.unsupported.Store(new(m.unsupported))
		err = errors.Join(err, im.RIB.Apply(rib.Connected, m.only(changed, (*route).subnet)), im.RIB.Apply(rib.Kernel, m.only(changed, (*route).best)))
	}
	return time.Until(nextDump), err
}

// Once reads the table into the RIB, and follows no change.
func (im *Importer) Once(subnetsOnly bool) error {
	m, err := dump(subnetsOnly)
	if err != nil {
		return err
	}
	return im.replace(m)
}

func (im *Importer) replace(m *mirror) error {
	defer im.Dumps.Add(1)
	im.unsupported.Store(new(m.unsupported))
	subnetsErr := im.RIB.Replace(rib.Connected, m.all((*route).subnet))
	err := errors.Join(subnetsErr, im.RIB.Replace(rib.Kernel, m.all((*route).best)))
	if im.full.Store(errors.Is(err, fib.ErrFull)); im.full.Load() {
		// Whatever is refused, what has gone or moved must not go on forwarding.
		im.Refused.Add(1)
		kept := map[netip.Prefix]*rib.Path{}
		for prefix, path := range m.all((*route).best) {
			if im.RIB.Has(rib.Kernel, prefix) {
				kept[prefix] = path
			}
		}
		err = errors.Join(err, im.RIB.Replace(rib.Kernel, maps.All(kept)))
	}
	return err
}

// Problems names the kernel's routes that Carom does not forward by.
func (im *Importer) Problems() (problems []problem.Problem) {
	if prefix := im.unsupported.Load(); prefix != nil && prefix.IsValid() {
		problems = append(problems, problem.KernelRouteIgnored.Of("", "the kernel's route to %s matches on a source or a TOS, so Carom ignores it; remove it, or its interface from the configuration", prefix))
	}
	if im.full.Load() {
		problems = append(problems, problem.TableFull.Of("kernel", "the table has no room for all of the kernel's routes; raise dataplane.max_prefixes and restart"))
	}
	return problems
}

func receive(events *mdnetlink.Conn, m *mirror) (changed []netip.Prefix, certain bool, err error) {
	_ = events.SetReadDeadline(time.Time{})
	for n := 0; n < batchSize; n++ {
		messages, err := events.Receive()
		if errors.Is(err, os.ErrDeadlineExceeded) {
			break
		} else if err != nil {
			return changed, false, err
		}
		for _, message := range messages {
			if prefix, certain := m.event(message); !certain {
				return changed, false, nil
			} else if prefix.IsValid() {
				changed = append(changed, prefix)
			}
		}
		if n == 0 {
			_ = events.SetReadDeadline(time.Now().Add(batchTime))
		}
	}
	return changed, true, nil
}

// subscribe has the kernel drop the events of our own export, which may be a full table.
func subscribe() (*mdnetlink.Conn, error) {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Groups: watchedGroups})
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(watchBuffer)
	_ = conn.JoinGroup(unix.RTNLGRP_NEXTHOP) // a kernel before 5.3 has none
	asLoaded := func(kind uint16) uint32 { return uint32(binary.BigEndian.Uint16(native.AppendUint16(nil, kind))) }
	filter, err := bpf.Assemble([]bpf.Instruction{
		bpf.LoadAbsolute{Off: 4, Size: 2}, // nlmsg_type
		bpf.JumpIf{Val: asLoaded(unix.RTM_NEWROUTE), SkipTrue: 1},
		bpf.JumpIf{Val: asLoaded(unix.RTM_DELROUTE), SkipFalse: 3},
		bpf.LoadAbsolute{Off: unix.SizeofNlMsghdr + rtmProtocol, Size: 1},
		bpf.JumpIf{Val: kernel.Protocol, SkipFalse: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: 1 << 30},
	})
	if err == nil {
		_ = conn.SetBPF(filter) // parseRoute leaves them out in any case
	}
	return conn, nil
}

var errInterrupted = errors.New("the next-hop objects changed while they were listed")

func dump(subnetsOnly bool) (*mirror, error) {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Strict: true})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	// Linux announces the end of an address before it removes the routes. Asking
	// for the loopback link waits for the lock under which it does both.
	loopback := make([]byte, unix.SizeofIfInfomsg)
	native.PutUint32(loopback[4:], 1)
	if _, err := conn.Execute(mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_GETLINK, Flags: mdnetlink.Request}, Data: loopback}); err != nil {
		return nil, fmt.Errorf("ask for a link: %w", err)
	}
	m, protocols := newMirror(), []uint8{unix.RTPROT_UNSPEC}
	if m.subnetsOnly = subnetsOnly; subnetsOnly {
		protocols = subnetProtocols // the kernel then passes over a full table by itself
	}
	requests := []mdnetlink.Message{{Header: mdnetlink.Header{Type: unix.RTM_GETNEXTHOP}, Data: make([]byte, sizeofNhMsg)}}
	for _, protocol := range protocols {
		for _, family := range []uint8{unix.AF_INET, unix.AF_INET6} {
			request := make([]byte, unix.SizeofRtMsg)
			request[rtmFamily], request[rtmTable], request[rtmProtocol] = family, unix.RT_TABLE_MAIN, protocol
			requests = append(requests, mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_GETROUTE}, Data: request})
		}
	}
	for _, request := range requests {
		request.Header.Flags = mdnetlink.Request | mdnetlink.Dump
		messages, err := conn.Execute(request)
		// A table that has never had a route does not exist.
		if err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EOPNOTSUPP) {
			return nil, fmt.Errorf("list routes: %w", err)
		}
		for _, message := range messages {
			if message.Header.Type == unix.RTM_NEWNEXTHOP && message.Header.Flags&mdnetlink.DumpInterrupted != 0 {
				return nil, errInterrupted
			}
			// Without IPv6, the kernel answers a request for it with every family.
			if message.Header.Type == unix.RTM_NEWNEXTHOP || len(message.Data) > 0 && message.Data[rtmFamily] == request.Data[rtmFamily] {
				m.load(message)
			}
		}
	}
	return m, nil
}
