// Package bpf has what runs in the kernel: the XDP program that divides a port's
// traffic between Linux and Carom's AF_XDP sockets, and the shortcut.
package bpf

//go:generate sh -c "go run ./internal/header > abi.h"
//go:generate go tool bpf2go -target bpfel -no-global-types -cflags "-O2 -fno-strict-aliasing -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu" steer steer.c

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"carom/internal/traffic/conntable"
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

	objects     *ebpf.Collection
	program     *ebpf.Program
	link        link.Link // nil until TakeOver, after Prepare
	owners      map[ownerKey]uint32
	ports       map[identity]port
	connections *conntable.Table
}

// Attach attaches the program in native mode, or else in generic mode.
func Attach(ifindex int) (*Program, error) { return AttachPort(ifindex, false, nil) }

// AttachPort is Attach for an interface whose frames may be jumbo, and come in
// several buffers. Before generic mode it asks veto, if that is set, and fails with its error.
func AttachPort(ifindex int, jumbo bool, veto func(whyGeneric string) error) (*Program, error) {
	flags := flagsFor(jumbo)
	p, err := attach(ifindex, "steer_untagged", flags, link.XDPDriverMode)
	if err != nil {
		p, err = attach(ifindex, "steer", flags, link.XDPDriverMode)
	}
	if err != nil && !errors.Is(err, unix.EBUSY) && !errors.Is(err, unix.EEXIST) {
		return AttachGeneric(ifindex, jumbo, refusal(ifindex, flags, err), veto)
	}
	return p, explain(err)
}

// AttachGeneric is AttachPort for an interface on which native mode is known not to work, for a reason.
func AttachGeneric(ifindex int, jumbo bool, why string, veto func(whyGeneric string) error) (*Program, error) {
	if veto != nil {
		if err := veto(why); err != nil {
			return nil, err
		}
	}
	p, err := attach(ifindex, "steer", flagsFor(jumbo), link.XDPGenericMode)
	if err != nil {
		return nil, explain(err)
	}
	p.WhyGeneric = why
	return p, nil
}

func explain(err error) error {
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return errors.New("another XDP program is attached; see `ip link show`, and remove it or stop its owner")
	case errors.Is(err, unix.EPERM):
		return errors.New("loading the XDP program is not permitted: it needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN, or root")
	}
	return err
}

func flagsFor(jumbo bool) uint32 {
	if jumbo {
		return unix.BPF_F_XDP_HAS_FRAGS
	}
	return 0
}

// Attached reports whether the program is still on its interface. A privileged user can detach it.
func (p *Program) Attached() bool {
	if p.link == nil {
		return true
	}
	info, err := p.link.Info()
	return err != nil || info.XDP().Ifindex != 0
}

// Prepare is AttachPort for an interface that has an earlier run's
// program in native mode. That one stays until TakeOver.
func Prepare(ifindex int, jumbo bool) (*Program, error) {
	flags := flagsFor(jumbo)
	if p, err := load(ifindex, "steer_untagged", flags); err == nil {
		return p, nil
	}
	return load(ifindex, "steer", flags)
}

// TakeOver puts the program on a link, between two packets. The link is then its own.
func (p *Program) TakeOver(l link.Link) error {
	err := l.Update(p.program)
	if err == nil {
		p.link = l
	}
	return err
}

// Parts returns what there is to pin. They stay the Program's.
func (p *Program) Parts() (link.Link, *ebpf.Program, map[string]*ebpf.Map) {
	return p.link, p.program, p.objects.Maps
}

func attach(ifindex int, name string, flags uint32, mode link.XDPAttachFlags) (*Program, error) {
	p, err := load(ifindex, name, flags)
	if err != nil {
		return nil, err
	}
	if p.link, err = link.AttachXDP(link.XDPOptions{Program: p.program, Interface: ifindex, Flags: mode}); err != nil {
		p.Close()
		return nil, fmt.Errorf("attach the XDP program: %w", err)
	}
	return p, nil
}

func load(ifindex int, name string, flags uint32) (*Program, error) {
	spec, err := loadSteer()
	if err != nil {
		return nil, err
	}
	if err := spec.Variables["jumbo"].Set(flags&unix.BPF_F_XDP_HAS_FRAGS != 0); err != nil {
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
	p.program = p.objects.DetachProgram(name)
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
	if p.link != nil {
		err = p.link.Update(program)
	}
	if err == nil {
		p.program, program = program, p.program
	}
	return errors.Join(err, program.Close())
}

// Close detaches the program, unless its link is pinned.
func (p *Program) Close() {
	if p.link != nil {
		_ = p.link.Close()
	}
	_ = p.program.Close()
	p.objects.Close()
}
