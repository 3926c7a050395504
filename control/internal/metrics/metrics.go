// Package metrics serves Prometheus on [metrics] listen, and on the management socket.
package metrics

import (
	"net"
	"net/http"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/subsystem"
)

// Subsystem runs [metrics].
type Subsystem struct {
	subsystem.Base
	env     *subsystem.Env
	version string
	collect func(*subsystem.Metrics)
	handler http.Handler
	listen  string
	server  *http.Server
}

// New returns the subsystem. collect gathers the samples of all the others.
func New(env *subsystem.Env, version string, collect func(*subsystem.Metrics)) *Subsystem {
	s := &Subsystem{env: env, version: version, collect: collect}
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector{s}, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewGoCollector())
	s.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
	return s
}

type collector struct{ *Subsystem }

// Describe sends nothing, because the metrics depend on the configuration.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (s collector) Collect(out chan<- prometheus.Metric) {
	m, phase := &subsystem.Metrics{Out: out}, s.env.Phase()
	m.Gauge("build_info", "The version.", 1, "version", s.version)
	if m.Gauge("ready", "Whether the router forwards.", subsystem.Boolean(phase == subsystem.Forwarding)); phase == subsystem.Forwarding {
		s.collect(m)
	}
}

func (s *Subsystem) Serve(mux *mgmt.Mux) { mux.Handle("GET /v1/metrics", s.handler) }

func (s *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	if c.Metrics.Listen == s.listen {
		return subsystem.Change{}, nil
	}
	if c.Metrics.Listen == "" {
		return subsystem.Change{Commit: s.Stop}, nil
	}
	listener, err := net.Listen("tcp", c.Metrics.Listen)
	if err != nil {
		return subsystem.Change{}, c.Errorf("metrics.listen", "%w", err)
	}
	return subsystem.Change{Abort: func() { _ = listener.Close() }, Commit: func() {
		s.Stop()
		mux := http.NewServeMux()
		mux.Handle("GET /metrics", s.handler)
		server := &http.Server{Handler: mux, ReadTimeout: mgmt.HeaderTimeout, WriteTimeout: mgmt.StallTimeout, IdleTimeout: mgmt.StallTimeout}
		s.server, s.listen = server, c.Metrics.Listen
		s.env.Go(func() { _ = server.Serve(netutil.LimitListener(listener, mgmt.MaxClients)) })
	}}, nil
}

func (s *Subsystem) Stop() {
	if s.server != nil {
		_ = s.server.Close()
		s.server, s.listen = nil, ""
	}
}
