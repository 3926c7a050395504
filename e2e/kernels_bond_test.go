//go:build kernels

package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"carom/balancer/plan"
	"carom/dataplane"
	"carom/internal/lab"
	"carom/internal/lab/fabriclab"
)

// The times that this logs mean something with KVM, or with `make test-kernels ICOUNT=1`.
func TestGuestBondChangesItsMember(t *testing.T) {
	for _, vlans := range []int{1, 1000} {
		t.Run(fmt.Sprint(vlans, " VLANs"), func(t *testing.T) {
			s := newStar(t, lab.End{})
			other, members := mustNode(t, s.Lab, "switch"), map[string]*wire{}
			commands, config := "link add bond0 up type bond mode active-backup\n", s.config(dataplane.XDP, "")
			for _, member := range []string{"m0", "m1"} {
				check(t, lab.Connect(lab.End{Node: s.r, Name: member}, lab.End{Node: other, Name: member}))
				members[member], commands = openWire(t, other, member), commands+"link set "+member+" down master bond0\n"
			}
			for id := 1; id <= vlans; id++ {
				commands += fmt.Sprintf("link add v%d up link bond0 type vlan id %[1]d\naddr add 100.64.%d.%d/30 dev v%[1]d\n", id, id/64, id%64*4+1)
				config += fmt.Sprintf("[[interface]]\nname = \"v%d\"\n", id)
			}
			check(t, s.r.Sysctl("net/ipv6/conf/default/disable_ipv6", "1"))
			batch(t, s.r, commands+"neigh add 100.64.0.6 lladdr 02:00:00:00:00:01 dev v1\n")
			startRouter(t, s.r, config)
			steady(t, s.hosts[1], "100.64.0.6", 500)
			reaches(t, s.hosts[1], "198.18.1.1")
			got, bondMAC := newSink(t, s.hosts[1]), macOf(t, s.r, "bond0")
			inward := slices.Concat(bondMAC, members["m0"].mac, []byte{0x81, 0, 0, 1, 8, 0}, udp4("100.64.0.6", from4, nil, make([]byte, 8), nil))
			// carries waits until a member does so both ways, and returns how long each took.
			carries := func(member string, since time.Time) (out, in time.Duration) {
				t.Helper()
				members[member].drain()
				for before := got.count.Load(); out == 0 || in == 0; time.Sleep(time.Millisecond) {
					passed := time.Since(since).Round(time.Millisecond) + 1
					if out == 0 && members[member].receive() != nil {
						out = passed
					}
					if members[member].sendFrame(inward); in == 0 && got.count.Load() > before {
						in = passed
					}
					check(t, expect(passed < patience, "%s does not carry traffic: out %v, in %v", member, out, in))
				}
				return out - 1, in - 1
			}
			carries("m0", time.Now())
			for _, change := range [][2]string{{"m0", "m1"}, {"m1", "m0"}, {"m0", "m1"}, {"m1", "m0"}} {
				time.Sleep(1300 * time.Millisecond)
				bond := netlink.NewLinkBond(netlink.LinkAttrs{Name: "bond0"})
				active, err := s.r.Link(change[1])
				check(t, err)
				bond.ActiveSlave = active.Index
				began := time.Now()
				check(t, s.r.Netlink.LinkModify(bond))
				kernel := time.Since(began).Round(time.Millisecond)
				out, in := carries(change[1], began)
				t.Logf("the kernel took %v; traffic left by the new member after %v, and came in by it after %v", kernel, out, in)
				members[change[0]].drain()
				if carries(change[1], time.Now()); members[change[0]].receive() != nil {
					t.Errorf("%s still sends", change[0])
				}
			}
		})
	}
}

// The cables of this ring are a VLAN, a bond, and a VLAN on a bond.
func TestGuestFabricOnVLANsAndBonds(t *testing.T) {
	f := buildFabric(t, 3, [2]int{0, 1}, [2]int{1, 2}, [2]int{2, 0})
	for cable, links := range f.Network.Cables {
		var ends [2]lab.End
		for i, link := range links {
			ends[i] = lab.End{Node: f.Sites[f.Network.Links[link].From].Node, Name: fmt.Sprint("second", cable)}
		}
		check(t, lab.Connect(ends[0], ends[1]))
		commands := "addr flush dev l#\nlink set l# down\nlink set l# name first#\n"
		const bond = "link add @ up type bond mode balance-xor\nlink set first# master @\nlink set second# down master @\n"
		// The kernel counts XDP's frames only below a VLAN.
		counted := []string{"first#", "l#", "bond#"}[cable]
		if commands += []string{"link set first# up\n", bond, bond}[cable]; counted != "l#" {
			commands += "link add l# up link @ type vlan id 7\n"
		}
		named := strings.NewReplacer("#", fmt.Sprint(cable))
		for i, link := range links {
			batch(t, ends[i].Node, named.Replace(strings.ReplaceAll(commands, "@", counted)+fmt.Sprintf("addr add %s/30 dev l#\n", fabriclab.LinkAddr(cable, i))))
			f.Ports[link] = named.Replace(counted)
		}
	}
	for i, settings := range []string{"", "dataplane.shortcut = false"} {
		if settings += "\nbalance.scheme = \"valiant\""; i == 0 {
			f.startAll(settings)
		} else {
			f.reloadAll(settings)
		}
		port, before := f.routers[2].port("l1"), f.routers[2].counters().Events
		f.matchesPlan(plan.Valiant)
		transfer(t, f.Sites[0].Host, f.Sites[2].Host, f.addr(2), 200<<10)
		after := f.routers[2].counters().Events
		if port.Mode != "native" || after["decapsulated"] == before["decapsulated"] || port.Shortcut != (after["shortcut"]-before["shortcut"] > 1000) {
			t.Errorf("%+v, from %v to %v", port, before, after)
		}
		t.Logf("the VLAN is %s, and the bond's shortcut is %v", f.routers[1].port("l0").Mode, port.Shortcut)
	}
}
