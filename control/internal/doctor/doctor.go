// Package doctor makes the checks of a running router before a start. It changes nothing.
package doctor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"carom/control/internal/audit"
	"carom/control/internal/config"
	"carom/control/internal/filters"
	"carom/control/internal/kernel"
	"carom/control/internal/kernelimport"
	"carom/control/internal/nonstop"
	"carom/control/internal/ports"
	"carom/control/internal/problem"
	"carom/control/internal/rib"
	"carom/control/internal/routes"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/fib"
	"carom/internal/api"
	"carom/internal/linux/netdev"
	"carom/internal/linux/pinned"
	"carom/internal/tables/algorithms"
)

// Examine diagnoses the host for a configuration, or with nil for all of its interfaces.
func Examine(ctx context.Context, c *config.Config) (api.Diagnosis, error) {
	d := api.Diagnosis{Ports: []api.Forecast{}, Problems: []string{}, Notes: []string{}, Speed: []string{}}
	var name unix.Utsname
	if unix.Uname(&name) == nil {
		d.Kernel = unix.ByteSliceToString(name.Release[:])
	}
	host, err := kernel.ReadHost()
	if err != nil {
		return d, err
	}
	if c == nil {
		c = config.Default()
		for _, link := range host.Links {
			if link.Up && !link.Loopback && !strings.HasPrefix(link.Name, "carom") && (link.Master == 0 || host.LinkAt(link.Master).Kind == "vrf") {
				c.Interfaces = append(c.Interfaces, config.Interface{Name: link.Name})
			}
		}
	}
	view := ports.View{Config: c, Host: host, Report: new(audit.Auditor).Read(c, host)}
	d.Problems = append(d.Problems, lackingCapabilities(c.Dataplane.Mode)...)
	served := view.Served()
	remains, err := nonstop.FindRemains(c, cmp.Or(c.Socket, api.DefaultSocket))
	if err != nil {
		d.Problems = append(d.Problems, err.Error())
	} else if found := remains.Describe(); found != nil {
		d.Notes = append(d.Notes, found.String())
	}
	defer remains.Close()
	if err := pinned.CheckDir(c.Dataplane.PinDir); err != nil && c.Nonstop() {
		d.Problems = append(d.Problems, "nonstop: "+err.Error())
	}
	for _, port := range c.Interfaces {
		examinePort(&d, view, served, host.Link(port.Name), remains)
	}
	found, err := examineRoutes(ctx, view)
	limits, lacking := speedLimits(c, d.Ports)
	d.Problems = append(d.Problems, slices.Concat(lacking, nonstop.Check(c))...)
	d.Problems = append(d.Problems, problem.Texts(slices.Concat(view.Problems, found, filters.Gaps(c, served)))...)
	d.Notes, d.Speed = append(d.Notes, problem.Texts(view.Notices)...), append(d.Speed, limits...)
	return d, err
}

func examinePort(d *api.Diagnosis, view ports.View, served []dataplane.Port, link kernel.Link, remains nonstop.Remains) {
	problem := func(format string, args ...any) { d.Problems = append(d.Problems, fmt.Sprintf(format, args...)) }
	if err := ports.Check(view.Host, link.Name); err != nil {
		problem("%v", err)
		return
	} else if state := ports.StateProblem(link); state != "" {
		problem("%s", state)
	}
	status := dataplane.PortStatus{Mode: "linux", Notes: []string{"left to Linux: " + view.Ports[link.Name].Left}}
	if at := slices.IndexFunc(served, func(p dataplane.Port) bool { return p.Name == link.Name }); at >= 0 {
		status = dataplane.Forecast(served[at], served, view.Config.Dataplane.Mode)
	}
	forecast := api.Forecast{Name: link.Name, MTU: link.MTU, Mode: status.Mode, ZeroCopy: status.ZeroCopy, Notes: status.Notes}
	if below := view.Host.Below(link); len(below) > 0 && status.Mode != "nfqueue" && status.Mode != "linux" {
		link, forecast.Wire = below[0], below[0].Name
	}
	if device, err := netdev.Open(link.Name); err == nil {
		defer device.Close()
		forecast.Driver = device.Driver()
		forecast.Queues, _, _ = device.Queues()
	}
	switch now, err := netlink.LinkByIndex(link.Index); {
	case status.Error != "":
		problem("interface %s: %s", link.Name, status.Error)
	case kernel.Claimed(forecast.Name):
		forecast.Notes = append(forecast.Notes, "a carom runs on it now; see `carom status` and `carom show interfaces`")
	case remains.On(link.Index):
	case err == nil && now.Attrs().Xdp != nil && now.Attrs().Xdp.Attached && status.Mode != "nfqueue" && status.Mode != "linux":
		problem(`interface %s: another XDP program is attached; remove it, or set dataplane.mode = "nfqueue"`, link.Name)
	}
	if view.Config.Nonstop() {
		if why := whyNotNonstop(forecast, link); why != "" {
			d.Problems = append(d.Problems, nonstop.Stops(forecast.Name, why))
		}
	}
	d.Ports = append(d.Ports, forecast)
}

