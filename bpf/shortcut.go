package bpf

//go:generate go tool bpf2go -target bpfel -no-global-types -cflags "-O2 -fno-strict-aliasing -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu" shortcut shortcut.c

import "github.com/cilium/ebpf"

// ShortcutSpec returns the programs that forward packets inside XDP, for
// Program.Replace. Their names and maps are the dataplane's own, and change with it.
func ShortcutSpec() (*ebpf.CollectionSpec, error) { return loadShortcut() }
