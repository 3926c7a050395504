// Package fabriclab turns a topology into live routers and hosts in
// namespaces.
//
// Router n, from 1, has the ID 198.18.0.0 + n on its loopback, and ports named
// l0, l1 and so on, after the cables. If it has demands, its port "edge" leads
// to a host with the address 198.19.0.0 + 4n + 2. With IPv6, the router also
// has 2001:db8::n, and its host 2001:db8:n::2, where n is written in decimal.
package fabriclab

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"carom/fib"
	"carom/internal/api"
	"carom/internal/api/ospfview"
	"carom/internal/lab"
	"carom/internal/linux/cpupin"
)

// The limits of a lab. Each router takes some 60 MB.
const (
	MaxRouters = 128
	maxCables  = 4096
)

// Network is what a lab needs of a topology.
type Network struct {
	Routers []Router
	Links   []Link
	// Cables lists the links of each cable.
	Cables [][]int
	// IPv6 adds that family, with OSPFv3.
	IPv6 bool
	// MTU is that of the links between routers. 0 means 1500, as at the edges.
	MTU int
}

// Unit returns the bit/s that a rate of 1 stands for. Small numbers have no unit, so they count in Gbit/s.
func (t Network) Unit() float64 {
	if slices.ContainsFunc(t.Links, func(l Link) bool { return l.Capacity >= 1e5 }) {
		return 1
	}
	return 1e9
}

// Router has a host if it has demands, which are in the unit of the capacities.
type Router struct {
	Name                    string
	Ingress, Egress         float64
	Segment, NoIntermediate bool
}

// Link is one direction of a cable.
type Link struct {
	From, To int // indices of Routers
	Cost     uint32
	Capacity float64
}

// Fabric is a topology built in a lab.
type Fabric struct {
	*lab.Lab
	Network Network
	Sites   []*Site // by the topology's routers
	// Ports names the port that each of the topology's links leaves by.
	Ports []string
}

// Site is a router and its host.
type Site struct {
	Name string
	ID   netip.Addr
	Node *lab.Node
	// Router is nil until it is started.
	Router *lab.Router
	// Host is nil if the router has no demands.
	Host                *lab.Node
	HostAddr, HostAddr6 netip.Addr
	// ID6 is the IPv6 address on its loopback.
	ID6 netip.Addr

	interfaces string
}

// Build makes the namespaces and links in a lab.
func Build(l *lab.Lab, t Network) (*Fabric, error) {
	cables := t.Cables
	if len(t.Routers) > MaxRouters || len(cables) > maxCables {
		return nil, fmt.Errorf("%d routers and %d cables are more than a lab's limit of %d and %d", len(t.Routers), len(cables), MaxRouters, maxCables)
	}
	f := &Fabric{Lab: l, Network: t, Ports: make([]string, len(t.Links))}
	scale := t.Unit()
	for i, r := range t.Routers {
		if err := f.addSite(i+1, r, scale); err != nil {
			return nil, err
		}
	}
	for c, cable := range cables {
		if err := f.addCable(c, cable, scale); err != nil {
			return nil, err
		}
	}
	return f, nil
}

func address(base, offset int) netip.Addr { return fib.Addr4(198<<24 | 18<<16 + base + offset).Addr() }

