package speaker

import (
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"carom/control/internal/bgp/wire"
	"carom/control/internal/rib"
	"carom/internal/lab/labtest"
)

func (s *subject) blames(n int, want string) {
	s.t.Helper()
	soon(s.t, "the last error", want, func() string {
		if got := s.statusOf(n).LastError; !strings.Contains(got, want) {
			return got
		}
		return want
	})
}

func (s *subject) awaitState(n int, want State) {
	s.t.Helper()
	soon(s.t, "the state", want, func() State { return s.statusOf(n).State })
}

func TestABadStartIsRefusedAndNamed(t *testing.T) {
	s := start(t, Options{}, passive(2, 2, func(n *Neighbor) { n.Role = wire.Provider }))
	newMock(t, 2, 9).dial(s).greet().endsWith(wire.BadPeerAS)
	s.blames(2, "it says that it is AS 9, and peer-as is 2")
	newMock(t, 2, 2, func(o *wire.Open) { o.Role = wire.Provider }).dial(s).greet().endsWith(wire.RoleMismatch)
	newMock(t, 2, 2).dial(s).send(wire.AppendEndOfRIB(nil, wire.IPv4)).endsWith(wire.UnexpectedInOpen)
	newMock(t, 2, 2).dial(s).send([]byte("GET / HTTP/1.1\r\nHost: x\r\n\r\n")).endsWith(wire.NotSynchronized)
	stranger := newMock(t, 9, 9).dial(s).greet()
	if stranger.endsWith(0); stranger.has().theirs != nil {
		t.Error("a stranger was sent an OPEN")
	}
	s.peer(2, 2, func(o *wire.Open) { o.Role = wire.Customer }).send(wire.Farewell(wire.Shutdown, "back at\n5").Append(nil))
	s.blames(2, `received administrative shutdown "back at\n5"`)
}

func TestAMalformedUpdateCostsWhatRFC7606Says(t *testing.T) {
	s := start(t, Options{}, passive(2, 2))
	m := s.peer(2, 2)
	m.announce(m.attrs(), net1, net2)
	bad, _ := m.out.AppendUpdates(nil, wire.IPv4, m.attrs(), nlris(net1))
	bad[wire.HeaderSize+7] = 9 // ORIGIN
	s.quiet(m.send(bad))
	s.forwards(net1, "")
	s.forwards(net2, "[198.18.0.2] []")
	bad[len(bad)-4] = 33 // the prefix's length
	m.send(bad).endsWith(wire.BadNetwork)
	if got := s.statusOf(2).Malformed; got != 2 {
		t.Errorf("%d UPDATEs count as malformed", got)
	}
}

func TestHoldTimerAndKeepalives(t *testing.T) {
	t.Parallel()
	s := start(t, Options{}, passive(2, 2), passive(3, 3))
	silent, timeless := s.peer(2, 2, func(o *wire.Open) { o.HoldTime = 3 }), s.peer(3, 3, func(o *wire.Open) { o.HoldTime = 0 })
	silent.endsWith(wire.HoldExpired)
	if got, other := silent.has(), timeless.has(); got.keepalives < 2 || other.keepalives != 1 || other.closed {
		t.Errorf("with a hold time it heard %+v, and without one %+v", got, other)
	}
}

func TestSendHoldTimer(t *testing.T) {
	s := start(t, Options{}, passive(2, 2))
	m := s.peer(2, 2)
	m.reading.Lock()
	defer m.reading.Unlock()
	var c *conn
	s.locked(func() { c = s.neighbors[host(2).String()].established })
	if c.send(slices.Repeat(wire.AppendKeepalive(nil), 1<<20), 50*time.Millisecond) {
		t.Fatal("20 MB went to a neighbour that does not read")
	}
	s.blames(2, "send hold timer expired")
}

// called returns an active neighbour, and the listener that it is called at.
func called(t *testing.T, n int) (Neighbor, *net.TCPListener) {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: host(n).AsSlice()})
	labtest.Check(t, err, l.SetDeadline(time.Now().Add(patience)))
	t.Cleanup(func() { _ = l.Close() })
	return passive(n, uint32(n), func(c *Neighbor) {
		c.Passive, c.RemotePort, c.ConnectRetry = false, endpoint(l.Addr()).Port(), 2*time.Minute
	}), l
}

