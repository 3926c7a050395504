package kernel

import (
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
)

// The kernel announces no step between the states in which a member only listens, so they must all mean the same.
func TestABondListensOnAMemberThatItDoesNotSendOn(t *testing.T) {
	for _, c := range []struct {
		member         netlink.BondSlave
		sends, listens bool
	}{
		{netlink.BondSlave{State: netlink.BondStateActive, MiiStatus: netlink.BondLinkUp}, true, false},
		{netlink.BondSlave{State: netlink.BondStateActive, MiiStatus: netlink.BondLinkFail}, false, true},
		{netlink.BondSlave{State: netlink.BondStateActive, MiiStatus: netlink.BondLinkDown}, false, true},
		{netlink.BondSlave{State: netlink.BondStateActive, MiiStatus: netlink.BondLinkBack}, false, true},
		{netlink.BondSlave{State: netlink.BondStateBackup, MiiStatus: netlink.BondLinkUp}, false, false},
		{netlink.BondSlave{State: netlink.BondStateBackup, MiiStatus: netlink.BondLinkBack}, false, false},
	} {
		bond := Link{Index: 1, Name: "bond0", Kind: "bond", Mode: "balance-xor"}
		member := Link{Index: 2, Name: "m0", Master: bond.Index, Running: true}
		member.readStack(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Slave: &c.member}})
		stack := (&Host{Links: []Link{bond, member}}).Stack(bond)
		if slices.Contains(stack.Active, "m0") != c.sends || slices.Contains(stack.Listening, "m0") != c.listens {
			t.Errorf("a member that is %v and %v gives %+v", c.member.State, c.member.MiiStatus, stack)
		}
	}
}