func (f *Fabric) addSite(n int, r Router, scale float64) (err error) {
	if r.Segment {
		return fmt.Errorf("%s: a lab has only point-to-point links, and no segments", r.Name)
	}
	s := &Site{Name: r.Name, ID: address(0, n)}
	if s.Node, err = f.Node(fmt.Sprint("r", n)); err != nil {
		return err
	}
	f.Sites = append(f.Sites, s)
	if f.Network.IPv6 {
		s.ID6 = netip.MustParseAddr(fmt.Sprint("2001:db8::", n))
		s.interfaces = "[[interface]]\nname = \"lo\"\nospf3 = { passive = true }\n"
		if err := s.Node.AddAddr("lo", s.ID6.String()+"/128"); err != nil {
			return err
		}
	}
	if err := s.Node.AddAddr("lo", s.ID.String()+"/32"); err != nil || r.Ingress+r.Egress == 0 {
		return err
	}
	if s.Host, err = f.Node(fmt.Sprint("h", n)); err != nil {
		return err
	}
	gateway := address(1<<16, 4*n+1)
	s.HostAddr = gateway.Next()
	s.interfaces += fmt.Sprintf("[[interface]]\nname = \"edge\"\nedge = { ingress = \"%.0f\", egress = \"%.0f\" }\n", r.Ingress*scale, r.Egress*scale)
	s.interfaces += f.ospfKeys("passive = true")
	err = lab.Connect(
		lab.End{Node: s.Node, Name: "edge", Addrs: []string{gateway.String() + "/30"}},
		lab.End{Node: s.Host, Name: "eth0", Addrs: []string{s.HostAddr.String() + "/30"}})
	if err != nil {
		return err
	}
	if f.Network.IPv6 {
		gateway6 := netip.MustParseAddr(fmt.Sprintf("2001:db8:%d::1", n))
		s.HostAddr6 = gateway6.Next()
		err = errors.Join(s.Node.AddAddr("edge", gateway6.String()+"/64"),
			s.Host.AddAddr("eth0", s.HostAddr6.String()+"/64"), s.Host.AddRoute("::/0", gateway6.String()))
	}
	return errors.Join(err, s.Host.AddRoute("0.0.0.0/0", gateway.String()))
}

// ospfKeys gives a port the same settings in each version of OSPF that the lab runs.
func (f *Fabric) ospfKeys(settings string) string {
	keys := "ospf = { " + settings + " }\n"
	if f.Network.IPv6 {
		keys += "ospf3 = { " + settings + " }\n"
	}
	return keys
}

// LinkAddr returns the address at one end, 0 or 1, of a cable.
func LinkAddr(cable, end int) netip.Addr { return address(1<<15, 4*cable+1+end) }

func (f *Fabric) addCable(c int, cable []int, scale float64) error {
	t := f.Network
	if first := t.Links[cable[0]]; len(cable) != 2 {
		return fmt.Errorf("the link from %s to %s has no opposite, and a lab's cables go both ways", t.Routers[first.From].Name, t.Routers[first.To].Name)
	}
	var ends [2]lab.End
	for i, index := range cable {
		link, name := t.Links[index], fmt.Sprint("l", c)
		if link.Cost >= 0xffff {
			return fmt.Errorf("the cost %d from %s is above OSPF's limit of 65534", link.Cost, t.Routers[link.From].Name)
		}
		site := f.Sites[link.From]
		f.Ports[index], ends[i] = name, lab.End{Node: site.Node, Name: name, Addrs: []string{LinkAddr(c, i).String() + "/30"}, MTU: t.MTU}
		site.interfaces += fmt.Sprintf("[[interface]]\nname = %q\ncapacity = \"%.0f\"\n", name, link.Capacity*scale)
		site.interfaces += f.ospfKeys(fmt.Sprintf(`network = "point-to-point", cost = %d, hello = "1s", dead = "6s", retransmit = "1s"`, link.Cost))
	}
	return lab.Connect(ends[0], ends[1])
}

// Config returns a site's configuration. settings are further top-level keys,
// such as `balance.scheme = "lb-ecr"`.
func (f *Fabric) Config(site int, settings string) string {
	cpus := cpupin.Allowed()
	if f.Network.IPv6 {
		settings = "ospf3.stub_router = { on_startup = \"0s\" }\n" + settings
	}
	if f.Network.Routers[site].NoIntermediate {
		settings = "balance.intermediate = false\n" + settings
	}
	return fmt.Sprintf("router_id = \"%s\"\ndataplane.cpus = [%d]\nospf.stub_router = { on_startup = \"0s\" }\n%s\n%s",
		f.Sites[site].ID, cpus[site%len(cpus)], settings, f.Sites[site].interfaces)
}

