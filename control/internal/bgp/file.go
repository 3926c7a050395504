package bgp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/config"
	"github.com/osrg/gobgp/v3/pkg/config/oc"
	"github.com/osrg/gobgp/v3/pkg/server"
	"github.com/pelletier/go-toml/v2"
	"golang.org/x/sys/unix"

	"carom/internal/text/textfile"
)

const (
	maxFileSize = 16 << 20
	maxNesting  = 64
)

// File is a GoBGP configuration that GoBGP accepts.
type File struct {
	path string
	text []byte
	set  *oc.BgpConfigSet
}

// ReadFile reads and validates a file. It needs no privileges and opens no socket.
func ReadFile(path string) (*File, error) {
	text, err := textfile.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	format := "toml"
	if ext := strings.ToLower(filepath.Ext(path)); ext == ".yaml" || ext == ".yml" || ext == ".json" {
		format = ext[1:]
	}
	if nesting(text) > maxNesting {
		return nil, fmt.Errorf("%s: brackets are nested deeper than the limit of %d", path, maxNesting)
	}
	// GoBGP's reader does not say where a syntax error is.
	if format == "toml" {
		if syntax, ok := errors.AsType[*toml.DecodeError](toml.Unmarshal(text, &struct{}{})); ok {
			line, _ := syntax.Position()
			return nil, fmt.Errorf("%s:%d: %w", path, line, syntax)
		}
	}
	f := &File{path: path, text: text}
	if f.set, err = parse(text, format); err == nil {
		err = rehearse(*f.set)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %s", path, strings.Join(strings.Fields(err.Error()), " "))
	}
	return f, nil
}

func nesting(text []byte) (deepest int) {
	depth := 0
	for _, c := range text {
		switch c {
		case '[', '{':
			depth++
			deepest = max(deepest, depth)
		case ']', '}':
			depth = max(depth-1, 0)
		}
	}
	return deepest
}

// parse goes through a file in memory, because GoBGP reads only from a path.
func parse(text []byte, format string) (set *oc.BgpConfigSet, err error) {
	fd, err := unix.MemfdCreate("gobgp", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "gobgp")
	defer file.Close()
	if _, err := file.Write(text); err != nil {
		return nil, err
	}
	failed := new(logger).guard(func() { set, err = config.ReadConfigFile(fmt.Sprint("/proc/self/fd/", fd), format) })
	return set, errors.Join(failed, err)
}

// checkNames finds what GoBGP would pass over in silence, such as a misspelt
// policy, which would leave a peer unfiltered.
func checkNames(set *oc.BgpConfigSet) error {
	if set.Global.Config.As == 0 {
		return errors.New("[global.config] needs as and router-id")
	}
	applied := []oc.ApplyPolicyConfig{set.Global.ApplyPolicy.Config}
	for _, n := range set.Neighbors {
		applied = append(applied, n.ApplyPolicy.Config)
	}
	for _, g := range set.PeerGroups {
		applied = append(applied, g.ApplyPolicy.Config)
	}
	for _, a := range applied {
		for _, name := range slices.Concat(a.ImportPolicyList, a.ExportPolicyList) {
			if !slices.ContainsFunc(set.PolicyDefinitions, func(p oc.PolicyDefinition) bool { return p.Name == name }) {
				return fmt.Errorf("policy %q is applied but is not among the policy-definitions", name)
			}
		}
		for _, verdict := range []oc.DefaultPolicyType{a.DefaultImportPolicy, a.DefaultExportPolicy} {
			if verdict != "" && verdict.Validate() != nil {
				return fmt.Errorf("default policy %q: use accept-route or reject-route", verdict)
			}
		}
	}
	for _, d := range set.DynamicNeighbors {
		if !slices.ContainsFunc(set.PeerGroups, func(g oc.PeerGroup) bool { return g.Config.PeerGroupName == d.Config.PeerGroup }) {
			return fmt.Errorf("dynamic neighbours %s: there is no peer group %q", d.Config.Prefix, d.Config.PeerGroup)
		}
	}
	return nil
}

// running is the global configuration of this process's speaker. GoBGP keeps
// its selection options in package variables, which a rehearsal must not change.
var running atomic.Pointer[oc.Global]

// rehearse gives a configuration to a speaker that neither listens nor connects.
func rehearse(set oc.BgpConfigSet) error {
	if err := checkNames(&set); err != nil {
		return err
	}
	if global := running.Load(); global != nil {
		set.Global.RouteSelectionOptions, set.Global.UseMultiplePaths = global.RouteSelectionOptions, global.UseMultiplePaths
	}
	set.Global.Config.Port = -1
	set.Zebra, set.RpkiServers, set.BmpServers, set.MrtDump = oc.Zebra{}, nil, nil, nil
	set.Neighbors, set.PeerGroups = slices.Clone(set.Neighbors), slices.Clone(set.PeerGroups)
	for i := range set.Neighbors {
		set.Neighbors[i].Config.AdminDown, set.Neighbors[i].Transport.Config.PassiveMode = true, true
	}
	for i := range set.PeerGroups {
		set.PeerGroups[i].Transport.Config.PassiveMode = true
	}
	log, end := &logger{Logger: slog.New(slog.DiscardHandler)}, &ender{}
	s := server.NewBgpServer(server.LoggerOption(log), server.TimingHookOption(end))
	go s.Serve()
	defer end.stop(s)
	ctx := context.Background()
	if err := log.guard(func() { _, _ = config.InitialConfig(ctx, s, &set, false) }); err != nil {
		return err
	}
	policies := 0
	if err := s.ListPolicy(ctx, &gobgp.ListPolicyRequest{}, func(*gobgp.Policy) { policies++ }); err != nil || policies == len(set.PolicyDefinitions) {
		return err
	}
	return errors.New("GoBGP refuses the policy-definitions: check their names, and the defined-sets that they refer to")
}

// ender ends a server's goroutine, for which GoBGP has no call, from the hook
// that the goroutine runs after each request.
type ender struct{ due atomic.Bool }

func (e *ender) Observe(server.FSMOperation, time.Duration, time.Duration) {
	if e.due.Load() {
		runtime.Goexit()
	}
}

func (e *ender) stop(s *server.BgpServer) {
	s.Stop()
	e.due.Store(true)
	// The hook of the request before may end it first, and leave this one unanswered.
	go func() { _, _ = s.GetBgp(context.Background(), &gobgp.GetBgpRequest{}) }()
}
