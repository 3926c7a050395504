package control

import (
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
	r.serveReload(mux)
	r.serveStop(mux)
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
		Nonstop: r.env.Config().Nonstop(), Holding: r.keeper.Holding(), Orders: r.orders.List(),
	}
	status.ConfirmSeconds = r.trial.left().Seconds()
	if status.Ready {
		status.Problems = append(status.Problems, r.problems()...)
	}
	return status
}

// problems is the one list of what stands wrong, each with its cause and its cure.
func (r *router) problems() (all []string) {
	for _, s := range r.subsystems {
		all = append(all, s.Problems()...)
	}
	return all
}

// logProblems logs each problem as it comes and goes, from now on.
func (r *router) logProblems() {
	var known []string
	look := func() {
		now := r.problems()
		for _, problem := range now {
			if !slices.Contains(known, problem) {
				r.env.Log.Warn("problem", "what", problem)
			}
		}
		for _, problem := range known {
			if !slices.Contains(now, problem) {
				r.env.Log.Info("problem gone", "what", problem)
			}
		}
		known = now
	}
	look()
	r.env.Every(time.Second, nil, look)
}

func (r *router) collect(m *subsystem.Metrics) {
	m.Gauge("problems", "Standing problems, which `carom status` lists.", float64(len(r.problems())))
	for _, s := range r.subsystems {
		s.Collect(m)
	}
}

// synced reports whether every subsystem has learned its routes.
func (r *router) synced() bool {
	return !slices.ContainsFunc(r.subsystems, func(s subsystem.Subsystem) bool { return !s.Synced() })
}
