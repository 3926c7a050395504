package control

import (
	"cmp"
	"maps"
	"net"
	"net/http"
	"slices"
	"time"

	"carom/dataplane"
	"carom/internal/api"
)

// neighbors gives the dataplane the kernel's MAC addresses, and has the kernel
// resolve and refresh those that are in use. Gateways are kept resolved whether
// or not traffic flows.
type neighbors struct {
	baseSubsystem
	router          *router
	requests        chan dataplane.NextHop
	gatewaysChanged chan struct{}
}

func newNeighbors(r *router) *neighbors {
	return &neighbors{router: r, requests: make(chan dataplane.NextHop, 1024), gatewaysChanged: make(chan struct{}, 1)}
}

// request is called by workers.
func (n *neighbors) request(next dataplane.NextHop) {
	select {
	case n.requests <- next:
	default:
	}
}

func (n *neighbors) start() {
	r := n.router
	r.every(0, r.watcher.NeighborsChanged, func() {
		macs := map[dataplane.NextHop]dataplane.MAC{}
		for key, neighbor := range r.watcher.Neighbors() {
			if neighbor.Resolved() {
				macs[key] = neighbor.MAC
			}
		}
		r.publish(func(s *dataplane.State) { s.Neighbors = macs })
	})
	r.tasks.Go(func() {
		var known map[dataplane.NextHop]bool
		for tick := time.Tick(time.Second); ; {
			select {
			case <-r.ctx.Done():
				return
			case next := <-n.requests:
				n.use(next)
			case <-n.gatewaysChanged:
				gateways := n.gateways()
				for next := range gateways {
					if !known[next] {
						n.use(next)
					}
				}
				known = gateways
			case <-tick:
				for _, next := range slices.AppendSeq(r.plane.UsedNeighbors(), maps.Keys(n.gateways())) {
					n.use(next)
				}
			}
		}
	})
}

func (n *neighbors) use(next dataplane.NextHop) {
	if err := n.router.watcher.Use(next); err != nil {
		n.router.log.Debug("cannot resolve a neighbour", "address", next.Addr, "ifindex", next.Ifindex, "error", err)
	}
}

// gateways returns the next hops of all routes, on ports that have a link layer.
func (n *neighbors) gateways() map[dataplane.NextHop]bool {
	n.router.stateMu.Lock()
	state := n.router.state
	n.router.stateMu.Unlock()
	resolves, gateways := map[int]bool{}, map[dataplane.NextHop]bool{}
	for _, port := range state.Ports {
		resolves[port.Index] = port.Up && !port.NoLinkLayer
	}
	for _, group := range state.Groups {
		for _, next := range group.NextHops {
			if next.Addr.IsValid() && resolves[next.Ifindex] {
				gateways[next] = true
			}
		}
	}
	return gateways
}

func (n *neighbors) serve(mux *apiMux) {
	handle(mux, "GET /neighbors", func(*http.Request) ([]api.Neighbor, error) {
		names, gateways, list := map[int]string{}, n.gateways(), []api.Neighbor{}
		for _, port := range n.router.config().Interfaces {
			names[n.router.host().Link(port.Name).Index] = port.Name
		}
		for key, neighbor := range n.router.watcher.Neighbors() {
			if name := names[key.Ifindex]; name != "" {
				item := api.Neighbor{Address: key.Addr, Interface: name, State: neighbor.State(), Gateway: gateways[key]}
				if neighbor.Resolved() {
					item.MAC = net.HardwareAddr(neighbor.MAC[:]).String()
				}
				list = append(list, item)
			}
		}
		slices.SortFunc(list, func(a, b api.Neighbor) int {
			return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.Address.Compare(b.Address))
		})
		return list, nil
	})
}
