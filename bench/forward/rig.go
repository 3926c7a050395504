package forward

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/vishvananda/netlink"

	"carom/bench/gen"
	"carom/internal/lab"
	"carom/internal/linux/cpupin"
)

// The router's two ports.
const (
	In  = "in"
	Out = "out"
)

// The addresses of the sender and of the sink, which is the gateway of every route.
var (
	sources  = [2]netip.Addr{netip.MustParseAddr("198.18.1.2"), netip.MustParseAddr("2001:db8:1::2")}
	gateways = [2]netip.Addr{netip.MustParseAddr("198.18.2.2"), netip.MustParseAddr("2001:db8:2::2")}
)

// Rig is a generator, a router and a counting sink, each in a namespace, joined
// by veth. The generator has one CPU; the router and the sink share another.
type Rig struct {
	Lab    *lab.Lab
	Router *lab.Node
	// CPU is the router's.
	CPU int
	// Table is the prefixes that the router must send to the sink, and
	// TableFile is the same as a route file.
	Table     []netip.Prefix
	TableFile string
	// The MAC addresses of the router's ports and of the sink.
	InMAC, OutMAC, SinkMAC [6]byte

	generatorCPU int
	source       *lab.Node
	sender       *gen.Sender
	sink         *gen.Sink
	closers      []func()
}

// NewRig builds a rig, with no router in it yet.
func NewRig(table []netip.Prefix, tableFile string) (_ *Rig, err error) {
	cpus := cpupin.Allowed()
	r := &Rig{Table: table, TableFile: tableFile, generatorCPU: cpus[0], CPU: cpus[len(cpus)-1]}
	if r.Lab, err = lab.New(); err != nil {
		return nil, err
	}
	r.OnClose(r.Lab.Close)
	if err := r.build(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Rig) build() (err error) {
	var sink *lab.Node
	for name, node := range map[string]**lab.Node{"source": &r.source, "router": &r.Router, "sink": &sink} {
		if *node, err = r.Lab.Node(name); err != nil {
			return err
		}
	}
	end := func(node *lab.Node, name string, subnet, host int) lab.End {
		return lab.End{Node: node, Name: name, Addrs: []string{fmt.Sprintf("198.18.%d.%d/24", subnet, host), fmt.Sprintf("2001:db8:%d::%d/64", subnet, host)}}
	}
	err = errors.Join(
		lab.Connect(end(r.source, "eth0", 1, 2), end(r.Router, In, 1, 1)),
		lab.Connect(end(r.Router, Out, 2, 1), end(sink, "eth0", 2, 2)),
		sink.OwnEverything())
	if err != nil {
		return err
	}
	for mac, at := range map[*[6]byte]lab.End{&r.InMAC: {Node: r.Router, Name: In}, &r.OutMAC: {Node: r.Router, Name: Out}, &r.SinkMAC: {Node: sink, Name: "eth0"}} {
		link, err := at.Node.Link(at.Name)
		if err != nil {
			return err
		}
		*mac = [6]byte(link.HardwareAddr)
	}
	for _, gateway := range gateways {
		err := r.Router.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex: r.Index(Out), IP: gateway.AsSlice(), HardwareAddr: net.HardwareAddr(r.SinkMAC[:]), State: netlink.NUD_PERMANENT,
		})
		if err != nil {
			return err
		}
	}
	if err := sink.Do(func() (err error) { r.sink, err = gen.OpenSink("eth0"); return err }); err != nil {
		return err
	}
	r.OnClose(r.sink.Close)
	if err := r.source.Do(func() (err error) { r.sender, err = gen.OpenSender("eth0"); return err }); err != nil {
		return err
	}
	r.OnClose(r.sender.Close)
	return nil
}

// Index returns the interface index of one of the router's ports.
func (r *Rig) Index(port string) int {
	link, err := r.Router.Link(port)
	if err != nil {
		return 0
	}
	return link.Index
}

// OnClose adds something to do when the rig closes, before what was added earlier.
func (r *Rig) OnClose(f func()) { r.closers = append(r.closers, f) }

// Close stops the router and removes the namespaces.
func (r *Rig) Close() {
	for i := len(r.closers) - 1; i >= 0; i-- {
		r.closers[i]()
	}
	r.closers = nil
}

// Send runs a load through the router. It fills in the gateway and the source.
func (r *Rig) Send(ctx context.Context, load gen.Load) (result gen.Result, err error) {
	if load.Gateway, load.Source = r.InMAC, sources[0]; len(load.Destinations) > 0 && load.Destinations[0].Is6() {
		load.Source = sources[1]
	}
	defer cpupin.Vacate([]int{r.CPU})() // this process's other threads would take the router's time
	err = cpupin.Do(r.generatorCPU, func() (err error) { result, err = r.sender.Run(ctx, load, r.sink); return err })
	return result, errors.Join(err, ctx.Err())
}