// whyNotNonstop is "" if nothing shows before a start. A NIC says whether it sends frames from XDP only once it has a program.
func whyNotNonstop(port api.Forecast, wire kernel.Link) string {
	switch features, err := netdev.XDPFeatures(); {
	case port.Mode == "linux":
	case err != nil:
		return err.Error()
	case port.Mode != "native":
		return "it needs native XDP"
	case port.Driver == "veth" && features[wire.Index]&netdev.XDPTransmit == 0:
		return "its peer needs GRO on, or an XDP program"
	}
	return ""
}

// examineRoutes loads the kernel's and the configured routes into a RIB of its own.
func examineRoutes(ctx context.Context, view ports.View) ([]problem.Problem, error) {
	c, log := view.Config, slog.New(slog.DiscardHandler)
	table, err := algorithms.New(c.Dataplane.FIB, fib.Options{MaxPrefixes: c.Dataplane.MaxPrefixes})
	if err != nil {
		return nil, err
	}
	defer table.Close()
	r := rib.New(rib.Options{
		Table: table, MaxPrefixes: c.Dataplane.MaxPrefixes, Log: log,
		Publish: func(fib.Table, []dataplane.Group) {}, Changed: func(netip.Prefix) {}, Notify: func(rib.Source) bool { return false },
	})
	defer r.Close()
	r.SetLinks(view.Links(view.Served()))
	importer := kernelimport.Importer{RIB: r, Log: log}
	if err := importer.Once(!c.Kernel.Import); err != nil && !errors.Is(err, fib.ErrFull) {
		return nil, err
	}
	env := &subsystem.Env{Log: log, Interrupted: ctx, Context: ctx, Phase: func() subsystem.Phase { return subsystem.Starting }}
	if _, err := routes.New(env, r, nil).Prepare(c); err != nil {
		return nil, err
	}
	return append(importer.Problems(), view.Detours(r.Detours(), false)...), nil
}

func hasCapability(number uint) bool {
	var sets [2]unix.CapUserData
	return unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) == nil && sets[number/32].Effective&(1<<(number%32)) != 0
}

func lackingCapabilities(mode dataplane.Mode) []string {
	var lacking []string
	for name, number := range map[string]uint{"CAP_NET_ADMIN": unix.CAP_NET_ADMIN, "CAP_NET_RAW": unix.CAP_NET_RAW, "CAP_BPF": unix.CAP_BPF, "CAP_PERFMON": unix.CAP_PERFMON} {
		if forBPF := !strings.HasPrefix(name, "CAP_NET"); !hasCapability(number) && (!forBPF || mode == dataplane.XDP && !hasCapability(unix.CAP_SYS_ADMIN)) {
			lacking = append(lacking, name)
		}
	}
	if slices.Sort(lacking); lacking == nil {
		return nil
	}
	return []string{fmt.Sprintf("this process lacks %s; run the router, and this check, as root", strings.Join(lacking, ", "))}
}