// Start runs a carom binary in the sites given, or in all.
func (f *Fabric) Start(ctx context.Context, binary, settings string, sites ...int) (err error) {
	if sites == nil {
		for i := range f.Sites {
			sites = append(sites, i)
		}
	}
	for batch := range slices.Chunk(sites, 8) {
		for _, i := range batch {
			if f.Sites[i].Router, err = f.Sites[i].Node.LaunchRouter(binary, f.Config(i, settings)); err != nil {
				return err
			}
		}
		for _, i := range batch {
			if err := f.Sites[i].Router.AwaitReady(ctx); err != nil {
				return fmt.Errorf("router %s: %w", f.Sites[i].Name, err)
			}
		}
	}
	return nil
}

// Converged returns nil if every running router has a route to every other's
// ID and, if it balances, the same weights for a topology of so many routers.
func (f *Fabric) Converged(ctx context.Context, routers int) error {
	digest := ""
	for _, s := range f.Sites {
		if s.Router == nil {
			continue
		}
		for _, other := range f.Sites {
			if err := s.routesTo(ctx, other); err != nil {
				return err
			}
		}
		status, err := api.Get[api.Balance](ctx, s.Router.API, "/balance")
		if err != nil && strings.Contains(err.Error(), "balancing is off") {
			continue
		}
		if err != nil || len(status.Areas) != 1 {
			return errors.Join(fmt.Errorf("router %s is in no area yet", s.Name), err)
		}
		if a := status.Areas[0]; a.State == "solving" || a.Routers != routers || digest != "" && a.Digest != digest {
			return fmt.Errorf("router %s is %s for %d routers, with digest %q against %q", s.Name, a.State, a.Routers, a.Digest, digest)
		}
		digest = status.Areas[0].Digest
	}
	return nil
}

func (s *Site) routesTo(ctx context.Context, other *Site) error {
	for _, addr := range []netip.Addr{other.ID, other.HostAddr6} {
		if other == s || other.Router == nil || !addr.IsValid() {
			continue
		}
		answer, err := api.Get[api.Lookup](ctx, s.Router.API, "/lookup?address="+addr.String())
		if err != nil || answer.Route == nil {
			return errors.Join(fmt.Errorf("router %s has no route to %s of %s", s.Name, addr, other.Name), err)
		}
	}
	return nil
}

// Await waits until every link that is not cut has a full adjacency and the fabric has stayed
// converged for longer than OSPF holds an LSA back.
func (f *Fabric) Await(ctx context.Context) error {
	const settled = 2500 * time.Millisecond
	cut, err := f.Cut()
	if err != nil {
		return err
	}
	apart := f.partitioned(cut)
	for good, deadline := time.Now(), time.Now().Add(3*time.Minute); ; time.Sleep(200 * time.Millisecond) {
		err := f.allAdjacent(ctx, "ospf", len(f.Ports)-len(cut))
		if err == nil && f.Network.IPv6 {
			err = f.allAdjacent(ctx, "ospf3", len(f.Ports)-len(cut))
		}
		if err == nil && !apart {
			err = f.Converged(ctx, len(f.Sites))
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case err != nil && time.Now().After(deadline):
			return fmt.Errorf("the fabric did not converge: %w", err)
		case err != nil:
			good = time.Now()
		case time.Since(good) > settled:
			return nil
		}
	}
}

func (f *Fabric) allAdjacent(ctx context.Context, protocol string, links int) error {
	full := 0
	for _, s := range f.Sites {
		neighbors, err := api.Get[[]ospfview.Neighbor](ctx, s.Router.API, "/"+protocol+"/neighbors")
		if err != nil {
			return err
		}
		full += len(slices.DeleteFunc(neighbors, func(n ospfview.Neighbor) bool { return n.State != "Full" }))
	}
	if full != links {
		return fmt.Errorf("%d of %d adjacencies of %s are full", full, links, protocol)
	}
	return nil
}
