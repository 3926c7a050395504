package rpki

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"os"
	"time"
)

// The timers of RFC 8210, 6, which a cache of version 1 replaces.
var defaultTimers = timers{refresh: time.Hour, retry: 10 * time.Minute, expire: 2 * time.Hour}

type timers struct{ refresh, retry, expire time.Duration }

func timersOf(p pdu) timers {
	within := func(word int, least, most uint32) time.Duration {
		return time.Duration(min(max(p.word(word), least), most)) * time.Second
	}
	t := timers{refresh: within(1, 1, 86400), retry: within(2, 1, 7200), expire: within(3, 600, 172800)}
	t.refresh = min(t.refresh, t.expire*3/4)
	return t
}

const (
	// MaxRecords bounds a cache's records, and the changes in one answer.
	MaxRecords = 4_000_000
	// answerTime bounds the wait for a whole answer.
	answerTime = 5 * time.Minute
	// queryPause is the least time between queries, however often a cache notifies us.
	queryPause = 200 * time.Millisecond
	// noDataPause is the longest wait for a cache that has no data yet.
	noDataPause = 30 * time.Second
)

// errDowngrade means that the cache may speak only version 0.
var errDowngrade = errors.New("it does not speak version 1 of the protocol")

// session is one connection to a cache. It begins with a Reset Query, so it needs nothing from an earlier one.
type session struct {
	cache   *cache
	version uint8
	// agreed means that the version is settled (RFC 8210, 7).
	agreed bool
	// synced means that id and serial describe the cache's table, so the next query may be a Serial Query.
	synced bool
	id     uint16
	serial uint32
	timers timers

	// asked is set from a query to the end of its answer, and answering from the Cache Response.
	asked, answering bool
	changes          []change
	// notified is a serial number that was announced during an answer.
	notified *uint32
	// due is when to ask next or, once asked, when to give up.
	due, askedAt time.Time
}

// run returns when the connection is of no more use.
func (s *session) run(conn net.Conn) error {
	var deadline time.Time
	for reader := newReader(conn); ; {
		if !s.asked && !time.Now().Before(s.due) {
			_ = conn.SetWriteDeadline(time.Now().Add(answerTime))
			if _, err := conn.Write(s.query()); err != nil {
				return err
			}
		}
		if deadline != s.due {
			deadline = s.due
			_ = conn.SetReadDeadline(deadline)
		}
		p, err := readPDU(reader)
		switch late := errors.Is(err, os.ErrDeadlineExceeded); {
		case err == nil:
			err = s.receive(p)
		case late && s.asked:
			err = fmt.Errorf("it has not answered within %v", answerTime)
		case late:
			err = nil
		}
		// An Error Report is never answered with another (RFC 8210, 5.11).
		if f, ok := errors.AsType[*fault](err); ok && (len(f.about) == 0 || f.about.kind() != errorReport) {
			_ = conn.SetWriteDeadline(time.Now().Add(time.Second))
			_, _ = conn.Write(f.report(s.version))
		}
		if err != nil {
			return err
		}
	}
}

func (s *session) query() pdu {
	s.asked, s.askedAt, s.notified = true, time.Now(), nil
	s.due = s.askedAt.Add(answerTime)
	if !s.synced {
		s.cache.count(resetQuery)
		return newPDU(s.version, resetQuery, 0, nil)
	}
	s.cache.count(serialQuery)
	return newPDU(s.version, serialQuery, s.id, binary.BigEndian.AppendUint32(nil, s.serial))
}

// rest ends an exchange. The next begins after a wait.
func (s *session) rest(wait time.Duration) {
	s.asked, s.answering, s.changes = false, false, nil
	s.due = time.Now().Add(max(wait, queryPause-time.Since(s.askedAt)))
}

func (s *session) receive(p pdu) error {
	switch {
	case p.kind() == errorReport:
		return s.receiveError(p)
	case !s.agreed && p.kind() == serialNotify: // RFC 8210, 7
		return nil
	case !s.agreed && p.version() > s.version:
		return faultIn(p, unsupportedVersion, "it answers in version %d", p.version())
	case !s.agreed:
		s.version, s.agreed = p.version(), true
	case p.version() != s.version:
		return faultIn(p, unexpectedVersion, "it has changed to version %d", p.version())
	}
	if err := p.check(); err != nil {
		return err
	}
	s.cache.count(p.kind())
	if kind := p.kind(); (kind == serialNotify || kind == cacheResponse) && s.synced || kind == endOfData && s.answering {
		if p.field() != s.id { // RFC 8210, 5.1
			s.cache.flush()
			return faultIn(p, corruptData, "its session ID has changed from %d to %d", s.id, p.field())
		}
	}
	switch kind := p.kind(); {
	case kind == serialNotify && s.asked:
		s.notified = new(p.word(0))
	case kind == serialNotify:
		s.rest(0)
	case kind == cacheReset && s.asked && !s.answering && s.synced:
		s.synced = false
		s.rest(0)
	case kind == cacheResponse && s.asked && !s.answering:
		s.answering, s.id = true, p.field()
	case (kind == ipv4Prefix || kind == ipv6Prefix) && s.answering:
		return s.receivePrefix(p)
	case kind == routerKey && s.answering: // only BGPsec has a use for it
	case kind == endOfData && s.answering:
		return s.commit(p)
	default:
		return faultIn(p, corruptData, "a PDU of type %d is out of place", kind)
	}
	return nil
}

func (s *session) receiveError(p pdu) error {
	s.cache.count(errorReport)
	switch {
	case p.field() == noData: // the only error that is not fatal (RFC 8210, 8.4)
		s.synced = false
		s.cache.setError(p.complaint())
		s.rest(min(s.timers.retry, noDataPause))
		return nil
	case p.field() == unsupportedVersion && !s.agreed && s.version > 0:
		return errDowngrade
	}
	return p.complaint()
}

func (s *session) receivePrefix(p pdu) error {
	c, err := p.change()
	if err != nil {
		return err
	} else if len(s.changes) == s.cache.limit {
		return faultIn(nil, internalError, "its answer is over the limit of %d records", s.cache.limit)
	}
	s.changes = append(s.changes, c)
	return nil
}

// commit takes a whole answer at once. That to a Reset Query replaces all that the cache has said.
func (s *session) commit(p pdu) error {
	base := &table{}
	if s.synced {
		base = s.cache.table.Load()
	}
	next, bad := base.apply(s.changes)
	switch {
	case bad != nil && bad.announce:
		return faultIn(nil, duplicateAnnouncement, "%v", bad.roa())
	case bad != nil:
		return faultIn(nil, unknownWithdrawal, "%v", bad.roa())
	case len(next.records) > s.cache.limit:
		return faultIn(nil, internalError, "it has more than the limit of %d records", s.cache.limit)
	}
	if s.version > 0 {
		s.timers = timersOf(p)
	}
	s.synced, s.serial = true, p.word(0)
	s.cache.publish(next, s.serial, s.timers.expire)
	if s.notified != nil && *s.notified != s.serial {
		s.rest(0)
	} else {
		s.rest(s.timers.refresh)
	}
	return nil
}
