package forward

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Router is a contender.
type Router struct {
	Name string
	// Start makes the rig forward its table on the rig's CPU, until it closes.
	Start func(context.Context, *Rig) error
}

// Builtin returns a carom binary as it comes, with sampling, with a real-time receive thread, with every
// packet through the workers, and in NFQUEUE mode; and Linux. Those called threaded have a
// thread for the kernel's receive work, and nfqueue-rps has a veth that cannot. dataplane is further keys of the [dataplane] table.
func Builtin(binary, dataplane string) []Router {
	carom := func(name, key string, place func(*Rig) error) Router {
		return Router{name, func(ctx context.Context, r *Rig) error {
			router, err := r.Router.StartRouter(ctx, binary, r.Config(dataplane+"\n"+key))
			switch {
			case err != nil:
				return err
			case place != nil:
				return place(r)
			}
			return r.Place(ctx, router)
		}}
	}
	const queued = `mode = "nfqueue"`
	polled := Router{"nfqueue", func(ctx context.Context, r *Rig) error {
		return errors.Join(r.pollAsNIC(), carom("", queued, nil).Start(ctx, r))
	}}
	return []Router{
		carom("carom", "", nil), carom("workers", "shortcut = false", nil), polled, Linux,
		carom("nfqueue-threaded", queued, (*Rig).threadReceive), carom("nfqueue-rps", queued, nil),
		carom("carom-sampled", "[sampling]\nrate = 1000", nil),
		carom("carom-realtime", "", (*Rig).hurryReceive),
		{"linux-threaded", func(ctx context.Context, r *Rig) error { return errors.Join(r.threadReceive(), r.LoadKernel(ctx)) }},
	}
}

// Config returns Carom's configuration for the rig.
func (r *Rig) Config(dataplane string) string {
	path := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`).Replace(r.TableFile)
	return fmt.Sprintf("[dataplane]\ncpus = [%d]\n%s\n[[interface]]\nname = %q\n[[interface]]\nname = %q\n[[route_file]]\npath = \"%s\"\nvia = [\"%s\", \"%s\"]\n",
		r.CPU, dataplane, In, Out, path, gateways[0], gateways[1])
}

// Linux is the kernel's own forwarding.
var Linux = Router{"linux", func(ctx context.Context, r *Rig) error {
	return errors.Join(r.SteerReceive(), r.LoadKernel(ctx))
}}

// LoadKernel gives the router's kernel the table, and turns its forwarding on.
func (r *Rig) LoadKernel(ctx context.Context) error {
	err := errors.Join(r.Router.Sysctl("net/ipv4/ip_forward", "1"), r.Router.Sysctl("net/ipv6/conf/all/forwarding", "1"))
	if err != nil {
		return err
	}
	out := uint32(r.Index(Out))
	return r.Router.Do(func() error {
		fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		// Many routes go in one write, and only a failure is answered.
		var messages []byte
		for chunk := range slices.Chunk(r.Table, 1000) {
			messages = messages[:0]
			for _, prefix := range chunk {
				messages = appendRoute(messages, prefix, out)
			}
			if _, err := unix.Write(fd, messages); err != nil || ctx.Err() != nil {
				return errors.Join(err, ctx.Err())
			}
			if n, _, _ := unix.Recvfrom(fd, messages, unix.MSG_DONTWAIT); n >= unix.SizeofNlMsghdr+4 {
				return fmt.Errorf("the kernel refused a route: %w", unix.Errno(-int32(binary.NativeEndian.Uint32(messages[unix.SizeofNlMsghdr:]))))
			}
		}
		return nil
	})
}

func appendRoute(b []byte, prefix netip.Prefix, ifindex uint32) []byte {
	native, start := binary.NativeEndian, len(b)
	family, gateway := byte(unix.AF_INET), gateways[0]
	if prefix.Addr().Is6() {
		family, gateway = unix.AF_INET6, gateways[1]
	}
	b = native.AppendUint16(native.AppendUint16(append(b, 0, 0, 0, 0), unix.RTM_NEWROUTE), unix.NLM_F_REQUEST|unix.NLM_F_CREATE|unix.NLM_F_REPLACE)
	b = append(native.AppendUint64(b, 0), family, byte(prefix.Bits()), 0, 0, unix.RT_TABLE_MAIN, unix.RTPROT_STATIC, 0, unix.RTN_UNICAST, 0, 0, 0, 0)
	add := func(kind uint16, value []byte) {
		b = append(native.AppendUint16(native.AppendUint16(b, uint16(unix.SizeofRtAttr+len(value))), kind), value...)
	}
	add(unix.RTA_DST, prefix.Addr().AsSlice())
	add(unix.RTA_GATEWAY, gateway.AsSlice())
	add(unix.RTA_OIF, native.AppendUint32(nil, ifindex))
	native.PutUint32(b[start:], uint32(len(b)-start))
	return b
}

// Select returns the routers with these names.
func Select(known []Router, names []string) (selected []Router, err error) {
	for _, name := range names {
		i := slices.IndexFunc(known, func(r Router) bool { return r.Name == name })
		if i < 0 {
			all := make([]string, len(known))
			for i, r := range known {
				all[i] = r.Name
			}
			return nil, fmt.Errorf("unknown router %q: use %s", name, strings.Join(all, ", "))
		}
		selected = append(selected, known[i])
	}
	return selected, nil
}
