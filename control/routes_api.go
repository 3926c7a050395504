package control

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
	"carom/control/internal/rib"
	"carom/internal/api"
	"carom/internal/tables/routefile"
)

// maxUploads bounds the route files that are read from clients at once.
const maxUploads = 4

func (s *routes) serve(mux *apiMux) {
	mux.stream("GET /routes", s.list)
	handle(mux, "GET /lookup", func(request *http.Request) (api.Lookup, error) {
		addr, err := netip.ParseAddr(request.FormValue("address"))
		if err != nil {
			return api.Lookup{}, fmt.Errorf("%q is not an address", request.FormValue("address"))
		}
		return s.router.rib.Explain(addr.WithZone("")), nil
	})
	handleJSON(mux, "POST /routes", s.add)
	handle(mux, "DELETE /routes", s.delete)
	handle(mux, "POST /routes/load", s.load)
}

func (s *routes) list(request *http.Request, out *stream) error {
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
	for route := range s.router.rib.Routes() {
		outside := within.IsValid() && (!within.Contains(route.Prefix.Addr()) || route.Prefix.Bits() < within.Bits())
		if !outside && (source == "" || source == route.Source) && !send(out, route) {
			break
		}
	}
	return nil
}

func (s *routes) add(route api.NewRoute) (result api.Result, err error) {
	prefix, target, _, err := config.ParseRoute(route)
	if err != nil {
		return result, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.router.rib.Apply(rib.Runtime, rib.One(prefix, pathOf(&target, route.Distance))); err != nil {
		return result, err
	}
	if prefix != prefix.Masked() {
		result.Warnings = append(result.Warnings, maskWarning(prefix))
	}
	if best, ok := s.router.rib.Best(prefix.Masked()); !ok {
		result.Warnings = append(result.Warnings, "no next hop is reachable yet, so the route is not in use; `carom route get` says why")
	} else if best.Source != rib.Runtime {
		result.Warnings = append(result.Warnings, fmt.Sprintf("the %s route to %s is still the one in use", best.Source, prefix.Masked()))
	}
	result.Changes = 1
	return result, nil
}

// delete removes a prefix from every source that users control.
func (s *routes) delete(request *http.Request) (result api.Result, err error) {
	prefix, err := routefile.ParsePrefix(request.FormValue("prefix"))
	if err != nil {
		return result, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, source := range []rib.Source{rib.File, rib.Static, rib.Runtime} {
		if s.router.rib.Has(source, prefix.Masked()) {
			if err := s.router.rib.Apply(source, rib.One(prefix, nil)); err != nil {
				return result, err
			}
			result.Changes++
		}
	}
	if result.Changes == 0 {
		return result, fmt.Errorf("there is no added, static or file route to %s", prefix.Masked())
	}
	return result, nil
}

// load takes a route file as the body, so the router needs no access to it.
func (s *routes) load(request *http.Request) (result api.Result, err error) {
	select {
	case s.uploads <- struct{}{}:
		defer func() { <-s.uploads }()
	default:
		return result, fmt.Errorf("the limit is %d loads at once", maxUploads)
	}
	if s.router.phase.Load() != forwarding {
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
	if err := s.router.rib.Apply(rib.File, routeFiles{file}.changes()); err != nil {
		return api.Result{}, fmt.Errorf("nothing changed: %w", err)
	}
	if n := s.router.rib.Status().Unresolved; n > 0 {
		result.Warnings = append(result.Warnings, fmt.Sprintf("%d prefixes have no reachable next hop; `carom route get` says why", n))
	}
	if result.Changes > 100_000 {
		go debug.FreeOSMemory()
	}
	return result, nil
}
