package control

import (
	"net"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"carom/control/internal/config"
)

func init() { registerSubsystem(stageOverlay, newMetricsServer) }

// metrics takes the samples of one scrape. Names get the prefix carom_, and
// counters the suffix _total. Labels come in pairs of name and value.
type metrics struct{ out chan<- prometheus.Metric }

func (m *metrics) counter(name, help string, value uint64, labels ...string) {
	m.add(name+"_total", help, prometheus.CounterValue, float64(value), labels)
}

func (m *metrics) gauge(name, help string, value float64, labels ...string) {
	m.add(name, help, prometheus.GaugeValue, value, labels)
}

func (m *metrics) add(name, help string, kind prometheus.ValueType, value float64, labels []string) {
	constant := prometheus.Labels{}
	for i := 0; i+1 < len(labels); i += 2 {
		constant[labels[i]] = strings.ToValidUTF8(labels[i+1], "\ufffd")
	}
	m.out <- prometheus.MustNewConstMetric(prometheus.NewDesc("carom_"+name, help, nil, constant), kind, value)
}

func boolean(b bool) float64 {
	if b {
		return 1
	}
	return 0
}

// metricsServer serves Prometheus on [metrics] listen, and on the management socket.
type metricsServer struct {
	baseSubsystem
	router  *router
	handler http.Handler
	listen  string
	server  *http.Server
}

func newMetricsServer(r *router) subsystem {
	s := &metricsServer{router: r}
	registry := prometheus.NewRegistry()
	registry.MustRegister(s, collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewGoCollector())
	s.handler = promhttp.HandlerFor(registry, promhttp.HandlerOpts{})
	return s
}

// Describe sends nothing, because the metrics depend on the configuration.
func (*metricsServer) Describe(chan<- *prometheus.Desc) {}

func (s *metricsServer) Collect(out chan<- prometheus.Metric) {
	m, phase := &metrics{out}, s.router.phase.Load()
	m.gauge("build_info", "The version.", 1, "version", s.router.options.Version)
	if m.gauge("ready", "Whether the router forwards.", boolean(phase == forwarding)); phase == forwarding {
		for _, sub := range s.router.subsystems {
			sub.collect(m)
		}
	}
}

func (s *metricsServer) serve(mux *apiMux) { mux.Handle("GET /v1/metrics", s.handler) }

func (s *metricsServer) prepare(c *config.Config) (change, error) {
	if c.Metrics.Listen == s.listen {
		return change{}, nil
	}
	if c.Metrics.Listen == "" {
		return change{commit: s.stop}, nil
	}
	listener, err := net.Listen("tcp", c.Metrics.Listen)
	if err != nil {
		return change{}, c.Errorf("metrics.listen", "%w", err)
	}
	return change{abort: func() { _ = listener.Close() }, commit: func() {
		s.stop()
		mux := http.NewServeMux()
		mux.Handle("GET /metrics", s.handler)
		server := &http.Server{Handler: mux, ReadTimeout: headerTimeout, WriteTimeout: stallTimeout, IdleTimeout: stallTimeout}
		s.server, s.listen = server, c.Metrics.Listen
		s.router.tasks.Go(func() { _ = server.Serve(netutil.LimitListener(listener, maxClients)) })
	}}, nil
}

func (s *metricsServer) stop() {
	if s.server != nil {
		_ = s.server.Close()
		s.server, s.listen = nil, ""
	}
}
