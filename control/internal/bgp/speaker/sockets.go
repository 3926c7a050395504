package speaker

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const (
	maxTTL = 255
	// networkControl is the traffic class CS6 (RFC 4594).
	networkControl = 0xc0
)

// socket sets options, and keeps the first error.
type socket struct {
	fd  int
	is6 bool
	err error
}

func control(raw syscall.RawConn, addr netip.Addr, set func(*socket)) error {
	s := socket{is6: addr.Is6()}
	err := raw.Control(func(fd uintptr) {
		s.fd = int(fd)
		set(&s)
	})
	return errors.Join(err, s.err)
}

func (s *socket) check(what string, err error) {
	if s.err == nil && err != nil {
		s.err = fmt.Errorf("set %s: %w", what, err)
	}
}

func (s *socket) setIP(what string, option4, option6, value int) {
	if s.is6 {
		s.check(what, unix.SetsockoptInt(s.fd, unix.IPPROTO_IPV6, option6, value))
	} else {
		s.check(what, unix.SetsockoptInt(s.fd, unix.IPPROTO_IP, option4, value))
	}
}

func (s *socket) setTTL(ttl int) { s.setIP("the TTL", unix.IP_TTL, unix.IPV6_UNICAST_HOPS, ttl) }

// setPassword sets the key of RFC 2385 for some addresses. An empty one removes it.
func (s *socket) setPassword(to netip.Prefix, password string) {
	sig := unix.TCPMD5Sig{Flags: unix.TCP_MD5SIG_FLAG_PREFIX, Prefixlen: uint8(to.Bits()), Keylen: uint16(len(password))}
	copy(sig.Key[:], password)
	if s.is6 {
		sig.Addr.Family = unix.AF_INET6
		copy(sig.Addr.Data[6:], to.Addr().AsSlice())
	} else {
		sig.Addr.Family = unix.AF_INET
		copy(sig.Addr.Data[2:], to.Addr().AsSlice())
	}
	s.check("the password for "+to.String(), unix.SetsockoptTCPMD5Sig(s.fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG_EXT, &sig))
}

// ttl is what we send with.
func (c *Session) ttl(kind Kind) int {
	switch {
	case c.MinTTL > 0:
		return maxTTL
	case c.TTL > 0:
		return int(c.TTL)
	case kind == Internal || c.PeerAS == 0:
		return maxTTL
	}
	return 1
}

// tune sets what a connection needs from its start.
func (s *socket) tune(c *Session, kind Kind) {
	s.setTTL(c.ttl(kind))
	s.setIP("the traffic class", unix.IP_TOS, unix.IPV6_TCLASS, networkControl)
	if c.MinTTL > 0 {
		s.setIP("the least TTL", unix.IP_MINTTL, unix.IPV6_MINHOPCOUNT, int(c.MinTTL))
	}
	if c.MSS > 0 {
		s.check("the MSS", unix.SetsockoptInt(s.fd, unix.IPPROTO_TCP, unix.TCP_MAXSEG, int(c.MSS)))
	}
}

func controlConn(tcp *net.TCPConn, set func(*socket)) error {
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, endpoint(tcp.LocalAddr()).Addr(), set)
}

func tuneAccepted(tcp *net.TCPConn, c *Session, kind Kind) error {
	return controlConn(tcp, func(s *socket) { s.tune(c, kind) })
}

// setSendHold has Linux keep the send hold timer for what has already left us.
func setSendHold(tcp *net.TCPConn, sendHold time.Duration) error {
	return controlConn(tcp, func(s *socket) {
		s.check("the send hold time", unix.SetsockoptInt(s.fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(sendHold.Milliseconds())))
	})
}

func hostPrefix(addr netip.Addr) netip.Prefix { return netip.PrefixFrom(addr, addr.BitLen()) }

func dial(ctx context.Context, to netip.AddrPort, c *Session, kind Kind) (*net.TCPConn, error) {
	dialer := net.Dialer{Timeout: callTimeout, KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) error {
		return control(raw, to.Addr(), func(s *socket) {
			s.tune(c, kind)
			if c.Password != "" {
				s.setPassword(hostPrefix(to.Addr()), c.Password)
			}
			if c.BindInterface != "" {
				s.check("the interface", unix.BindToDevice(s.fd, c.BindInterface))
			}
			if c.LocalPort != 0 {
				s.check("the port's reuse", unix.SetsockoptInt(s.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
			}
		})
	}}
	dialer.SetMultipathTCP(false) // it has neither passwords nor a least TTL
	from := &net.TCPAddr{Port: int(c.LocalPort)}
	if isAddress(c.LocalAddress) {
		from.IP, from.Zone = c.LocalAddress.AsSlice(), c.LocalAddress.Zone()
		if from.Zone == "" && c.LocalAddress.IsLinkLocalUnicast() {
			from.Zone = to.Addr().Zone()
		}
	}
	if from.IP != nil || from.Port != 0 {
		dialer.LocalAddr = from
	}
	conn, err := dialer.DialContext(ctx, "tcp", to.String())
	if err != nil {
		return nil, err
	}
	return conn.(*net.TCPConn), nil
}

// listener is a listening socket, with the passwords that it has.
type listener struct {
	*net.TCPListener
	addr      netip.Addr
	passwords map[netip.Prefix]string
}

// listen sets the passwords before the first call can come.
func listen(at netip.AddrPort, passwords map[netip.Prefix]string) (*listener, error) {
	l := &listener{addr: at.Addr(), passwords: map[netip.Prefix]string{}}
	config := net.ListenConfig{KeepAlive: -1, Control: func(_, _ string, raw syscall.RawConn) error {
		return control(raw, at.Addr(), func(s *socket) {
			s.setTTL(maxTTL) // for a neighbour with RFC 5082
			l.changePasswords(s, passwords)
		})
	}}
	config.SetMultipathTCP(false)
	network := "tcp4"
	if at.Addr().Is6() {
		network = "tcp6"
	}
	inner, err := config.Listen(context.Background(), network, at.String())
	if err != nil {
		return nil, err
	}
	l.TCPListener = inner.(*net.TCPListener)
	return l, nil
}

// setPasswords gives it exactly those of some passwords that are for its family.
func (l *listener) setPasswords(passwords map[netip.Prefix]string) error {
	raw, err := l.SyscallConn()
	if err != nil {
		return err
	}
	return control(raw, l.addr, func(s *socket) { l.changePasswords(s, passwords) })
}

func (l *listener) changePasswords(s *socket, passwords map[netip.Prefix]string) {
	for to := range l.passwords {
		if passwords[to] == "" {
			s.setPassword(to, "")
			delete(l.passwords, to)
		}
	}
	for to, password := range passwords {
		if to.Addr().Is6() != s.is6 || l.passwords[to] == password {
			continue
		}
		if s.setPassword(to, password); s.err != nil {
			return
		}
		l.passwords[to] = password
	}
}
