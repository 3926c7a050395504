package speaker

import (
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"sync"
	"time"

	"carom/control/internal/bgp/session"
	"carom/control/internal/bgp/wire"
)

const (
	// lingerTime is how long a connection that has ended may take to deliver its NOTIFICATION.
	lingerTime = time.Second
	// A connection's buffer starts small, and grows when a table comes.
	smallBuffer, largeBuffer = 2 * wire.MaxSize, 128 << 10
	// turnBytes is how much of it is applied before others get the lock.
	turnBytes = 16 << 10
)

// conn is a TCP connection with a neighbour. It has three goroutines: read, keepAlive and, once it is
// established, advertise. So keepalives go out whatever the tables are doing.
type conn struct {
	*net.TCPConn
	speaker  *Speaker
	neighbor *neighbor
	// ours means that we made the call.
	ours     bool
	sentOpen []byte
	// wake tells advertise of work, and confirm tells keepAlive to send at once. done is closed at the end.
	wake, done chan struct{}
	confirm    chan session.Agreed
	// greeted is closed when our first KEEPALIVE has gone, which no UPDATE may overtake.
	greeted chan struct{}
	// writing guards the socket's output, and mute, which is set once a NOTIFICATION has gone.
	writing sync.Mutex
	mute    bool

	// These belong to read, which changes machine only under the speaker's lock.
	machine session.Machine
	decoder wire.Decoder
	update  wire.Update

	// The rest is guarded by the speaker's lock.
	state        State
	ended        bool
	farewell     *wire.Notification
	receivedOpen []byte
	peer         *Peer
	sources      [wire.Families]*source
	outputs      [wire.Families]*output
	endOfRIB     [wire.Families]bool
	warned       [wire.Families]bool
}

// serve starts BGP on a connection.
func (s *Speaker) serve(n *neighbor, tcp *net.TCPConn, ours bool) {
	c := &conn{
		TCPConn: tcp, speaker: s, neighbor: n, ours: ours, state: OpenSent,
		wake: make(chan struct{}, 1), done: make(chan struct{}), confirm: make(chan session.Agreed, 1), greeted: make(chan struct{}),
		machine: session.Machine{Ours: s.open(n), PeerAS: n.config.PeerAS, Interval: n.config.Keepalive},
	}
	c.sentOpen = c.machine.Ours.Append(nil)
	n.opening = append(n.opening, c)
	n.sent.Open++
	s.tellState(n)
	s.tasks.Go(c.read)
	s.tasks.Go(c.keepAlive)
}

// read takes messages until the connection ends.
func (c *conn) read() {
	buffer, filled := make([]byte, smallBuffer), 0
	for heard := time.Now(); ; {
		var deadline time.Time
		if patience := c.machine.Patience(); patience > 0 {
			deadline = heard.Add(patience)
		}
		_ = c.SetReadDeadline(deadline) // it fails only if Read does
		n, err := c.Read(buffer[filled:])
		if errors.Is(err, os.ErrDeadlineExceeded) {
			c.fail(ending{sent: &wire.Notification{Cause: wire.HoldExpired, Detail: "it sent nothing for " + c.machine.Patience().String()}})
			break
		} else if err != nil {
			c.fail(ending{err: err})
			break
		}
		filled += n
		used, alive := c.take(buffer[:filled])
		if !alive {
			break
		} else if used > 0 {
			heard = time.Now()
		}
		rest := buffer[used:filled]
		if filled == len(buffer) && len(buffer) < largeBuffer {
			buffer = make([]byte, largeBuffer)
		}
		filled = copy(buffer, rest)
	}
	// Closing with data unread would reset the connection, and might lose our NOTIFICATION.
	_ = c.SetReadDeadline(time.Time{})
	_, _ = io.Copy(io.Discard, c)
}

// take applies the whole messages at the start of a buffer, and returns their length.
func (c *conn) take(b []byte) (used int, alive bool) {
	for {
		kind, size, fault := c.peek(b[used:])
		switch {
		case fault != nil:
			c.fail(ending{sent: fault})
			return used, false
		case size == 0:
			return used, true
		case kind == wire.TypeUpdate:
			size, alive = c.takeUpdates(b[used:])
		default:
			alive = c.takeControl(kind, b[used:used+size])
		}
		if used += size; !alive {
			return used, false
		}
	}
}

// peek returns the first message's type and size, which is 0 until it has all come.
func (c *conn) peek(b []byte) (wire.Type, int, *wire.Notification) {
	if len(b) < wire.HeaderSize {
		return 0, 0, nil
	}
	kind, size, fault := wire.ParseHeader(b, c.machine.In.Limit())
	if size > len(b) {
		return 0, 0, nil
	}
	return kind, size, fault
}

