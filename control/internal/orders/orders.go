// Package orders keeps what the operator has ordered at run time: disabled BGP
// neighbours, blackholes and a drain. Orders outlast reloads and restarts.
package orders

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"sync"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/tables/routefile"
	"carom/internal/text/textfile"
)

const (
	// maxOrders bounds the blackholes, and the disabled neighbours.
	maxOrders   = 16384
	maxFileSize = 4 << 20
)

// Orders are as they are stored. Their slices are never changed.
type Orders struct {
	Disabled   []string       `json:"disabled"`
	Blackholes []netip.Prefix `json:"blackholes"`
	Drained    bool           `json:"drained"`
}

// BGP carries orders out.
type BGP interface {
	// CanObey says why a command cannot be carried out, if it cannot.
	CanObey(command string) error
	// Neighbor returns the name of the neighbour that has a name or an address.
	Neighbor(name string) (string, error)
	Obey(Orders)
	// Enable also ends a holding down that is not from an order. Clear restarts a session.
	Enable(name string) error
	Clear(name string) error
	// AwaitAnnounced waits a moment for some neighbour to be sent a prefix, and reports whether one was.
	AwaitAnnounced(netip.Prefix) bool
}

// Needs is what orders are carried out by.
type Needs struct {
	BGP       BGP
	DrainOSPF func(bool)
	RIB       interface {
		Replace(rib.Source, rib.Changes) error
		Best(netip.Prefix) (rib.Best, bool)
	}
}

// Subsystem runs carom bgp, carom drain and carom undrain.
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	Needs
	path string

	mu     sync.Mutex
	orders Orders
}

// New returns the subsystem.
func New(env *subsystem.Env, needs Needs) *Subsystem {
	return &Subsystem{env: env, Needs: needs, path: env.Socket + ".orders"}
}

