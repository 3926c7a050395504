//go:build kernels

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"carom/dataplane"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/guest"
	"carom/internal/lab/labtest"
)

// plug returns a way to join two nodes by the NICs that a test accepts.
func plug(t *testing.T, isEnd func(link *netlink.LinkAttrs, far bool) bool) func(near, far lab.End) error {
	return func(near, far lab.End) error {
		var links []netlink.Link
		// The NICs of an earlier test may still be coming back, which interrupts the list.
		eventually(t, func() (err error) {
			links, err = netlink.LinkList()
			return err
		})
		for i, end := range []lab.End{near, far} {
			at := slices.IndexFunc(links, func(l netlink.Link) bool { return isEnd(l.Attrs(), i == 1) })
			if at < 0 {
				return errors.New("there is no such NIC: this test runs in a guest")
			}
			check(t, end.Node.Take(links[at], end.Name))
		}
		return lab.Configure(near, far)
	}
}

// onCable joins them by one of the guest's cables.
func onCable(t *testing.T, cable int) func(near, far lab.End) error {
	return plug(t, func(l *netlink.LinkAttrs, far bool) bool { return bytes.Equal(l.HardwareAddr, guest.MAC(cable, far)) })
}

// addHost adds the next host to a star.
func (s *star) addHost(link lab.End, join func(near, far lab.End) error) {
	s.hosts = append(s.hosts, labtest.Node(s.t, s.Lab, fmt.Sprint("host", len(s.hosts))))
	s.connectBy(len(s.hosts)-1, link, join)
}

// talk checks that ping and TCP get from one host to another, in both families.
func (s *star) talk(from, to int) {
	s.t.Helper()
	for _, addr := range []string{fmt.Sprintf("198.18.%d.2", to), fmt.Sprintf("2001:db8:%d::2", to)} {
		reaches(s.t, s.hosts[from], addr)
		transfer(s.t, s.hosts[from], s.hosts[to], addr, 500<<10)
	}
}

func TestGuestNICs(t *testing.T) {
	for i, nic := range nics {
		t.Run(nic.name, func(t *testing.T) {
			s := newStar(t)
			for _, cable := range []int{2 * i, 2*i + 1} {
				s.addHost(lab.End{}, onCable(t, cable))
			}
			s.setForwarding("1")
			s.talk(1, 2) // the control
			s.setForwarding("0")
			features := labtest.Run(t, s.r, "ethtool", "-k", "p1")
			r := s.start(dataplane.XDP, "")
			s.talk(1, 2)
			port := r.port("p1")
			t.Logf("%s, shortcut %v: %q", port.Mode, port.Shortcut, port.Notes)
			if want := map[string]string{"virtio": "native", "virtio with fixed offloads": "nfqueue", "e1000e": "generic"}[nic.name]; want != "" && port.Mode != want {
				t.Errorf("want mode %s", want)
			}
			if strings.Contains(nic.name, "fixed") && !strings.Contains(strings.Join(port.Notes, " "), "ctrl_guest_offloads=on") {
				t.Error("the driver's reason is missing")
			}
			if port.Shortcut {
				check(t, r.reload(s.config(dataplane.XDP, "dataplane.shortcut = false")))
				s.talk(2, 1)
			}
			if c := r.settled(); c.Forwarded < 500 || c.Drops["rx_too_long"]+c.Drops["no_frame"] > 0 || len(get[api.Status](r, "/status").Problems) > 0 {
				t.Errorf("%+v\n%s", c, r.cli("status"))
			}
			if check(t, r.Stop()); labtest.Run(t, s.r, "ethtool", "-k", "p1") != features {
				t.Error("the features were not restored")
			}
		})
	}
}

func TestGuestBusyWorkers(t *testing.T) {
	s := newLine(t)
	ip(t, s.r, "neigh replace 198.18.2.9 lladdr 02:00:00:00:00:09 dev p2")
	r := s.start(dataplane.XDP, "dataplane.shortcut = false")
	labtest.Run(t, s.hosts[1], binary, "gen", "--tx", "eth0", "--gateway", net.HardwareAddr(macOf(t, s.r, "p1")).String(),
		"--source", "198.18.1.2", "--destination", "198.18.2.9", "--duration", "2s")
	if c := r.settled(); c.Forwarded < 1000 || c.Drops["tx_ring_full"] > 0 {
		t.Errorf("%+v", c)
	}
}

// This is the README's first command, with its full table.
func TestGuestDemo(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), binary, "demo").CombinedOutput()
	if t.Logf("%s", out); err != nil || len(regexp.MustCompile(`IPv.:\s+[1-9]\d* packets per second`).FindAll(out, -1)) != 2 {
		t.Errorf("the demo failed: %v", err)
	}
}
