package speaker

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"carom/control/internal/ospf"
	"carom/internal/api/ospfview"
)

// Each method here is the ospf.Router method of the same name, under the lock.

// changeInterfaces is change for what may start or stop an interface.
func (s *Speaker) changeInterfaces(f func(now time.Time)) {
	s.change(func(now time.Time) {
		f(now)
		s.socketsAt = now
	})
}

// Reconfigure applies the differences, or on an error nothing. The router ID
// cannot change.
func (s *Speaker) Reconfigure(config ospf.Config) (err error) {
	s.changeInterfaces(func(now time.Time) {
		if err = s.router.Configure(now, config); err == nil {
			s.names = slices.Sorted(maps.Keys(config.Interfaces))
		}
	})
	return err
}

// SetLink records an interface's state, whether or not OSPF is configured on
// it. A Link with nothing but a name stands for one that is gone.
func (s *Speaker) SetLink(link ospf.Link) {
	s.changeInterfaces(func(now time.Time) { s.router.SetLink(now, link) })
}

// SetRouterIDLocal says whether the router ID is an address of this host.
func (s *Speaker) SetRouterIDLocal(local bool) {
	s.changeInterfaces(func(now time.Time) { s.router.SetRouterIDLocal(now, local) })
}

// SetOverride changes how an interface is advertised; the zero value undoes that.
func (s *Speaker) SetOverride(name string, o ospf.Override) {
	s.changeInterfaces(func(now time.Time) { s.router.SetOverride(now, name, o) })
}

// SetExternals replaces the candidates for redistribution.
func (s *Speaker) SetExternals(externals []ospf.External) {
	s.change(func(time.Time) { s.router.SetExternals(externals) })
}

// Originate announces or replaces an area-scope opaque LSA.
func (s *Speaker) Originate(area ospf.ID, opaqueType uint8, id uint32, data []byte) (err error) {
	s.change(func(time.Time) { err = s.router.Originate(area, opaqueType, id, data) })
	return err
}

// Withdraw flushes an opaque LSA of ours.
func (s *Speaker) Withdraw(area ospf.ID, opaqueType uint8, id uint32) {
	s.change(func(time.Time) { s.router.Withdraw(area, opaqueType, id) })
}

// Suspend makes Run end without withdrawing anything, once the neighbours know.
func (s *Speaker) Suspend(grace time.Duration) {
	s.change(func(now time.Time) { s.router.Suspend(now, grace) })
}

// Drain makes it a stub router, or ends that.
func (s *Speaker) Drain(on bool) { s.change(func(time.Time) { s.router.Drain(on) }) }

// HoldRestart keeps a graceful restart from ending, or lets it.
func (s *Speaker) HoldRestart(held bool) { s.change(func(time.Time) { s.router.HoldRestart(held) }) }

// Restart reports whether a graceful restart is under way, and whether one has brought every adjacency back.
func (s *Speaker) Restart() (restarting, whole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Restarting(), s.router.Restarted()
}

// PathFailed is ospf.Router.PathFailed.
func (s *Speaker) PathFailed(name string, addr netip.Addr, independent bool) {
	s.change(func(now time.Time) { s.router.PathFailed(now, name, addr, independent) })
}

// Adjacents lists the neighbours that hear us.
func (s *Speaker) Adjacents() []ospf.Adjacent {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Adjacents()
}

// Snapshot describes an area, if the router is attached to it.
func (s *Speaker) Snapshot(area ospf.ID) (ospf.Snapshot, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Snapshot(area)
}

// LinkData returns the name of an interface in our router-LSA.
func (s *Speaker) LinkData(name string) ospf.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.LinkData(name)
}

// IsStubRouter reports whether our links are advertised at the highest cost.
func (s *Speaker) IsStubRouter() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.IsStubRouter()
}

// HasOpaque reports whether any area holds an opaque LSA of a type.
func (s *Speaker) HasOpaque(opaqueType uint8) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.HasOpaque(opaqueType)
}

// Advertised reports whether no change of our router-LSAs is held back.
func (s *Speaker) Advertised() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Advertised()
}

// Stranded lists the NSSAs that our redistributed routes cannot leave.
func (s *Speaker) Stranded() []ospf.ID {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Stranded()
}

// Unusable returns, by name, why each interface whose link is up cannot have neighbours.
func (s *Speaker) Unusable() map[string]string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Unusable()
}

// Counters returns a copy of the counters.
func (s *Speaker) Counters() ospf.Counters {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.router.Counters()
	c.SendErrors = s.sendErrors
	return c
}

// Neighbors is "show ospf neighbors".
func (s *Speaker) Neighbors() []ospfview.Neighbor {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Neighbors(time.Now())
}

// Interfaces is "show ospf interfaces".
func (s *Speaker) Interfaces() []ospfview.Interface {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := s.router.Interfaces(time.Now())
	for at, i := range list {
		list[at].Problem = cmp.Or(s.socketErrors[i.Name], i.Problem)
	}
	return list
}

// Database is "show ospf database".
func (s *Speaker) Database() []ospfview.LSA {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Database(time.Now())
}

// Routes is "show ospf routes".
func (s *Speaker) Routes() []ospfview.Route {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.router.Routes()
}
