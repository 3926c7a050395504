package control

import (
	"errors"
	"net/http"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/nonstop"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

// serveStop lets a client end Run.
func (r *router) serveStop(mux *mgmt.Mux) {
	mux.Stream("POST /stop", func(request *http.Request, out *mgmt.Stream) error {
		stop, err := mgmt.Decode[api.Stop](request)
		if err != nil {
			return err
		} else if stop.KeepForwarding && !r.env.Config().Nonstop() {
			return errors.New(`nothing can keep forwarding: set dataplane.nonstop, such as to "2m", and reload`)
		}
		result := api.Result{Warnings: []string{}}
		if stop.KeepForwarding && r.env.Phase() == subsystem.Forwarding {
			result.Warnings = append(result.Warnings, r.nonstop.Warnings()...)
		}
		mgmt.Send(out, result)
		out.Flush() // before the server closes
		r.keep.Store(stop.KeepForwarding)
		r.interrupt()
		return nil
	})
}

// Socket returns the management socket that a configuration names, or "".
func Socket(configPath string) (string, error) {
	c, err := config.Load(configPath)
	if err != nil {
		return "", err
	}
	return c.Socket, nil
}

// Remains returns the forwarding that an ended run of a socket's router has left
// behind, or nil, and with remove removes it. A configuration, unless its path is
// "", says where else to look.
func Remains(configPath, socket string, remove bool) (_ *api.Remains, err error) {
	var c *config.Config
	if configPath != "" {
		if c, err = config.Load(configPath); err != nil {
			return nil, err
		}
	}
	remains, err := nonstop.FindRemains(c, socket)
	if err != nil {
		return nil, err
	}
	defer remains.Close()
	described := remains.Describe()
	if remove {
		err = remains.Remove()
	}
	return described, err
}
