// Package webpage serves the read-only page on [web] listen.
package webpage

import (
	"fmt"
	"net"
	"os"

	"carom/control/internal/config"
	"carom/control/internal/subsystem"
	"carom/internal/api"
	"carom/internal/web"
)

// Subsystem runs [web].
type Subsystem struct {
	subsystem.Base
	env *subsystem.Env
	// listen is the setting in effect. While that is not empty, stop ends its server.
	listen string
	stop   func()
}

// New returns the subsystem.
func New(env *subsystem.Env) *Subsystem { return &Subsystem{env: env} }

func (s *Subsystem) Prepare(c *config.Config) (subsystem.Change, error) {
	switch c.Web.Listen {
	case s.listen:
		return subsystem.Change{}, nil
	case "":
		return subsystem.Change{Commit: s.Stop}, nil
	}
	listener, err := net.Listen("tcp", c.Web.Listen)
	if err != nil {
		return subsystem.Change{}, c.Errorf("web.listen", "%w", err)
	}
	change := subsystem.Change{
		Abort: func() { _ = listener.Close() },
		Commit: func() {
			s.Stop()
			s.listen, s.stop = c.Web.Listen, web.Serve(listener, s.site())
		},
	}
	if bound, ok := listener.Addr().(*net.TCPAddr); ok && !bound.IP.IsLoopback() {
		change.Warnings = []string{fmt.Sprintf(
			"the web page has no login, so whoever reaches %s sees the routes, the neighbours and the talkers", c.Web.Listen)}
	}
	return change, nil
}

func (s *Subsystem) site() web.Site {
	name, _ := os.Hostname() // the page does without a name
	return web.Site{
		Routers: []web.Router{{Name: name, API: api.Client(s.env.Socket)}},
		Hosts:   func() []string { return s.env.Config().Web.Hosts },
	}
}

func (s *Subsystem) Stop() {
	if s.listen != "" {
		s.stop()
		s.listen = ""
	}
}
