package control

import (
	"fmt"
	"net/http"
	"os"
	"slices"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

// listen starts the management API.
func (r *router) listen(c *config.Config) (err error) {
	mux := mgmt.NewMux()
	mgmt.Handle(mux, "GET /status", func(*http.Request) (api.Status, error) { return r.status(), nil })
	mgmt.Handle(mux, "POST /reload", func(*http.Request) (api.Result, error) {
		if phase := r.env.Phase(); phase != subsystem.Forwarding { // reload would wait for the start or the stop
			return api.Result{}, fmt.Errorf("the router is %s", phase)
		}
		return r.reload()
	})
	for _, s := range r.subsystems {
		s.Serve(mux)
	}
	r.api, err = mgmt.Listen(r.env.Context, r.env.Socket, c.SocketGroup, mux, r.env.Log)
	return err
}

func (r *router) status() api.Status {
	phase := r.env.Phase()
	status := api.Status{
		Ready: phase == subsystem.Forwarding, State: string(phase), Version: r.options.Version, PID: os.Getpid(),
		UptimeSeconds: time.Since(r.started).Seconds(), Problems: []string{},
	}
	if status.Ready {
		for _, s := range r.subsystems {
			status.Problems = append(status.Problems, s.Problems()...)
		}
	}
	return status
}

func (r *router) collect(m *subsystem.Metrics) {
	for _, s := range r.subsystems {
		s.Collect(m)
	}
}

// synced reports whether every subsystem has learned its routes.
func (r *router) synced() bool {
	return !slices.ContainsFunc(r.subsystems, func(s subsystem.Subsystem) bool { return !s.Synced() })
}
