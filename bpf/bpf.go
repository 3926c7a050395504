// Package bpf has what runs in the kernel: the XDP program that divides a port's
// traffic between Linux and Carom's AF_XDP sockets, and the shortcut.
package bpf

//go:generate sh -c "go run ./internal/header > abi.h"
//go:generate go tool bpf2go -target bpfel -no-global-types -cflags "-O2 -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu" steer steer.c

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"
)

// Program is the XDP program attached to one interface. It is held by a
// bpf_link, so it goes when the process does. Until a queue has a socket, the
// queue's traffic goes to Linux.
type Program struct {
	// WhyGeneric says why the program runs in generic mode, or is "" in native mode.
	WhyGeneric string
	// SeesStrippedTags reports whether the program asks the driver for VLAN
	// tags that are no longer in the frame.
	SeesStrippedTags bool

	objects *ebpf.Collection
	link    link.Link
	owners  map[ownerKey]uint32
	ports   map[identity]port
}

// Attach attaches the program in native mode, or else in generic mode.
func Attach(ifindex int) (*Program, error) { return attachEither(ifindex, 0) }

// AttachJumbo is Attach for an interface whose frames may come in several buffers.
func AttachJumbo(ifindex int) (*Program, error) {
	return attachEither(ifindex, unix.BPF_F_XDP_HAS_FRAGS)
}

func attachEither(ifindex int, flags uint32) (*Program, error) {
	p, err := attach(ifindex, "steer_untagged", flags, link.XDPDriverMode)
	if err != nil {
		p, err = attach(ifindex, "steer", flags, link.XDPDriverMode)
	}
	if err != nil && !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.EEXIST) {
		why := refusal(ifindex, flags, err)
		if p, err = attach(ifindex, "steer", flags, link.XDPGenericMode); err == nil {
			p.WhyGeneric = why
		}
	}
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return nil, errors.New("another XDP program is attached; see `ip link show`, and remove it or stop its owner")
	case errors.Is(err, unix.EPERM):
		return nil, errors.New("loading the XDP program is not permitted: it needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, or root")
	}
	return p, err
}

// Attached reports whether the program is still on its interface. A privileged user can detach it.
func (p *Program) Attached() bool {
	info, err := p.link.Info()
	return err != nil || info.XDP().Ifindex != 0
}

func attach(ifindex int, name string, flags uint32, mode link.XDPAttachFlags) (*Program, error) {
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	program := spec.Programs[name]
	spec.Programs = map[string]*ebpf.ProgramSpec{name: program}
	p := &Program{SeesStrippedTags: name == "steer_untagged", owners: map[ownerKey]uint32{}, ports: map[identity]port{}}
	if program.Flags = flags; p.SeesStrippedTags {
		program.Ifindex, program.Flags = uint32(ifindex), flags|unix.BPF_F_XDP_DEV_BOUND_ONLY
	}
	if p.objects, err = ebpf.NewCollection(spec); err != nil {
		return nil, fmt.Errorf("load the XDP program: %w", err)
	}
	p.link, err = link.AttachXDP(link.XDPOptions{Program: p.objects.Programs[name], Interface: ifindex, Flags: mode})
	if err != nil {
		p.objects.Close()
		return nil, fmt.Errorf("attach the XDP program: %w", err)
	}
	return p, nil
}

// SetSocket sends a queue's traffic to an AF_XDP socket until that is closed.
func (p *Program) SetSocket(queue, fd int) error {
	if err := p.objects.Maps["sockets"].Put(uint32(queue), uint32(fd)); err != nil {
		return fmt.Errorf("steer queue %d (the limit is %d queues): %w", queue, p.objects.Maps["sockets"].MaxEntries(), err)
	}
	return nil
}

// Replace swaps the program, between two packets, for one that load builds on
// its maps. Rules and sockets carry over.
func (p *Program) Replace(load func(maps map[string]*ebpf.Map) (*ebpf.Program, error)) error {
	program, err := load(p.objects.Maps)
	if err != nil {
		return err
	}
	defer program.Close() // the link holds it
	return p.link.Update(program)
}

// Close detaches the program.
func (p *Program) Close() {
	_ = p.link.Close()
	p.objects.Close()
}