func (c *conn) fail(why ending) { c.speaker.locked(func() { c.speaker.end(c, why) }) }

// send writes whole messages. It gives up if the neighbour takes nothing for the send hold time (RFC 9687).
func (c *conn) send(b []byte, sendHold time.Duration) bool {
	c.writing.Lock()
	defer c.writing.Unlock()
	if c.mute {
		return false
	}
	c.mute = wire.Type(b[wire.HeaderSize-1]) == wire.TypeNotification
	for len(b) > 0 {
		var deadline time.Time
		if sendHold > 0 {
			deadline = time.Now().Add(sendHold)
		}
		_ = c.SetWriteDeadline(deadline) // it fails only if Write does
		n, err := c.Write(b)
		b = b[n:]
		stalled := errors.Is(err, os.ErrDeadlineExceeded)
		if stalled && n == 0 {
			c.fail(ending{sent: &wire.Notification{Cause: wire.SendHoldExpired, Detail: "it read nothing for " + sendHold.String()}, hard: true})
			_ = c.Close() // no NOTIFICATION could get through
			return false
		} else if err != nil && !stalled {
			// What it sent last may say why, so read is left to end the session.
			time.AfterFunc(lingerTime, func() { c.fail(ending{err: err}) })
			return false
		}
	}
	return true
}

// keepAlive sends the OPEN, the keepalives and the NOTIFICATION, and closes the connection.
func (c *conn) keepAlive() {
	var agreed session.Agreed
	var due <-chan time.Time
	greet := sync.OnceFunc(func() { close(c.greeted) })
	for alive := c.send(c.sentOpen, 0); alive; {
		select {
		case <-c.done:
			alive = false
			continue
		case agreed = <-c.confirm:
		case <-due:
		}
		if agreed.Keepalive > 0 {
			due = time.After(max(jitter(agreed.Keepalive), time.Second))
		}
		alive = c.send(wire.AppendKeepalive(nil), agreed.SendHold())
		greet()
		c.speaker.locked(func() { c.neighbor.sent.Keepalive++ })
	}
	<-c.done
	if c.farewell != nil {
		c.send(c.farewell.Append(nil), 0)
	}
	_ = c.CloseWrite() // the neighbour may have gone
}

// probe has a keepalive sent at once.
func (c *conn) probe() {
	select {
	case c.confirm <- c.machine.Agreed:
	default:
	}
}

// jitter shortens a time by up to a quarter (RFC 4271, 10).
func jitter(d time.Duration) time.Duration { return d - rand.N(d/4+1) }

var outputBuffers = sync.Pool{New: func() any { return new([]byte) }}

// advertise sends what is due, as fast as the neighbour reads it.
func (c *conn) advertise(sendHold time.Duration) {
	select {
	case <-c.done:
	case <-c.greeted:
	}
	for {
		select {
		case <-c.done:
			return
		case <-c.wake:
		}
		for more := true; more; {
			more = false
			for f := range wire.Families {
				left, alive := c.advertiseSome(f, sendHold)
				if !alive {
					return
				}
				more = more || left
			}
		}
		time.Sleep(gatherPause)
	}
}

func (c *conn) advertiseSome(f wire.Family, sendHold time.Duration) (more, alive bool) {
	s, n, o := c.speaker, c.neighbor, c.outputs[f]
	if o == nil {
		return false, true
	}
	s.takeTurn()
	if c.ended || n.restarting || o.waitsForImport || o.due.n == 0 && o.endOfRIBSent {
		defer s.endTurn()
		return false, !c.ended
	}
	b := batches.Get().(*batch)
	endOfRIB := o.pull(b)
	more = o.due.n > 0 || !o.endOfRIBSent
	s.endTurn()

	var sent Messages
	buffer := outputBuffers.Get().(*[]byte)
	defer outputBuffers.Put(buffer)
	*buffer = b.encode((*buffer)[:0], f, c.peer.Out, &sent)
	batches.Put(b)
	if endOfRIB {
		*buffer = wire.AppendEndOfRIB(*buffer, f)
	}
	if len(*buffer) == 0 {
		return more, true
	}
	sent.Update = countMessages(*buffer)
	s.mu.Lock()
	n.sent.Update += sent.Update
	n.sent.WithdrawUpdates += sent.WithdrawUpdates
	n.sent.WithdrawnPrefixes += sent.WithdrawnPrefixes
	s.mu.Unlock()
	return more, c.send(*buffer, sendHold)
}
