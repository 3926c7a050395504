package audit

import (
	"context"
	"errors"
	"sync"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"carom/control/internal/kernel"
)

// Watch signals the changes that the kernel announces, until ctx ends. Some
// sysctls and iptables-legacy change in silence, so an audit is also due now and then.
func Watch(ctx context.Context, changed chan struct{}) {
	var listeners sync.WaitGroup
	for family, groups := range map[int][]uint32{
		unix.NETLINK_ROUTE:     {unix.RTNLGRP_IPV4_RULE, unix.RTNLGRP_IPV6_RULE, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF, unix.RTNLGRP_TC},
		unix.NETLINK_NETFILTER: {unix.NFNLGRP_NFTABLES},
		unix.NETLINK_XFRM:      {nl.XFRMNLGRP_POLICY, nl.XFRMNLGRP_EXPIRE},
	} {
		conn, err := netlink.Dial(family, nil)
		if err != nil {
			continue // the kernel lacks it
		}
		for _, group := range groups {
			_ = conn.JoinGroup(group)
		}
		context.AfterFunc(ctx, func() { _ = conn.Close() })
		listeners.Go(func() {
			for {
				if _, err := conn.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
					return
				}
				kernel.Signal(changed)
			}
		})
	}
	listeners.Wait()
}
