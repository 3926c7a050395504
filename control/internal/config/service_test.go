package config

import (
	"strings"
	"testing"
	"time"
)

const servicePrelude = "[[interface]]\nname = \"eth0\"\n[[service]]\n"

func TestServiceDefaults(t *testing.T) {
	c, err := parse("carom.toml", []byte(servicePrelude+"address = \" [2001:DB8::1]:53 \"\nprotocol = \"UDP\"\nbackends = [\"2001:db8::2\"]\n[flows]\nhigh_water = 1"))
	if err != nil {
		t.Fatal(err)
	}
	s, f := c.Services[0], c.Flows
	if s.Backends[0].String() != "[2001:db8::2]:53" || s.Protocol != "udp" || s.Method != "round-robin" || !*s.Announce || *s.Check.Enabled ||
		f.Capacity != 1_000_000 || f.IdleTimeout.Duration != time.Minute || f.Sweep.Duration != 5*time.Second || f.HighWater != 1 {
		t.Errorf("%+v, %+v", s, f)
	}
}

func TestServiceErrors(t *testing.T) {
	const address, good = "address = \"198.18.100.1:80\"\n", "address = \"198.18.100.1:80\"\nbackends = [\"198.18.2.1\"]\n"
	for text, want := range map[string]string{
		`address = "198.18.100.1"`:                             ":4: service.address: a service needs an address with a port",
		`address = "web:80"`:                                   `"web:80" is not an address and a port`,
		`address = "224.0.0.1:80"`:                             "cannot be routed",
		address:                                                "has no backends",
		address + `backends = ["[2001:db8::1]:80"]`:            ":5: service.backends: [2001:db8::1]:80 is not of the same family",
		address + `backends = ["198.18.100.1:81"]`:             "is a service's address",
		address + `backends = ["198.18.2.1", "198.18.2.1:80"]`: "listed twice",
		good + "[[service]]\n" + good:                          ":7: service.address: tcp 198.18.100.1:80 is listed twice",
		good + `method = "random"`:                             "maglev",
		good + `check = { interval = "0s" }`:                   "service.check.interval: 0s is outside",
		good + "[flows]\ncapacity = 0":                         ":7: flows.capacity: 0 is outside",
		good + "[flows]\nhigh_water = 80":                      "such as 0.8",
	} {
		if _, err := parse("carom.toml", []byte(servicePrelude+text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\ngot error %v, want %q", text, err, want)
		}
	}
}
