package bgp

import (
	"context"
	"net/netip"
	"time"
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

// announce keeps the speaker's announcements as wanted, through one connection. It calls tried after each round.
func (f *Follower) announce(ctx context.Context, tried func()) {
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
		tried()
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
			if err := f.speaker.Originate(ctx, prefix, true); err != nil {
				return err
			}
			delete(f.originated, prefix)
		}
	}
	for prefix := range keep {
		if !f.originated[prefix] {
			if err := f.speaker.Originate(ctx, prefix, false); err != nil {
				return err
			}
			f.originated[prefix] = true
		}
	}
	return nil
}
