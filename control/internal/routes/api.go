package routes

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"runtime/debug"
	"slices"
	"strings"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/rib"
	"carom/control/internal/subsystem"
	"carom/internal/api"
	"carom/internal/tables/routefile"
)

// maxUploads bounds the route files that are read from clients at once.
const maxUploads = 4

func (s *Subsystem) Serve(mux *mgmt.Mux) {
	mux.Stream("GET /routes", s.list)
	mgmt.Handle(mux, "GET /lookup", func(request *http.Request) (api.Lookup, error) {
		addr, err := netip.ParseAddr(request.FormValue("address"))
		if err != nil {
			return api.Lookup{}, fmt.Errorf("%q is not an address", request.FormValue("address"))
		}
		return s.rib.Explain(addr.WithZone("")), nil
	})
	mgmt.HandleJSON(mux, "POST /routes", s.add)
	mgmt.Handle(mux, "DELETE /routes", s.delete)
	mgmt.Handle(mux, "POST /routes/load", s.load)
}

func (s *Subsystem) list(request *http.Request, out *mgmt.Stream) error {
	source, within := request.FormValue("source"), netip.Prefix{}
	if source != "" && !slices.Contains(rib.SourceNames(), source) {
		return fmt.Errorf("unknown source %q: use one of %s", source, strings.Join(rib.SourceNames(), ", "))
	}
	if text := request.FormValue("within"); text != "" {
		var err error
		if within, err = routefile.ParsePrefix(text); err != nil {
			return err
		}
	}
	for route := range s.rib.Routes() {
		outside := within.IsValid() && (!within.Contains(route.Prefix.Addr()) || route.Prefix.Bits() < within.Bits())
		if !outside && (source == "" || source == route.Source) && !mgmt.Send(out, route) {
			break
		}
	}
	return nil
}

func (s *Subsystem) add(route api.NewRoute) (result api.Result, err error) {
	prefix, target, _, err := config.ParseRoute(route)
	if err != nil {
		return result, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.rib.Apply(rib.Runtime, rib.One(prefix, pathOf(&target, route.Distance))); err != nil {
		return result, err
	}
	if prefix != prefix.Masked() {
		result.Warnings = append(result.Warnings, maskWarning(prefix))
	}
	if best, ok := s.rib.Best(prefix.Masked()); !ok {
		result.Warnings = append(result.Warnings, "no next hop is reachable yet, so the route is not in use; `carom route get` says why")
	} else if best.Source != rib.Runtime {
		result.Warnings = append(result.Warnings, fmt.Sprintf("the %s route to %s is still the one in use", best.Source, prefix.Masked()))
	}
	result.Changes = 1
	return result, nil
}

// delete removes a prefix from every source that users control.
func (s *Subsystem) delete(request *http.Request) (result api.Result, err error) {
	prefix, err := routefile.ParsePrefix(request.FormValue("prefix"))
	if err != nil {
		return result, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, source := range []rib.Source{rib.File, rib.Static, rib.Runtime} {
		if s.rib.Has(source, prefix.Masked()) {
			if err := s.rib.Apply(source, rib.One(prefix, nil)); err != nil {
				return result, err
			}
			result.Changes++
			s.edited = s.edited || source == rib.File
		}
	}
	if result.Changes == 0 {
		return result, fmt.Errorf("there is no added, static or file route to %s", prefix.Masked())
	}
	return result, nil
}

// load takes a route file as the body, so the router needs no access to it.
func (s *Subsystem) load(request *http.Request) (result api.Result, err error) {
	select {
	case s.uploads <- struct{}{}:
		defer func() { <-s.uploads }()
	default:
		return result, fmt.Errorf("the limit is %d loads at once", maxUploads)
	}
	if s.env.Phase() != subsystem.Forwarding {
		return result, errors.New("the router is not ready; `carom status` tells when it is")
	}
	query := request.URL.Query()
	opts, err := config.RouteFile{Via: query["via"], Peer: query.Get("peer")}.Options()
	if err != nil {
		return result, err
	}
	file, err := routefile.Read(request.Body, cmp.Or(query.Get("name"), "request"), opts)
	if err != nil {
		return result, err
	}
	result = api.Result{Changes: file.Len(), Warnings: file.Warnings}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.rib.Apply(rib.File, routeFiles{file}.changes()); err != nil {
		return api.Result{}, fmt.Errorf("nothing changed: %w", err)
	}
	s.edited = true
	if n := s.rib.Status().Unresolved; n > 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("%d prefixes have no reachable next hop; `carom route get` says why", n))
	}
	if result.Changes > 100_000 {
		go debug.FreeOSMemory()
	}
	return result, nil
}
