package harness

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// Guarded adds keys to a port's table in a star's configuration.
func Guarded(config, port, keys string) string {
	return strings.Replace(config, fmt.Sprintf("name = %q\n", port), fmt.Sprintf("name = %q\n%s\n", port, keys), 1)
}

// StartGuarded is star.start with keys for p1 and p2.
func (s *Star) StartGuarded(mode dataplane.Mode, more, p1, p2 string) *Router {
	s.T.Helper()
	r := StartRouter(s.T, s.R, Guarded(Guarded(s.Config(mode, more), "p1", p1), "p2", p2))
	if mode == ViaShortcut {
		r.AwaitShortcut(true, "")
	}
	return r
}

// Far are the addresses of host 2.
var Far = []string{"198.18.2.2", "2001:db8:2::2"}

// Star is a router node with hosts around it. Host n, from 1, has 198.18.n.2
// and 2001:db8:n::2 on its eth0 and a default route to the router, whose port
// is named pn and has the addresses that end in 1.
type Star struct {
	*lab.Lab
	T     testing.TB
	R     *lab.Node
	Hosts []*lab.Node // [0] is unused
	// allGRO means that every host has GRO on.
	allGRO bool
}

// NewStar builds a star. Each End gives the queues and MTU of one link.
func NewStar(t testing.TB, links ...lab.End) *Star {
	t.Helper()
	s := &Star{Lab: labtest.New(t), T: t, Hosts: []*lab.Node{nil}}
	s.R = labtest.Node(t, s.Lab, "router")
	for i, link := range links {
		s.Hosts = append(s.Hosts, labtest.Node(t, s.Lab, fmt.Sprint("host", i+1)))
		s.Connect(i+1, link)
	}
	return s
}

// NewLine is a star with two hosts on ordinary links.
func NewLine(t testing.TB) *Star {
	t.Helper()
	return NewStar(t, lab.End{}, lab.End{})
}

func (s *Star) Connect(n int, link lab.End) {
	s.T.Helper()
	s.ConnectBy(n, link, lab.Connect)
}

// ConnectBy joins host n to the router with a function that makes the link.
func (s *Star) ConnectBy(n int, link lab.End, join func(near, far lab.End) error) {
	s.T.Helper()
	near, far := link, link
	near.Node, near.Name, near.Addrs = s.R, fmt.Sprint("p", n), []string{fmt.Sprintf("198.18.%d.1/24", n), fmt.Sprintf("2001:db8:%d::1/64", n)}
	far.Node, far.Name, far.Addrs = s.Hosts[n], "eth0", []string{fmt.Sprintf("198.18.%d.2/24", n), fmt.Sprintf("2001:db8:%d::2/64", n)}
	Check(s.T, join(near, far))
	Check(s.T, errors.Join(
		s.Hosts[n].AddRoute("0.0.0.0/0", fmt.Sprintf("198.18.%d.1", n)), s.Hosts[n].AddRoute("::/0", fmt.Sprintf("2001:db8:%d::1", n))))
	if s.allGRO {
		s.SetGRO(n, "on")
	}
}

// SetForwarding turns Linux's own forwarding on or off.
func (s *Star) SetForwarding(value string) {
	s.T.Helper()
	Check(s.T, s.R.Sysctl("net/ipv4/ip_forward", value), s.R.Sysctl("net/ipv6/conf/all/forwarding", value))
}

// SetGRO decides whether a host's veth takes frames from XDP.
func (s *Star) SetGRO(host int, state string) {
	s.T.Helper()
	labtest.Run(s.T, s.Hosts[host], "ethtool", "-K", "eth0", "gro", state)
}

// Config returns a configuration with all the star's ports, and then more.
func (s *Star) Config(mode dataplane.Mode, more string) string {
	if mode == ViaShortcut {
		for n := 1; n < len(s.Hosts) && !s.allGRO; n++ {
			s.SetGRO(n, "on")
		}
		mode, s.allGRO = dataplane.XDP, true
	}
	text := fmt.Sprintf("dataplane.mode = %q\n%s\n", mode, more)
	for n := 1; n < len(s.Hosts); n++ {
		text += fmt.Sprintf("[[interface]]\nname = \"p%d\"\n", n)
	}
	return text
}

func (s *Star) Start(mode dataplane.Mode, more string) *Router {
	s.T.Helper()
	r := StartRouter(s.T, s.R, s.Config(mode, more))
	if mode == ViaShortcut {
		r.AwaitShortcut(true, "")
	}
	return r
}

// The host's own set-up: what Carom follows, gives back to Linux, and names.

// DoInRouter runs shell commands in the router's node.
func (s *Star) DoInRouter(script string) { s.T.Helper(); labtest.Run(s.T, s.R, "sh", "-ec", script) }

// StartBut runs the router on all the star's ports but the last.
func (s *Star) StartBut(mode dataplane.Mode, more string) *Router {
	s.T.Helper()
	return StartRouter(s.T, s.R, s.ConfigBut(mode, more))
}

func (s *Star) ConfigBut(mode dataplane.Mode, more string) string {
	return strings.TrimSuffix(s.Config(mode, more), fmt.Sprintf("[[interface]]\nname = \"p%d\"\n", len(s.Hosts)-1))
}
