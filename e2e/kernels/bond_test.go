//go:build kernels

package kernels

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"carom/balancer/plan"
	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/lab"
	"carom/internal/lab/fabriclab"
	"carom/internal/lab/labtest"
)

// The times that this logs mean something with KVM, or with `make test-kernels ICOUNT=1`.
func TestGuestBondChangesItsMember(t *testing.T) {
	for _, vlans := range []int{1, 1000} {
		t.Run(fmt.Sprint(vlans, " VLANs"), func(t *testing.T) {
			s := NewStar(t, lab.End{})
			other, members := labtest.Node(t, s.Lab, "switch"), map[string]*Wire{}
			commands, config := "link add bond0 up type bond mode active-backup\n", s.Config(dataplane.XDP, "")
			for _, member := range []string{"m0", "m1"} {
				Check(t, lab.Connect(lab.End{Node: s.R, Name: member}, lab.End{Node: other, Name: member}))
				members[member], commands = OpenWire(t, other, member), commands+"link set "+member+" down master bond0\n"
			}
			for id := 1; id <= vlans; id++ {
				commands += fmt.Sprintf("link add v%d up link bond0 type vlan id %[1]d\naddr add 100.64.%d.%d/30 dev v%[1]d\n", id, id/64, id%64*4+1)
				config += fmt.Sprintf("[[interface]]\nname = \"v%d\"\n", id)
			}
			Check(t, s.R.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"))
			Batch(t, s.R, commands+"neigh add 100.64.0.6 lladdr 02:00:00:00:00:01 dev v1\n")
			StartRouter(t, s.R, config)
			Steady(t, s.Hosts[1], "100.64.0.6", 500)
			Reaches(t, s.Hosts[1], "198.18.1.1")
			got, bondMAC := NewSink(t, s.Hosts[1]), MACOf(t, s.R, "bond0")
			inward := slices.Concat(bondMAC, members["m0"].Mac, []byte{0x81, 0, 0, 1, 8, 0}, UDP4("100.64.0.6", From4, nil, make([]byte, 8), nil))
			// carries waits until a member does so both ways, and returns how long each took.
			carries := func(member string, since time.Time) (out, in time.Duration) {
				t.Helper()
				members[member].Drain()
				for before := got.Count.Load(); out == 0 || in == 0; time.Sleep(time.Millisecond) {
					passed := time.Since(since).Round(time.Millisecond) + 1
					if out == 0 && members[member].Receive() != nil {
						out = passed
					}
					if members[member].SendFrame(inward); in == 0 && got.Count.Load() > before {
						in = passed
					}
					Check(t, Expect(passed < Patience, "%s does not carry traffic: out %v, in %v", member, out, in))
				}
				return out - 1, in - 1
			}
			carries("m0", time.Now())
			for _, change := range [][2]string{{"m0", "m1"}, {"m1", "m0"}, {"m0", "m1"}, {"m1", "m0"}} {
				time.Sleep(1300 * time.Millisecond)
				bond := netlink.NewLinkBond(netlink.LinkAttrs{Name: "bond0"})
				active, err := s.R.Link(change[1])
				Check(t, err)
				bond.ActiveSlave = active.Index
				began := time.Now()
				Check(t, s.R.Netlink.LinkModify(bond))
				kernel := time.Since(began).Round(time.Millisecond)
				out, in := carries(change[1], began)
				t.Logf("the kernel took %v; traffic left by the new member after %v, and came in by it after %v", kernel, out, in)
				members[change[0]].Drain()
				if carries(change[1], time.Now()); members[change[0]].Receive() != nil {
					t.Errorf("%s still sends", change[0])
				}
			}
		})
	}
}

// The cables of this ring are a VLAN, a bond, and a VLAN on a bond.
func TestGuestFabricOnVLANsAndBonds(t *testing.T) {
	f := BuildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
	for cable, links := range f.Network.Cables {
		var ends [2]lab.End
		for i, link := range links {
			ends[i] = lab.End{Node: f.Sites[f.Network.Links[link].From].Node, Name: fmt.Sprint("second", cable)}
		}
		Check(t, lab.Connect(ends[0], ends[1]))
		commands := "addr flush dev l#\nlink set l# down\nlink set l# name first#\n"
		const bond = "link add @ up type bond mode balance-xor\nlink set first# master @\nlink set second# down master @\n"
		// The kernel counts XDP's frames only below a VLAN.
		counted := []string{"first#", "l#", "bond#"}[cable]
		if commands += []string{"link set first# up\n", bond, bond}[cable]; counted != "l#" {
			commands += "link add l# up link @ type vlan id 7\n"
		}
		named := strings.NewReplacer("#", fmt.Sprint(cable))
		for i, link := range links {
			Batch(t, ends[i].Node, named.Replace(strings.ReplaceAll(commands, "@", counted)+fmt.Sprintf("addr add %s/30 dev l#\n", fabriclab.LinkAddr(cable, i))))
			f.Ports[link] = named.Replace(counted)
		}
	}
	for i, settings := range []string{"", "dataplane.shortcut = false"} {
		if settings += "\nbalance.scheme = \"valiant\""; i == 0 {
			f.StartAll(settings)
		} else {
			f.ReloadAll(settings)
		}
		port, before := f.Routers[2].Port("l1"), f.Routers[2].Counters().Events
		f.MatchesPlan(plan.Valiant)
		Transfer(t, f.Sites[0].Host, f.Sites[2].Host, f.Addr(2), 200<<10)
		after := f.Routers[2].Counters().Events
		if port.Mode != "native" || after["decapsulated"] == before["decapsulated"] || port.Shortcut != (after["shortcut"]-before["shortcut"] > 1000) {
			t.Errorf("%+v, from %v to %v", port, before, after)
		}
		t.Logf("the VLAN is %s, and the bond's shortcut is %v", f.Routers[1].Port("l0").Mode, port.Shortcut)
	}
}