func TestACollisionKeepsTheCallOfTheHigherID(t *testing.T) {
	for _, id := range []netip.Addr{ourID.Prev(), ourID.Next()} {
		config, l := called(t, 2)
		s, withID := start(t, Options{}, config), func(o *wire.Open) { o.RouterID = id }
		conn, err := l.Accept()
		labtest.Check(t, err)
		kept, lost := newMock(t, 2, 2, withID).use(conn), newMock(t, 2, 2, withID).dial(s)
		kept.send(kept.open.Append(nil))
		s.awaitState(2, OpenConfirm)
		lost.send(lost.open.Append(nil))
		if ourID.Less(id) {
			kept, lost = lost, kept
		}
		lost.endsWith(wire.Collision)
		kept.send(wire.AppendKeepalive(nil))
		s.awaitState(2, Established)
	}
}

func TestASecondCallLeavesALiveSessionAlone(t *testing.T) {
	t.Parallel()
	s := start(t, Options{}, passive(2, 2))
	first := s.peer(2, 2)
	newMock(t, 2, 2).dial(s).greet().endsWith(wire.Collision)
	s.quiet(first)
}

func TestANewRouteEndsTheWaitToCall(t *testing.T) {
	config, l := called(t, 2)
	s := start(t, Options{})
	s.igp.set(host(2), rib.Reach{})
	s.change(func(c *Config) { c.Neighbors = []Neighbor{config} })
	conn, err := l.Accept()
	labtest.Check(t, err, conn.Close())
	s.awaitState(2, Active)
	s.locked(func() {
		n := s.neighbors[host(2).String()]
		n.stopCalling()
		n.callAt, n.backOff = time.Now().Add(time.Hour), time.Hour
	})
	s.igp.set(host(2), rib.Reach{Reachable: true})
	_, err = l.Accept()
	labtest.Check(t, err)
}

func TestTwoSpeakersMeetWithAPasswordAndTTLSecurity(t *testing.T) {
	t.Parallel()
	a, b := start(t, Options{}), start(t, Options{})
	meet := func(password string, ttl uint8) {
		b.change(func(c *Config) {
			c.AS, c.RouterID = 2, hopOf(2)
			c.Neighbors = []Neighbor{passive(1, ourAS, func(n *Neighbor) {
				n.Passive, n.RemotePort, n.LocalAddress, n.Password, n.TTL = false, a.config.Port, host(2), password, ttl
			})}
		})
	}
	guarded := func(c *Config) {
		group := passive(0, 2, func(n *Neighbor) { n.Password, n.MinTTL = "secret", 255 })
		c.Dynamic = []Dynamic{{prefix("127.0.0.0/24"), group}}
	}
	a.change(guarded)
	for password, ttl := range map[string]uint8{"wrong": 255, "": 255, "secret": 64} {
		meet(password, ttl)
		time.Sleep(300 * time.Millisecond)
		if b.statusOf(1).State == Established && a.statusOf(2).State == Established {
			labtest.Check(t, b.Add([]LocalPath{{NLRI: nth(1)}}))
			time.Sleep(100 * time.Millisecond)
			if a.statusOf(2).Families[wire.IPv4].Received > 0 {
				t.Fatalf("a session works with the password %q and a TTL of %d", password, ttl)
			}
		}
	}
	meet("secret", 255)
	a.awaitState(2, Established)
	b.Close()

	// The call with a low TTL may keep its neighbour until the hold timer ends, because its last packets are
	// dropped too. So another pair shows that a dynamic neighbour goes with its session.
	a, b = start(t, Options{}), start(t, Options{})
	a.change(guarded)
	meet("secret", 255)
	a.awaitState(2, Established)
	b.Close()
	soon(t, "the count of dynamic neighbours", 0, func() int { return len(a.Neighbors()) })
}

