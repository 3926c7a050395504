// Command routers is `carom bench forward` with more peers: an XDP program on
// bpf_fib_lookup, a bare XDP program, a bare AF_XDP loop, and a forwarder on DPDK's af_xdp driver.
package main

//go:generate go tool bpf2go -target bpfel -no-global-types -cflags "-O2 -g -Wall -Werror -fdebug-compilation-dir=. -I/usr/include/x86_64-linux-gnu" peer peer.c

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/spf13/pflag"

	"carom/bench/forward"
	"carom/bench/peers/internal/dpdk"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx)
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "routers:", err)
		os.Exit(1)
	}
}

func run(ctx context.Context) error {
	var options forward.Options
	options.Flags(pflag.CommandLine)
	binary := pflag.String("carom", "./carom", "the carom binary")
	names := pflag.StringSlice("routers", []string{"carom", "workers", "nfqueue", "linux", "xdp-fib", "bare-xdp", "bare-af-xdp", "dpdk"}, "the routers to measure")
	picture := pflag.String("svg", "", "draw the rates for the first size into this file")
	pflag.Parse()
	path, err := filepath.Abs(*binary)
	if err != nil {
		return err
	}
	options.Routers, err = forward.Select(append(forward.Builtin(path, ""),
		forward.Router{Name: "xdp-fib", Start: startKernelFIB},
		forward.Router{Name: "bare-xdp", Start: startBareXDP},
		forward.Router{Name: "bare-af-xdp", Start: startBareLoop},
		forward.Router{Name: "dpdk", Start: startDPDK}), *names)
	if err := errors.Join(err, options.Check()); err != nil {
		return err
	}
	results, err := forward.Run(ctx, options)
	if err != nil {
		return err
	}
	w := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	forward.Write(w, results)
	if err := w.Flush(); err != nil || *picture == "" {
		return err
	}
	return draw(*picture, slices.DeleteFunc(results, func(r forward.Result) bool { return r.Size != options.Sizes[0] }))
}

// attach loads the programs, and attaches one to the rig's ingress port.
func attach(r *forward.Rig, choose func(*peerObjects) *ebpf.Program) (*peerObjects, error) {
	objects := &peerObjects{}
	if err := loadPeerObjects(objects, nil); err != nil {
		return nil, err
	}
	r.OnClose(func() { _ = objects.Close() })
	err := r.Router.Do(func() error {
		attached, err := link.AttachXDP(link.XDPOptions{Program: choose(objects), Interface: r.Index(forward.In), Flags: link.XDPDriverMode})
		if err == nil {
			r.OnClose(func() { _ = attached.Close() })
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return objects, r.PinXDP()
}

func startKernelFIB(ctx context.Context, r *forward.Rig) error {
	_, err := attach(r, func(o *peerObjects) *ebpf.Program { return o.ByKernelFib })
	return errors.Join(err, r.LoadKernel(ctx))
}

func startBareXDP(_ context.Context, r *forward.Rig) error {
	objects, err := attach(r, func(o *peerObjects) *ebpf.Program { return o.ByOneRead })
	if err != nil {
		return err
	}
	return errors.Join(objects.OutMacs.Set([2][6]byte{r.SinkMAC, r.OutMAC}), objects.OutIndex.Set(uint32(r.Index(forward.Out))))
}

func startDPDK(ctx context.Context, r *forward.Rig) error {
	program, err := dpdk.Build(ctx, dpdk.Forwarder, r.Lab.Dir)
	if err != nil {
		return err
	}
	// Its own /sys and BPF file system keep libxdp from touching the host's.
	process, err := r.Router.Start("unshare", "--mount", "sh", "-c", `mount -t sysfs sysfs /sys && mount -t bpf bpf /sys/fs/bpf && exec "$@"`, "sh",
		"env", "RUNTIME_DIRECTORY="+r.Lab.Dir, "nice", "-n", "-15",
		program, fmt.Sprint(r.CPU), r.TableFile, "ports", forward.In, forward.Out, fmt.Sprintf("%x%x", r.SinkMAC, r.OutMAC))
	for err == nil && !strings.Contains(process.Output(), "ready") {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-process.Done():
			return fmt.Errorf("leave it out with --routers if it cannot run here:\n%s", process.Output())
		case <-time.After(50 * time.Millisecond):
		}
	}
	return errors.Join(err, r.PinXDP())
}
