package bgp

import (
	"context"
	"net/netip"
	"time"

	gobgp "github.com/osrg/gobgp/v3/api"
	"github.com/osrg/gobgp/v3/pkg/apiutil"
	wire "github.com/osrg/gobgp/v3/pkg/packet/bgp"
)

// Announce makes prefixes all that the router originates. It does not wait.
func (f *Follower) Announce(prefixes []netip.Prefix) {
	f.locked(func() { f.wanted = prefixes })
	signal(f.wake)
}

func (f *Follower) doubt(prefix netip.Prefix) {
	f.locked(func() { f.doubted = append(f.doubted, prefix) })
	signal(f.wake)
}

// Retract withdraws what a stopped follower announced, but for some prefixes.
func (f *Follower) Retract(kept []netip.Prefix) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	if err := f.reconcile(ctx, kept); err != nil {
		f.log.Warn("cannot withdraw our prefixes from GoBGP", "error", err)
	}
}

// announce keeps the speaker's announcements as wanted, through one connection.
func (f *Follower) announce(ctx context.Context) {
	for prefix := range f.originated {
		f.originated[prefix] = false // it may have restarted
	}
	for {
		var wanted []netip.Prefix
		var retry <-chan time.Time
		f.locked(func() {
			for _, prefix := range f.doubted {
				f.originated[prefix] = false
			}
			wanted, f.doubted = f.wanted, nil
		})
		if err := f.reconcile(ctx, wanted); err != nil && ctx.Err() == nil {
			f.log.Warn("cannot change what GoBGP announces", "error", err)
			retry = time.After(maxBackOff)
		}
		select {
		case <-ctx.Done():
			return
		case <-f.wake:
		case <-retry:
		}
	}
}

func (f *Follower) reconcile(ctx context.Context, wanted []netip.Prefix) error {
	keep := map[netip.Prefix]bool{}
	for _, prefix := range wanted {
		keep[prefix] = true
	}
	for prefix := range f.originated {
		if !keep[prefix] {
			if err := f.originate(ctx, prefix, true); err != nil {
				return err
			}
			delete(f.originated, prefix)
		}
	}
	for prefix := range keep {
		if !f.originated[prefix] {
			if err := f.originate(ctx, prefix, false); err != nil {
				return err
			}
			f.originated[prefix] = true
		}
	}
	return nil
}

// originate leaves the next hop open, for GoBGP to fill with each session's own address.
func (f *Follower) originate(ctx context.Context, prefix netip.Prefix, withdraw bool) error {
	var nlri wire.AddrPrefixInterface = wire.NewIPAddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
	var hop wire.PathAttributeInterface = wire.NewPathAttributeNextHop("0.0.0.0")
	if prefix.Addr().Is6() {
		nlri = wire.NewIPv6AddrPrefix(uint8(prefix.Bits()), prefix.Addr().String())
		hop = wire.NewPathAttributeMpReachNLRI("::", []wire.AddrPrefixInterface{nlri})
	}
	path, err := apiutil.NewPath(nlri, withdraw, []wire.PathAttributeInterface{wire.NewPathAttributeOrigin(wire.BGP_ORIGIN_ATTR_TYPE_IGP), hop}, time.Now())
	if err != nil {
		return err
	}
	return f.speaker.originate(ctx, path)
}

func addRequest(path *gobgp.Path) *gobgp.AddPathRequest {
	return &gobgp.AddPathRequest{TableType: gobgp.TableType_GLOBAL, Path: path}
}

func deleteRequest(path *gobgp.Path) *gobgp.DeletePathRequest {
	return &gobgp.DeletePathRequest{TableType: gobgp.TableType_GLOBAL, Family: path.Family, Path: path}
}