func TestPrefixLimit(t *testing.T) {
	limit := func(restart time.Duration) func(*Neighbor) {
		return func(n *Neighbor) { n.Limits[wire.IPv4] = Limit{Max: 2, Restart: restart} }
	}
	s := start(t, Options{}, passive(2, 2, limit(0)), passive(3, 3, limit(100*time.Millisecond)))
	for n := 2; n <= 3; n++ {
		m := s.peer(n, uint32(n))
		m.announce(m.attrs(), net1, net2)
		s.quiet(m)
		m.announce(m.attrs(), net3)
		m.endsWith(wire.TooManyPrefixes)
	}
	soon(t, "the second neighbour", Up, func() Admin { return s.statusOf(3).Admin })
	newMock(t, 2, 2).dial(s).greet().endsWith(0)
	s.checkEmpty()
	s.Release()
	s.peer(2, 2)
}

func TestOneDestinationTakesOnlySoManyPaths(t *testing.T) {
	s := start(t, Options{}, passive(2, 2, func(n *Neighbor) { n.Families[wire.IPv4].ReceivePaths = true }))
	m, list := s.peer(2, 2, func(o *wire.Open) { o.Families[wire.IPv4].SendPaths = true }), slices.Repeat(nlris(net1), 300)
	for i := range list {
		list[i].ID = uint32(i)
	}
	m.announceAll(wire.IPv4, m.attrs(), list)
	s.quiet(m)
	if got := s.statusOf(2); got.Families[wire.IPv4].Received != maxPathsPerDest || got.Malformed == 0 {
		t.Errorf("it has %+v, and %d count as malformed", got.Families[wire.IPv4], got.Malformed)
	}
}

func graceful(n *Neighbor) {
	n.Restart = Restart{Enabled: true, Notification: true, LongLived: true, Time: time.Minute}
	for f := range n.Families {
		n.Families[f].Graceful = true
	}
}

func restarting(seconds uint16, forwarding bool) func(*wire.Open) {
	return func(o *wire.Open) {
		o.Graceful, o.RestartTime = true, seconds
		o.Families[wire.IPv4].Graceful, o.Families[wire.IPv4].Forwarding = true, forwarding
	}
}

func TestHelpingANeighbourRestart(t *testing.T) {
	const forwarded, net6 = "[198.18.0.2] []", "2001:db8::/32"
	crash := func(m *mock) { labtest.Check(t, m.conn.Close()) }
	notify := func(cause wire.Cause) func(*mock) {
		return func(m *mock) { m.send((&wire.Notification{Cause: cause}).Append(nil)) }
	}
	withNotification := func(o *wire.Open) { o.GracefulNotification = true }
	for name, c := range map[string]struct {
		open       func(*wire.Open)
		end        func(*mock)
		keptAtDown bool
		back       func(*wire.Open)
		keptAtUp   bool
	}{
		"it has kept forwarding":           {end: crash, keptAtDown: true, back: restarting(60, true), keptAtUp: true},
		"it has not":                       {end: crash, keptAtDown: true, back: restarting(60, false)},
		"it is back without the feature":   {end: crash, keptAtDown: true, back: func(*wire.Open) {}},
		"a NOTIFICATION":                   {end: notify(wire.Reset), back: restarting(60, true)},
		"a NOTIFICATION, with RFC 8538":    {open: withNotification, end: notify(wire.Reset), keptAtDown: true, back: restarting(60, true), keptAtUp: true},
		"a hard reset, with that RFC also": {open: withNotification, end: notify(wire.HardReset), back: restarting(60, true)},
	} {
		t.Run(name, func(t *testing.T) {
			s := start(t, Options{}, passive(2, 2, graceful))
			m := s.peer(2, 2, restarting(60, false), func(o *wire.Open) {
				if c.open != nil {
					c.open(o)
				}
			})
			kept := func(want bool) {
				t.Helper()
				if got := s.statusOf(2).Families[wire.IPv4]; got.Stale != want {
					t.Fatalf("its family stands as %+v", got)
				}
				s.forwards(net1, map[bool]string{true: forwarded}[want])
			}
			m.announce(m.attrs(), net1, net2)
			m.announce(m.attrs(), net6)
			s.forwards(net6, forwarded)
			c.end(m)
			s.forwards(net6, "") // its capability does not name the family
			kept(c.keptAtDown)
			m = s.peer(2, 2, c.back)
			m.announce(m.attrs(), net2)
			s.quiet(m)
			kept(c.keptAtUp)
			m.endOfRIB()
			s.quiet(m)
			kept(false)
			s.forwards(net2, forwarded)
		})
	}
}

