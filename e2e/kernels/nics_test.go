//go:build kernels

package kernels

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
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/guest"
	"carom/internal/lab/labtest"
)

// plug returns a way to join two nodes by the NICs that a test accepts.
func plug(t *testing.T, isEnd func(link *netlink.LinkAttrs, far bool) bool) func(near, far lab.End) error {
	return func(near, far lab.End) error {
		for i, end := range []lab.End{near, far} {
			var nic netlink.Link
			// An earlier test's NICs come back only when the kernel has removed its namespaces.
			Eventually(t, func() error {
				links, err := netlink.LinkList()
				if err != nil {
					return err
				}
				at := slices.IndexFunc(links, func(l netlink.Link) bool { return isEnd(l.Attrs(), i == 1) })
				if at < 0 {
					return errors.New("there is no such NIC: this test runs in a guest")
				}
				nic = links[at]
				return nil
			})
			Check(t, end.Node.Take(nic, end.Name))
		}
		return lab.Configure(near, far)
	}
}

// onCable joins them by one of the guest's cables.
func onCable(t *testing.T, cable int) func(near, far lab.End) error {
	return plug(t, func(l *netlink.LinkAttrs, far bool) bool { return bytes.Equal(l.HardwareAddr, guest.MAC(cable, far)) })
}

// addHost adds the next host to a star.
func addHost(s *Star, link lab.End, join func(near, far lab.End) error) {
	s.Hosts = append(s.Hosts, labtest.Node(s.T, s.Lab, fmt.Sprint("host", len(s.Hosts))))
	s.ConnectBy(len(s.Hosts)-1, link, join)
}

// talk checks that ping and TCP get from one host to another, in both families.
func talk(s *Star, from, to int) {
	s.T.Helper()
	for _, addr := range []string{fmt.Sprintf("198.18.%d.2", to), fmt.Sprintf("2001:db8:%d::2", to)} {
		Reaches(s.T, s.Hosts[from], addr)
		Transfer(s.T, s.Hosts[from], s.Hosts[to], addr, 500<<10)
	}
}

func TestGuestNICs(t *testing.T) {
	for i, nic := range nics {
		t.Run(nic.name, func(t *testing.T) {
			s := NewStar(t)
			for _, cable := range []int{2 * i, 2*i + 1} {
				addHost(s, lab.End{}, onCable(t, cable))
			}
			s.SetForwarding("1")
			talk(s, 1, 2) // the control
			s.SetForwarding("0")
			features := labtest.Run(t, s.R, "ethtool", "-k", "p1")
			r := s.Start(dataplane.XDP, "")
			talk(s, 1, 2)
			port := r.Port("p1")
			t.Logf("%s, shortcut %v: %q", port.Mode, port.Shortcut, port.Notes)
			if want := map[string]string{"virtio": "native", "virtio with fixed offloads": "nfqueue", "e1000e": "generic"}[nic.name]; want != "" && port.Mode != want {
				t.Errorf("want mode %s", want)
			}
			if strings.Contains(nic.name, "fixed") && !strings.Contains(strings.Join(port.Notes, " "), "ctrl_guest_offloads=on") {
				t.Error("the driver's reason is missing")
			}
			if port.Shortcut {
				Check(t, r.Reload(s.Config(dataplane.XDP, "dataplane.shortcut = false")))
				talk(s, 2, 1)
			}
			if c := r.Settled(); c.Forwarded < 500 || c.Drops["rx_too_long"]+c.Drops["no_frame"] > 0 || len(Get[api.Status](r, "/status").Problems) > 0 {
				t.Errorf("%+v\n%s", c, r.CLI("status"))
			}
			if Check(t, r.Stop()); labtest.Run(t, s.R, "ethtool", "-k", "p1") != features {
				t.Error("the features were not restored")
			}
		})
	}
}

func TestGuestBusyWorkers(t *testing.T) {
	s := NewLine(t)
	IP(t, s.R, "neigh replace 198.18.2.9 lladdr 02:00:00:00:00:09 dev p2")
	r := s.Start(dataplane.XDP, "dataplane.shortcut = false")
	labtest.Run(t, s.Hosts[1], Binary, "gen", "--tx", "eth0", "--gateway", net.HardwareAddr(MACOf(t, s.R, "p1")).String(),
		"--source", "198.18.1.2", "--destination", "198.18.2.9", "--duration", "2s")
	if c := r.Settled(); c.Forwarded < 1000 || c.Drops["tx_ring_full"] > 0 {
		t.Errorf("%+v", c)
	}
}

// This is the README's first command, with its full table.
func TestGuestDemo(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), Binary, "demo").CombinedOutput()
	if t.Logf("%s", out); err != nil || len(regexp.MustCompile(`IPv.:\s+[1-9]\d* packets per second`).FindAll(out, -1)) != 2 {
		t.Errorf("the demo failed: %v", err)
	}
}
