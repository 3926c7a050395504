package speaker

import (
	"cmp"
	"context"
	"errors"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"time"

	"carom/control/internal/bgp/wire"
)

const (
	defaultPort = 179
	// The wait between calls starts at firstBackOff, and doubles up to the neighbour's ConnectRetry.
	firstBackOff = 500 * time.Millisecond
	callTimeout  = 10 * time.Second
	// maxOpening bounds the calls from one neighbour that are not yet established.
	maxOpening = 2
	maxDynamic = 4096
)

// callSoon forgets earlier failures, and gives up a call that is under way.
func (n *neighbor) callSoon(after time.Duration) {
	n.stopCalling()
	n.callAt, n.backOff = time.Now().Add(after), 0
}

func (n *neighbor) callLater(now time.Time) {
	n.backOff = max(min(2*n.backOff, n.config.ConnectRetry), firstBackOff)
	n.callAt = now.Add(jitter(n.backOff))
}

func (n *neighbor) stopCalling() {
	if n.hangUp != nil {
		n.hangUp()
		n.hangUp = nil
	}
}

// call calls a neighbour, if there is reason to.
func (s *Speaker) call(n *neighbor) {
	busy := n.established != nil || n.hangUp != nil || slices.ContainsFunc(n.opening, func(c *conn) bool { return c.ours || c.state == OpenConfirm })
	if busy || s.Held || n.admin != Up || n.config.Passive || n.dynamic || !n.address.IsValid() {
		return
	}
	config, kind := n.config.Session, s.kindOf(n)
	to := netip.AddrPortFrom(n.address, cmp.Or(config.RemotePort, defaultPort))
	ctx, cancel := context.WithCancel(s.ctx)
	n.hangUp = cancel
	s.tasks.Go(func() {
		defer cancel()
		tcp, err := dial(ctx, to, &config, kind)
		s.mu.Lock()
		defer s.mu.Unlock()
		if ctx.Err() != nil {
			if err == nil {
				_ = tcp.Close() // nothing was written to it
			}
			return
		}
		if n.hangUp = nil; err == nil {
			s.serve(n, tcp, true)
		} else {
			n.callFailed(err, config.Password != "")
		}
	})
}

func (n *neighbor) callFailed(err error, signed bool) {
	now, text := time.Now(), "cannot connect: "+innermost(err).Error()
	var timeout net.Error
	if errors.As(err, &timeout) && timeout.Timeout() {
		if text = "cannot connect: no answer"; signed {
			text += ", which may mean another password"
		}
	}
	if n.errorIsOld(now) {
		n.noteError(text, now, false)
	}
	// Such a call has sent nothing, so it may be tried until there is a route.
	if errors.Is(err, syscall.ENETUNREACH) || errors.Is(err, syscall.EADDRNOTAVAIL) || errors.Is(err, syscall.ENODEV) {
		n.backOff = 0
	}
	n.callLater(now)
}

func (s *Speaker) accept(l *listener) {
	select {
	case <-s.ctx.Done():
	case <-s.begun:
	}
	for {
		tcp, err := l.AcceptTCP()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil { // such as a lack of descriptors
			s.pause(tickPause)
			continue
		}
		s.mu.Lock()
		if err := s.answer(tcp); err != nil {
			_ = tcp.Close() // nothing was written to it
			if time.Since(s.refusedAt) > 10*time.Second {
				s.refusedAt = time.Now()
				s.Log.Info("refused a BGP connection", "from", endpoint(tcp.RemoteAddr()).Addr(), "reason", err)
			}
		}
		s.mu.Unlock()
	}
}

// answer takes a call. A neighbour's is never refused for the state that its session is in.
func (s *Speaker) answer(tcp *net.TCPConn) error {
	n, err := s.caller(endpoint(tcp.RemoteAddr()).Addr())
	if err != nil {
		return err
	}
	config := &n.config.Session
	wanted, local := config.LocalAddress.WithZone(""), endpoint(tcp.LocalAddr()).Addr().WithZone("")
	if n.admin != Up {
		return errors.New("it is held down")
	} else if isAddress(wanted) && wanted != local && config.BindInterface == "" {
		n.noteError("it called "+local.String()+", and local-address is "+wanted.String(), time.Now(), true)
		return errors.New(n.lastError)
	}
	if err := tuneAccepted(tcp, config, s.kindOf(n)); err != nil {
		return err
	}
	if theirs := slices.DeleteFunc(slices.Clone(n.opening), func(c *conn) bool { return c.ours }); len(theirs) >= maxOpening {
		s.end(theirs[0], ending{sent: &wire.Notification{Cause: wire.Collision}})
	}
	s.serve(n, tcp, false)
	return nil
}

// caller returns the neighbour that has an address, which may be a new dynamic one.
func (s *Speaker) caller(addr netip.Addr) (*neighbor, error) {
	if n := s.byAddress[addr]; n != nil {
		return n, nil
	}
	// Linux checks a password only for an address that it has been told of.
	if n := s.neighbors[addr.Zone()]; n != nil && n.config.Interface != "" && n.established == nil && n.config.Password == "" {
		s.found(n, addr)
		return n, nil
	}
	config, ok := s.config.dynamicFor(addr)
	if !ok || s.ctx.Err() != nil {
		return nil, errors.New("it is not a neighbour")
	} else if s.dynamic >= maxDynamic {
		return nil, errors.New("there are 4,096 dynamic neighbours already")
	}
	return s.addNeighbor(config, true), nil
}

func (c *Config) dynamicFor(addr netip.Addr) (config Neighbor, ok bool) {
	longest := -1
	for _, d := range c.Dynamic {
		if d.Prefix.Contains(addr.WithZone("")) && d.Prefix.Bits() > longest {
			config, longest = d.Template, d.Prefix.Bits()
		}
	}
	config.Address, config.Interface = addr, ""
	return config, longest >= 0
}
