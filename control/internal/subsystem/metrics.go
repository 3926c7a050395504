package subsystem

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

// Metrics takes the samples of one scrape. Names get the prefix carom_, and
// counters the suffix _total. Labels come in pairs of name and value.
type Metrics struct{ Out chan<- prometheus.Metric }

// Counter adds a sample that only grows.
func (m *Metrics) Counter(name, help string, value uint64, labels ...string) {
	m.add(name+"_total", help, prometheus.CounterValue, float64(value), labels)
}

// Gauge adds a sample that may fall.
func (m *Metrics) Gauge(name, help string, value float64, labels ...string) {
	m.add(name, help, prometheus.GaugeValue, value, labels)
}

func (m *Metrics) add(name, help string, kind prometheus.ValueType, value float64, labels []string) {
	constant := prometheus.Labels{}
	for i := 0; i+1 < len(labels); i += 2 {
		constant[labels[i]] = strings.ToValidUTF8(labels[i+1], "\ufffd")
	}
	m.Out <- prometheus.MustNewConstMetric(prometheus.NewDesc("carom_"+name, help, nil, constant), kind, value)
}

// Boolean is a truth as a gauge's value.
func Boolean(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