func TestLongLivedRestart(t *testing.T) {
	t.Parallel()
	longLived := func(o *wire.Open) {
		o.LongLived, o.Families[wire.IPv4].LongLived, o.Families[wire.IPv4].LongLivedTime = true, true, 2
	}
	s := start(t, Options{}, passive(2, 2, graceful), passive(3, 3, graceful), passive(4, 4))
	m, aware, unaware := s.peer(2, 2, restarting(0, false), longLived), s.peer(3, 3, longLived), s.peer(4, 4)
	m.announce(m.attrs(), net1, net2)
	m.announce(m.attrs().WithCommunity(wire.NoLongLived), net3)
	aware.announce(aware.attrs(9, 9, 9), net2)
	s.quiet(m, aware, unaware)
	labtest.Check(t, m.conn.Close())
	aware.gets(net1, "[64500 2] via 127.0.0.1 8:ffff0006")
	unaware.gets(net1, "")
	s.forwards(net2, "[198.18.0.3] [198.18.0.2]")
	s.forwards(net3, "")
	s.forwards(net1, "[198.18.0.2] []")
	s.forwards(net1, "")
}

func TestOurRoutesWaitAfterOurOwnRestart(t *testing.T) {
	t.Parallel()
	s := start(t, Options{Restarting: true, Deferral: time.Minute}, passive(2, 2, graceful), passive(3, 3, graceful))
	labtest.Check(t, s.Add([]LocalPath{{NLRI: nlris(net1)[0]}}))
	first := s.peer(2, 2, restarting(60, false))
	first.endOfRIB()
	waits := func(why string) {
		t.Helper()
		time.Sleep(4 * tickPause)
		if got := first.has(); got.updates+got.endsOfRIB > 0 || !s.statusOf(3).Awaited || !got.theirs.Restarting || !got.theirs.Families[0].Forwarding {
			t.Fatalf("%s, the first has heard %+v", why, got)
		}
	}
	waits("before the second neighbour connects")
	second := s.peer(3, 3, restarting(60, false))
	waits("before the second neighbour's End-of-RIB")
	second.endOfRIB()
	first.gets(net1, "[64500] via 127.0.0.1")
	soon(t, "the count of End-of-RIBs", int(wire.Families), func() int { return first.has().endsOfRIB })
	s.Abandon()
	first.endsWith(0)
}

func TestConfigureChangesAllOrNothing(t *testing.T) {
	s := start(t, Options{}, passive(2, 2), passive(3, 3), passive(4, 4))
	kept, restarted, removed := s.peer(2, 2), s.peer(3, 3), s.peer(4, 4)
	_, busy := called(t, 1)
	for name, edit := range map[string]func(*Config){
		"a port in use":      func(c *Config) { c.Port = endpoint(busy.Addr()).Port() },
		"a neighbour twice":  func(c *Config) { c.Neighbors = []Neighbor{passive(5, 5), passive(5, 6)} },
		"a hold time of 1 s": func(c *Config) { c.Neighbors = []Neighbor{passive(5, 5, func(n *Neighbor) { n.Hold = time.Second })} },
	} {
		c := s.config
		c.Neighbors = nil
		edit(&c)
		if _, err := s.Configure(c); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
	s.quiet(kept, restarted, removed)
	changes := s.change(func(c *Config) {
		c.Neighbors[0].Description, c.Neighbors[1].Hold, c.Neighbors[2] = "new", time.Minute, passive(5, 5)
	})
	if got := slices.Concat(changes.Restarted, changes.Removed, changes.Added); !slices.Equal(got, []string{"127.0.0.3", "127.0.0.4", "127.0.0.5"}) {
		t.Errorf("the changes are %+v", changes)
	}
	restarted.endsWith(wire.Reconfigured)
	removed.endsWith(wire.Deconfigured)
	s.quiet(kept)
	labtest.Check(t, s.Disable("127.0.0.2", ""))
	kept.endsWith(wire.Shutdown)
	s.change(func(*Config) {})
	newMock(t, 2, 2).dial(s).greet().endsWith(0)
	labtest.Check(t, s.Enable("127.0.0.2"))
	s.peer(2, 2)
}
