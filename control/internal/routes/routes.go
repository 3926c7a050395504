// Package routes holds the routes that users give: static, from files and at run time.
package routes

import (
	"context"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"sync"

	"carom/control/internal/config"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/tables/routefile"
)

// Subsystem runs [[route]], [[route_file]] and the commands on routes.
type Subsystem struct {
	subsystem.Base
	env      *subsystem.Env
	rib      *rib.RIB
	progress func(done, total int64)
	uploads  chan struct{} // a token for each file being read from a client

	mu     sync.Mutex // serialises changes to the three sources
	static map[netip.Prefix]*rib.Path
	// loaded identifies the configured files as they were last loaded.
	loaded string
	// edited means that a command has changed the file routes since.
	edited bool
}

// New returns the subsystem. progress, if not nil, is told how far the first
// loading of route files has come.
func New(env *subsystem.Env, table *rib.RIB, progress func(done, total int64)) *Subsystem {
	return &Subsystem{env: env, rib: table, progress: progress, uploads: make(chan struct{}, maxUploads)}
}

// Check reads the routes that a configuration gives.
func Check(c *config.Config) (warnings []string, err error) {
	_, warnings = staticRoutes(c)
	files, err := readRouteFiles(context.Background(), c, nil)
	return append(warnings, files.warnings()...), err
}

// Foresee names the commands on routes that a reload undoes.
func (s *Subsystem) Foresee(c *config.Config, to *api.Reload) error {
	static, _ := staticRoutes(c)
	s.mu.Lock()
	defer s.mu.Unlock()
	var deleted []netip.Prefix
	for prefix := range s.static {
		if static[prefix] != nil && !s.rib.Has(rib.Static, prefix) {
			deleted = append(deleted, prefix)
		}
	}
	if len(deleted) > 0 {
		first := slices.MinFunc(deleted, netip.Prefix.Compare)
		to.Undone = append(to.Undone, fmt.Sprintf("`carom route del` of static routes (%d), such as %s", len(deleted), first))
	}
	if identify(c.RouteFiles) != s.loaded {
		to.Changed = append(to.Changed, "the routes of route_file")
		if s.edited {
			to.Undone = append(to.Undone, "`carom route load` and `carom route del` of file routes")
		}
	}
	return nil
}

// Rehearse stands in for Prepare, which installs the routes.
func (s *Subsystem) Rehearse(c *config.Config) ([]string, error) {
	if identify(c.RouteFiles) == s.loaded {
		_, warnings := staticRoutes(c)
		return warnings, nil
	}
	return Check(c)
}

func (s *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	static, warnings := staticRoutes(c)
	identity := identify(c.RouteFiles)
	var files routeFiles
	if identity != s.loaded {
		var progress func(done, total int64)
		if s.env.Phase() == subsystem.Starting {
			progress = s.progress
		}
		var err error
		if files, err = readRouteFiles(s.env.Interrupted, c, progress); err != nil {
			return subsystem.Change{}, err
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.rib.Replace(rib.Static, maps.All(static)); err != nil {
		return subsystem.Change{}, c.Errorf("route", "%w", err)
	}
	if identity != s.loaded {
		if err := s.rib.Replace(rib.File, files.changes()); err != nil {
			_ = s.rib.Replace(rib.Static, maps.All(s.static)) // it had room a moment ago
			return subsystem.Change{}, c.Errorf("route_file", "%w", err)
		}
	}
	s.static, s.loaded, s.edited = static, identity, s.edited && identity == s.loaded
	return subsystem.Change{Warnings: append(warnings, files.warnings()...)}, nil
}

func staticRoutes(c *config.Config) (static map[netip.Prefix]*rib.Path, warnings []string) {
	static = map[netip.Prefix]*rib.Path{}
	for i, route := range c.Routes {
		prefix, target, _, _ := config.ParseRoute(route) // Load has checked it
		static[prefix.Masked()] = pathOf(&target, route.Distance)
		static[prefix.Masked()].Monitored = route.BFD
		if prefix != prefix.Masked() {
			warnings = append(warnings, c.Errorf(fmt.Sprintf("route[%d].prefix", i), "%s", maskWarning(prefix)).Error())
		}
	}
	return static, warnings
}

func maskWarning(prefix netip.Prefix) string {
	return fmt.Sprintf("%s has host bits set, and is taken as %s", prefix, prefix.Masked())
}

var actions = map[routefile.Kind]dataplane.Action{
	routefile.Unicast: dataplane.Forward, routefile.Blackhole: dataplane.Blackhole,
	routefile.Unreachable: dataplane.Unreachable, routefile.Prohibit: dataplane.Prohibit, routefile.Throw: dataplane.Throw,
}

func pathOf(t *routefile.Target, distance int) *rib.Path {
	p := &rib.Path{Action: actions[t.Kind], Distance: uint8(distance)}
	for _, n := range t.NextHops {
		p.NextHops = append(p.NextHops, rib.NextHop{Addr: n.Addr, Interface: n.Interface, Weight: n.Weight})
	}
	return p
}

// identify returns a text that changes when the files or their settings do.
func identify(files []config.RouteFile) (identity string) {
	for _, f := range files {
		identity += fmt.Sprintf("%q", f)
		if info, err := os.Stat(f.Path); err == nil {
			identity += fmt.Sprint(info.Size(), info.ModTime().UnixNano())
		}
	}
	return identity
}

type routeFiles []*routefile.Routes

func readRouteFiles(ctx context.Context, c *config.Config, progress func(done, total int64)) (files routeFiles, err error) {
	for _, f := range c.RouteFiles {
		opts, _ := f.Options() // Load has checked them
		opts.Progress = progress
		routes, err := routefile.LoadContext(ctx, f.Path, opts)
		if ctx.Err() != nil {
			err = ctx.Err()
		}
		if err != nil {
			return nil, err
		}
		files = append(files, routes)
	}
	return files, nil
}

func (files routeFiles) warnings() (all []string) {
	for _, f := range files {
		all = append(all, f.Warnings...)
	}
	return all
}

func (files routeFiles) changes() rib.Changes {
	paths := map[*routefile.Target]*rib.Path{nil: nil}
	return func(yield func(netip.Prefix, *rib.Path) bool) {
		for _, f := range files {
			for prefix, target := range f.All() {
				p, known := paths[target]
				if !known {
					p = pathOf(target, 0)
					paths[target] = p
				}
				if !yield(prefix, p) {
					return
				}
			}
		}
	}
}
