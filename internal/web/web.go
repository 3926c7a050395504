// Package web serves the read-only page: its files, and a few of the questions that the management API answers.
//
// The server is a client of the router's socket. It never passes a request on. It makes its own, always a GET,
// from the table in questions.go, so nothing that a browser sends can reach another route.
package web

import (
	"embed"
	"encoding/json"
	"io/fs"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/netutil"

	"carom/internal/api"
)

// The limits that keep browsers from harming the router.
const (
	maxConnections = 128
	maxHeaderBytes = 16 << 10
	readTimeout    = 5 * time.Second
	writeTimeout   = 30 * time.Second
	idleTimeout    = 30 * time.Second
)

// contentPolicy lets the page load nothing from elsewhere, and makes the browser refuse to turn a string into markup.
const contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"

//go:embed page
var files embed.FS

// Router is one that the page can show.
type Router struct {
	Name string `json:"name"`
	// ID, if it is set, puts the name on the map of a fabric.
	ID  netip.Addr `json:"id,omitzero"`
	API api.Client `json:"-"`
}

// Site is what a server shows.
type Site struct {
	// Routers has at least one. The page opens with the first.
	Routers []Router
	// Hosts, unless it is nil, returns the names that the server answers to, beside localhost and addresses.
	Hosts func() []string
}

// Serve shows a site until stop is called, which closes the listener.
func Serve(listener net.Listener, site Site) (stop func()) {
	server := &http.Server{
		Handler: site.handler(), MaxHeaderBytes: maxHeaderBytes,
		ReadTimeout: readTimeout, WriteTimeout: writeTimeout, IdleTimeout: idleTimeout,
	}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(netutil.LimitListener(listener, maxConnections)) })
	return func() {
		_ = server.Close()
		serving.Wait()
	}
}

func (s Site) handler() http.Handler {
	mux := http.NewServeMux()
	page, _ := fs.Sub(files, "page") // the name is valid
	mux.Handle("GET /", http.FileServerFS(page))
	mux.HandleFunc("GET /routers", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(s.Routers)
	})
	mux.Handle("GET /v1/", newAsker(s.Routers))
	return http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		w.Header().Set("Content-Security-Policy", contentPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
		w.Header().Set("Cache-Control", "no-cache")
		if !s.answersTo(request.Host) {
			const cure = "this page does not answer to that name: use the router's address, or add the name to web.hosts"
			http.Error(w, cure, http.StatusForbidden)
			return
		}
		mux.ServeHTTP(w, request)
	})
}

// answersTo checks a Host header. A foreign site can point its own name at the router's address, and then
// read the page through a visitor's browser. It cannot do so with an address or with localhost.
func (s Site) answersTo(header string) bool {
	host, _, err := net.SplitHostPort(header)
	if err != nil {
		host = strings.Trim(header, "[]")
	}
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	isHost := func(name string) bool { return strings.EqualFold(name, strings.TrimSuffix(host, ".")) }
	return isHost("localhost") || s.Hosts != nil && slices.ContainsFunc(s.Hosts(), isHost)
}
