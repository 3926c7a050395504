package dataplane_test

import (
	"testing"

	"github.com/vishvananda/netlink"

	"carom/dataplane"
	"carom/internal/lab/labtest"
)

// The lab imports the dataplane, so its own tests reach the lab by way of this package.
func init() {
	dataplane.BesideVeth = func(t testing.TB, f func() error) {
		node := labtest.Node(t, labtest.New(t), "router")
		labtest.Check(t, node.Netlink.LinkAdd(&netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "a"}, PeerName: "b"}))
		labtest.Check(t, node.Do(f))
	}
}
