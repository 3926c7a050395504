package speaker

import (
	"math/rand/v2"
	"net/netip"
	"time"

	"golang.org/x/sys/unix"

	"carom/control/internal/bfd"
)

func (s *Speaker) remove(key Key) {
	if fd := s.sessions[key].fd; fd != 0 {
		_ = unix.Close(fd)
	}
	delete(s.sessions, key)
}

// match opens and closes sessions and their sockets.
func (s *Speaker) match(wanted map[Key]Request) {
	for key, session := range s.sessions {
		_, ok := wanted[key]
		if !ok && session.cover != nil {
			session.uncover()
			s.spare, session.cover = append(s.spare, session.cover), nil
		}
		switch {
		case ok && session.leaving > 0, !ok && (s.quiet.Load() || session.Local.State == bfd.Down):
			s.remove(key)
		case !ok && session.leaving == 0:
			session.Disable()
			session.leaving = farewells
		}
	}
	s.reopenAt = 0
	used := map[link]bool{}
	for key, r := range wanted {
		if s.sessions[key] == nil {
			fresh := &session{Session: s.begin(r), to: key.link().address(key.Addr, bfd.Port), raw: rawAddress(key), cover: s.spare[len(s.spare)-1]}
			if s.sessions[key], s.spare = fresh, s.spare[:len(s.spare)-1]; r.Earlier != nil {
				fresh.port = r.Earlier.Port
			}
		}
		session := s.sessions[key]
		session.Configure(r.Config)
		if used[key.link()], session.unopened = true, s.open(key.link(), session, r.Source); session.unopened != nil {
			s.reopenAt = time.Since(s.start) + reopenInterval
		}
	}
	for l, fd := range s.listeners {
		if !used[l] {
			_ = unix.Close(fd)
			delete(s.listeners, l)
			delete(s.links, int32(fd))
		}
	}
}

func (s *Speaker) begin(r Request) *bfd.Session {
	if e := r.Earlier; e != nil {
		return bfd.Resume(time.Since(s.start), r.Config, e.Local, e.Remote)
	}
	for {
		mine, taken := rand.Uint32(), false
		for _, other := range s.sessions {
			taken = taken || other.Local.Mine == mine
		}
		if mine != 0 && !taken {
			return bfd.New(r.Config, mine)
		}
	}
}

func (s *Speaker) open(l link, session *session, source netip.Addr) (err error) {
	if s.listeners[l] == 0 {
		fd, err := l.listen()
		if err == nil {
			err = s.watch(fd)
		}
		if err != nil {
			return err
		}
		s.listeners[l], s.links[int32(fd)] = fd, l
	}
	if session.fd != 0 && session.source != source {
		session.uncover()
		_ = unix.Close(session.fd)
		session.fd = 0
	}
	if session.source = source; session.fd == 0 {
		session.fd, session.port, err = l.sender(source, session.port)
	}
	return err
}
