package bpf

//go:generate go tool bpf2go -target bpfel -no-global-types -cflags "-O2 -fno-strict-aliasing -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu" giveback giveback.c

import "github.com/cilium/ebpf"

// LoadGiveBack loads a traffic-control filter that makes a frame arrive on the
// interface whose index is in its last four bytes.
func LoadGiveBack() (*ebpf.Program, error) {
	var objects givebackObjects
	err := loadGivebackObjects(&objects, nil)
	return objects.GiveBack, err
}
