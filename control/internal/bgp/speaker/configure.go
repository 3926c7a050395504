package speaker

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/bgp/wire"
)

const maxNeighbors = 16384

func (c *Config) check() error {
	if c.AS != 0 && (!c.RouterID.Is4() || c.RouterID.IsUnspecified()) {
		return fmt.Errorf("the router ID must be an IPv4 address other than 0.0.0.0, and not %s", c.RouterID)
	} else if len(c.Neighbors) > maxNeighbors {
		return fmt.Errorf("there may be at most %d neighbours", maxNeighbors)
	}
	seen := map[string]bool{}
	for i := range c.Neighbors {
		n := &c.Neighbors[i]
		if n.Interface == "" && !isAddress(n.Address) {
			return errors.New("a neighbour needs an address or an interface")
		} else if seen[n.Name()] {
			return fmt.Errorf("neighbour %s is given twice", n.Name())
		} else if err := n.check(); err != nil {
			return fmt.Errorf("neighbour %s: %w", n.Name(), err)
		}
		seen[n.Name()] = true
	}
	for _, d := range c.Dynamic {
		if !d.Prefix.IsValid() {
			return fmt.Errorf("the dynamic neighbours of group %q need a prefix", d.Template.Group)
		} else if err := d.Template.check(); err != nil {
			return fmt.Errorf("group %q: %w", d.Template.Group, err)
		}
	}
	return nil
}

func (c *Session) check() error {
	switch {
	case c.Hold != 0 && (c.Hold < 3*time.Second || c.Hold > 0xffff*time.Second):
		return fmt.Errorf("the hold time must be 0, or from 3 to 65535 seconds, and not %v", c.Hold.Seconds())
	case len(c.Password) > unix.TCP_MD5SIG_MAXKEYLEN:
		return fmt.Errorf("a password may have at most %d bytes", unix.TCP_MD5SIG_MAXKEYLEN)
	case c.ClusterID.IsValid() && !c.ClusterID.Is4():
		return fmt.Errorf("the cluster ID %s is not an IPv4 address", c.ClusterID)
	}
	return nil
}

// sameIdentity reports whether sessions can last from one to the other.
func (g *Global) sameIdentity(other *Global) bool {
	return g.AS == other.AS && g.RouterID == other.RouterID && g.Confederation == other.Confederation && slices.Equal(g.Members, other.Members)
}

// plan returns the settings that each neighbour is to have. Those that it lacks are to go.
func (s *Speaker) plan(c *Config) (wanted map[string]Neighbor, changes Changes) {
	wanted = map[string]Neighbor{}
	if c.AS != 0 {
		for _, n := range c.Neighbors {
			wanted[n.Name()] = n
			if s.neighbors[n.Name()] == nil {
				changes.Added = append(changes.Added, n.Name())
			}
		}
	}
	for _, n := range s.sortedNeighbors() {
		config, stays := wanted[n.name]
		if !stays && n.dynamic && c.AS != 0 {
			if config, stays = c.dynamicFor(n.address); stays {
				wanted[n.name] = config
			}
		}
		if !stays {
			changes.Removed = append(changes.Removed, n.name)
		} else if config.Session != n.config.Session || !c.sameIdentity(&s.config.Global) {
			changes.Restarted = append(changes.Restarted, n.name)
		}
	}
	return wanted, changes
}