// Prepare carries out an earlier run's orders, before the protocols start.
func (s *Subsystem) Prepare(*config.Config) (subsystem.Change, error) {
	if s.env.Phase() != subsystem.Starting {
		return subsystem.Change{}, nil
	}
	var earlier Orders
	text, err := textfile.ReadFile(s.path, maxFileSize)
	if errors.Is(err, fs.ErrNotExist) {
		return subsystem.Change{}, nil
	} else if err == nil {
		err = json.Unmarshal(text, &earlier)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil {
		err = s.discard(earlier)
	}
	if err != nil {
		return subsystem.Change{Warnings: []string{fmt.Sprintf("the orders of an earlier run, in %s, are ignored: %v", s.path, err)}}, nil
	}
	s.announce(earlier)
	return subsystem.Change{}, nil
}

func (s *Subsystem) discard(orders Orders) error {
	routes, blackhole := map[netip.Prefix]*rib.Path{}, &rib.Path{Action: dataplane.Blackhole}
	for _, prefix := range orders.Blackholes {
		routes[prefix] = blackhole
	}
	return s.RIB.Replace(rib.Blackhole, maps.All(routes))
}

func (s *Subsystem) announce(orders Orders) {
	s.orders = orders
	s.BGP.Obey(orders)
	s.DrainOSPF(orders.Drained)
}

func (s *Subsystem) store(orders Orders) error {
	text, err := json.Marshal(orders)
	if err == nil {
		err = os.WriteFile(s.path+".new", text, 0o600)
	}
	if err == nil {
		err = os.Rename(s.path+".new", s.path)
	}
	return err
}

// change edits the orders, stores them and carries them out, or fails and changes nothing.
func (s *Subsystem) change(edit func(*Orders) error) (api.Result, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if phase := s.env.Phase(); phase != subsystem.Forwarding {
		return api.Result{}, fmt.Errorf("the router is %s", phase)
	}
	next := Orders{slices.Clone(s.orders.Disabled), slices.Clone(s.orders.Blackholes), s.orders.Drained}
	if err := edit(&next); err != nil {
		return api.Result{}, err
	} else if max(len(next.Disabled), len(next.Blackholes)) > maxOrders {
		return api.Result{}, fmt.Errorf("the limit is %d such orders", maxOrders)
	} else if err := s.discard(next); err != nil {
		return api.Result{}, err
	} else if err := s.store(next); err != nil {
		return api.Result{}, errors.Join(fmt.Errorf("store the order: %w", err), s.discard(s.orders))
	}
	s.announce(next)
	return api.Result{Changes: 1}, nil
}

// with returns a list that has an item, or one that lacks it.
func with[T comparable](list []T, item T, present bool) []T {
	if list = slices.DeleteFunc(list, func(other T) bool { return other == item }); present {
		return append(list, item)
	}
	return list
}

func (s *Subsystem) Serve(mux *mgmt.Mux) {
	for pattern, handle := range map[string]func(api.Order) (api.Result, error){
		"POST /bgp/clear": s.clear, "POST /bgp/disable": s.disable, "POST /bgp/enable": s.enable,
		"POST /bgp/blackhole": s.addBlackhole,
		"POST /drain":         func(api.Order) (api.Result, error) { return s.drain(true) },
		"POST /undrain":       func(api.Order) (api.Result, error) { return s.drain(false) },
	} {
		mgmt.HandleJSON(mux, pattern, handle)
	}
	mgmt.Handle(mux, "DELETE /bgp/blackhole", func(request *http.Request) (api.Result, error) {
		return s.deleteBlackhole(request.FormValue("prefix"))
	})
}

func (s *Subsystem) neighbor(command string, order api.Order) (string, error) {
	if err := s.BGP.CanObey(command); err != nil {
		return "", err
	}
	return s.BGP.Neighbor(order.Neighbor)
}

func (s *Subsystem) clear(order api.Order) (api.Result, error) {
	name, err := s.neighbor("carom bgp clear", order)
	if err == nil {
		err = s.BGP.Clear(name)
	}
	return api.Result{Changes: 1}, err
}

func (s *Subsystem) disable(order api.Order) (api.Result, error) {
	name, err := s.neighbor("carom bgp disable", order)
	if err != nil {
		return api.Result{}, err
	}
	return s.change(func(o *Orders) error {
		o.Disabled = with(o.Disabled, name, true)
		return nil
	})
}

// enable also lifts the order for a neighbour that is no longer configured.
func (s *Subsystem) enable(order api.Order) (api.Result, error) {
	name, unknown := s.neighbor("carom bgp enable", order)
	result, err := s.change(func(o *Orders) error {
		if unknown != nil && !slices.Contains(o.Disabled, order.Neighbor) {
			return unknown
		}
		o.Disabled = with(with(o.Disabled, name, false), order.Neighbor, false)
		return nil
	})
	if err == nil && unknown == nil {
		err = s.BGP.Enable(name)
	}
	return result, err
}

func parseBlackhole(text string) (netip.Prefix, error) {
	prefix, err := routefile.ParsePrefix(text)
	switch {
	case err != nil:
		return prefix, err
	case prefix != prefix.Masked():
		return prefix, fmt.Errorf("%s has host bits set: write %s, or the one address", prefix, prefix.Masked())
	case prefix.Bits() == 0:
		return prefix, fmt.Errorf("%s would discard everything: name the prefix that is attacked", prefix)
	}
	return prefix, nil
}

func (s *Subsystem) addBlackhole(order api.Order) (api.Result, error) {
	prefix, err := parseBlackhole(order.Prefix)
	if err != nil {
		return api.Result{}, err
	} else if err := s.BGP.CanObey("carom bgp blackhole"); err != nil {
		return api.Result{}, err
	}
	result, err := s.change(func(o *Orders) error {
		o.Blackholes = with(o.Blackholes, prefix, true)
		return nil
	})
	if err != nil {
		return result, err
	}
	if best, _ := s.RIB.Best(prefix); best.Source != rib.Blackhole {
		result.Warnings = append(result.Warnings, fmt.Sprintf("%s is not discarded here, because its %s route comes first", prefix, best.Source))
	}
	if !s.BGP.AwaitAnnounced(prefix) {
		result.Warnings = append(result.Warnings, fmt.Sprintf("no neighbour has been sent it yet: `carom show bgp route %s` says why", prefix))
	}
	return result, nil
}

func (s *Subsystem) deleteBlackhole(text string) (api.Result, error) {
	prefix, err := parseBlackhole(text)
	if err != nil {
		return api.Result{}, err
	}
	return s.change(func(o *Orders) error {
		if !slices.Contains(o.Blackholes, prefix) {
			return fmt.Errorf("%s is not blackholed: `carom status` lists what is", prefix)
		}
		o.Blackholes = with(o.Blackholes, prefix, false)
		return nil
	})
}

func (s *Subsystem) drain(on bool) (api.Result, error) {
	if on && s.env.Config().BGP != nil {
		if err := s.BGP.CanObey("carom drain"); err != nil {
			return api.Result{}, err
		}
	}
	return s.change(func(o *Orders) error {
		o.Drained = on
		return nil
	})
}

func (s *Subsystem) current() Orders {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.orders
}

// List describes each order, with the command that lifts it.
func (s *Subsystem) List() []string {
	list, orders := []string{}, s.current()
	if orders.Drained {
		list = append(list, "the router is drained: `carom undrain` takes traffic again")
	}
	for _, name := range orders.Disabled {
		list = append(list, fmt.Sprintf("BGP neighbour %s is disabled: `carom bgp enable %[1]s` lets it back", name))
	}
	for _, prefix := range orders.Blackholes {
		list = append(list, fmt.Sprintf("%s is blackholed: `carom bgp blackhole del %[1]s` ends that", prefix))
	}
	return list
}

func (s *Subsystem) Collect(m *subsystem.Metrics) {
	orders := s.current()
	m.Gauge("drained", "Whether `carom drain` is in force.", subsystem.Boolean(orders.Drained))
	m.Gauge("bgp_blackholes", "Prefixes that `carom bgp blackhole` discards.", float64(len(orders.Blackholes)))
}
