package kernelimport

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"time"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

const (
	watchedGroups = unix.RTMGRP_LINK | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE
	watchBuffer   = 8 << 20
)

// asLoaded is a message's type as a socket filter reads it.
func asLoaded(kind uint16) uint32 {
	return uint32(binary.BigEndian.Uint16(native.AppendUint16(nil, kind)))
}

var loadType = bpf.LoadAbsolute{Off: 4, Size: 2}

func listen(groups uint32, filter ...bpf.Instruction) (*mdnetlink.Conn, error) {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Groups: groups})
	if err != nil {
		return nil, fmt.Errorf("watch: %w", err)
	}
	if assembled, err := bpf.Assemble(filter); err == nil {
		_ = conn.SetBPF(assembled) // it only saves work
	}
	return conn, nil
}

// subscription is the kernel's events, from its start until some are lost.
type subscription struct {
	// events is closed at the end, and err then says why.
	events chan []mdnetlink.Message
	err    error
}

// subscribe has the kernel drop the events of our own export, which may be a full table.
func subscribe(ctx context.Context) (*subscription, error) {
	conn, err := listen(watchedGroups,
		loadType,
		bpf.JumpIf{Val: asLoaded(unix.RTM_NEWROUTE), SkipTrue: 1},
		bpf.JumpIf{Val: asLoaded(unix.RTM_DELROUTE), SkipFalse: 3},
		bpf.LoadAbsolute{Off: unix.SizeofNlMsghdr + rtmProtocol, Size: 1},
		bpf.JumpIf{Val: kernel.Protocol, SkipFalse: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: 1 << 30})
	if err != nil {
		return nil, err
	}
	_ = conn.SetReadBuffer(watchBuffer)
	_ = conn.JoinGroup(unix.RTNLGRP_NEXTHOP) // a kernel before 5.3 has none
	s := &subscription{events: make(chan []mdnetlink.Message, sliceSize)}
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	go func() {
		defer close(s.events)
		for s.err == nil {
			var messages []mdnetlink.Message
			messages, s.err = conn.Receive()
			select {
			case s.events <- messages:
			case <-ctx.Done():
				s.err = ctx.Err()
			}
		}
	}()
	return s, nil
}

// listing is the kernel's next-hop objects, and then its routes.
type listing struct {
	messages []mdnetlink.Message
	// skips6 means that an IPv6 route was deleted meanwhile. Linux resumes that list by position, and so skips others.
	skips6 bool
	err    error
}

var errInterrupted = errors.New("the next-hop objects changed while they were listed")

func list(subnetsOnly bool) (l listing) {
	// This hears of our own deletions too.
	deletions, err := listen(unix.RTMGRP_IPV6_ROUTE,
		loadType,
		bpf.JumpIf{Val: asLoaded(unix.RTM_DELROUTE), SkipTrue: 1},
		bpf.RetConstant{Val: 0},
		bpf.RetConstant{Val: 1 << 30})
	if err != nil {
		return listing{err: err}
	}
	defer deletions.Close()
	l.messages, l.err = dump(subnetsOnly)
	_ = deletions.SetReadDeadline(time.Now().Add(time.Millisecond))
	_, err = deletions.Receive()
	l.skips6 = !errors.Is(err, os.ErrDeadlineExceeded)
	return l
}

func dump(subnetsOnly bool) (all []mdnetlink.Message, err error) {
	conn, err := mdnetlink.Dial(unix.NETLINK_ROUTE, &mdnetlink.Config{Strict: true})
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	// Linux announces the end of an address before it removes the routes. Asking
	// for the loopback link waits for the lock under which it does both.
	loopback := make([]byte, unix.SizeofIfInfomsg)
	native.PutUint32(loopback[4:], 1)
	_, err = conn.Execute(mdnetlink.Message{Header: mdnetlink.Header{Type: unix.RTM_GETLINK, Flags: mdnetlink.Request}, Data: loopback})
	if err != nil {
		return nil, fmt.Errorf("ask for a link: %w", err)
	}
	protocols := []uint8{unix.RTPROT_UNSPEC}
	if subnetsOnly {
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
				all = append(all, message)
			}
		}
	}
	return all, nil
}

// hasAddress errs towards true.
func hasAddress(ifindex int) bool {
	addrs, err := netlink.AddrList(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: ifindex}}, netlink.FAMILY_V4)
	return err != nil || len(addrs) > 0
}