// Preview says what Configure would do.
func (s *Speaker) Preview(c Config) (Changes, error) {
	if err := c.check(); err != nil {
		return Changes{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	_, changes := s.plan(&c)
	return changes, nil
}

// Configure makes the speaker as a start with this configuration would, or fails and changes nothing.
// The tables follow in the background, and each neighbour is sent only the differences.
func (s *Speaker) Configure(c Config) (Changes, error) {
	if err := c.check(); err != nil {
		return Changes{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return Changes{}, errClosed
	} else if err := s.setListeners(&c); err != nil {
		return Changes{}, err
	}
	wanted, changes := s.plan(&c)
	for _, name := range changes.Removed {
		s.removeNeighbor(s.neighbors[name], &wire.Notification{Cause: wire.Deconfigured})
	}
	for _, name := range changes.Restarted {
		s.restart(s.neighbors[name], &wire.Notification{Cause: wire.Reconfigured})
	}
	old, oldClusters := s.config, s.clusters
	s.config, s.clusters = c, c.clusters()
	for i := range c.Neighbors {
		if n := s.neighbors[c.Neighbors[i].Name()]; n != nil && n.dynamic {
			n.dynamic = false
			s.dynamic--
		}
	}
	for name, n := range s.neighbors {
		s.update(n, wanted[name], !slices.Equal(oldClusters, s.clusters))
	}
	for _, name := range changes.Added {
		// It takes the place of an unnumbered neighbour that was found there.
		if other := s.byAddress[wanted[name].Address]; other != nil {
			s.disconnect(other, &wire.Notification{Cause: wire.Reconfigured})
			other.address = netip.Addr{}
		}
		n := s.addNeighbor(wanted[name], false)
		s.tellState(n)
		s.call(n)
	}
	for _, from := range s.locals {
		if old.Local != c.Local {
			s.judgeAgain(from)
		}
	}
	if old.Selection != c.Selection {
		for _, t := range s.tables {
			s.decideAll(t)
		}
	}
	s.resumeOutput()
	return changes, nil
}

func (c *Config) clusters() (ids []uint32) {
	add := func(n *Neighbor) {
		if n.Client && c.AS != 0 {
			ids = append(ids, number(cmp.Or(n.ClusterID, c.RouterID)))
		}
	}
	for i := range c.Neighbors {
		add(&c.Neighbors[i])
	}
	for i := range c.Dynamic {
		add(&c.Dynamic[i].Template)
	}
	slices.Sort(ids)
	return slices.Compact(ids)
}

// update gives a neighbour the settings that need no restart.
func (s *Speaker) update(n *neighbor, config Neighbor, clustersChanged bool) {
	old := n.config
	n.config = config
	if config.Disabled && !old.Disabled {
		s.setAdmin(n, Disabled, &wire.Notification{Cause: wire.Shutdown})
	} else if old.Disabled && !config.Disabled || old.Limits != config.Limits && n.admin == OverLimit {
		s.setAdmin(n, Up, nil)
	}
	for f := range wire.Families {
		if c := n.established; c != nil && c.sources[f] != nil && old.Limits[f] != config.Limits[f] {
			c.warned[f] = false
			s.enforceLimit(c, f)
		}
	}
	for from := range n.sources() {
		if old.Import != config.Import || clustersChanged && from.kind == Internal {
			s.judgeAgain(from)
		}
	}
	for _, o := range n.outputs() {
		if old.Export != config.Export {
			o.policyChanged(old.Export)
		}
		if f := o.table.family; !f.IsFlow() && old.SendDefault[f] != config.SendDefault[f] {
			o.mark(defaultDest)
		}
	}
}

// passwords returns the keys that the listeners need under a configuration.
func (s *Speaker) passwords(c *Config) map[netip.Prefix]string {
	keys := map[netip.Prefix]string{}
	for _, d := range c.Dynamic {
		if d.Template.Password != "" {
			keys[d.Prefix.Masked()] = d.Template.Password
		}
	}
	for i := range c.Neighbors {
		config := &c.Neighbors[i]
		addr := config.Address
		if n := s.neighbors[config.Name()]; n != nil {
			addr = n.address
		}
		if config.Password != "" && addr.IsValid() {
			keys[hostPrefix(addr)] = config.Password
		}
	}
	return keys
}

// setListeners opens, keys and closes the listeners, or fails and leaves them as they were.
func (s *Speaker) setListeners(c *Config) (err error) {
	var wanted []netip.AddrPort
	addrs := c.Listen
	if len(addrs) == 0 {
		addrs = []netip.Addr{netip.IPv4Unspecified(), netip.IPv6Unspecified()}
	}
	for _, addr := range addrs {
		if c.AS != 0 && c.Port != 0 {
			wanted = append(wanted, netip.AddrPortFrom(addr, c.Port))
		}
	}
	passwords, opened := s.passwords(c), map[netip.AddrPort]*listener{}
	for _, at := range wanted {
		if l := cmp.Or(s.listeners[at], opened[at]); l != nil {
			err = l.setPasswords(passwords)
		} else if l, err = listen(at, passwords); err == nil {
			opened[at] = l
		} else if errors.Is(err, syscall.EAFNOSUPPORT) && at.Addr() == netip.IPv6Unspecified() {
			err = nil // this kernel has no IPv6
		}
		if err != nil {
			for _, l := range opened {
				_ = l.Close() // nothing was written to it
			}
			return errors.Join(err, s.keyListeners())
		}
	}
	for at, l := range s.listeners {
		if !slices.Contains(wanted, at) {
			_ = l.Close()
			delete(s.listeners, at)
		}
	}
	maps.Copy(s.listeners, opened)
	for _, l := range opened {
		s.tasks.Go(func() { s.accept(l) })
	}
	return nil
}

// keyListeners gives the listeners the passwords of the present configuration.
func (s *Speaker) keyListeners() (err error) {
	passwords := s.passwords(&s.config)
	for _, l := range s.listeners {
		err = errors.Join(err, l.setPasswords(passwords))
	}
	return err
}

// Global returns the settings that no one neighbour owns.
func (s *Speaker) Global() Global {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.config.Global
}
