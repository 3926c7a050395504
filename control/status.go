package control

import (
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/problem"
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
		acknowledged := r.env.Config().Status.Acknowledge
		for _, p := range r.problems() {
			named := api.Problem{Name: p.Name(), Text: p.Text, Acknowledged: p.Among(acknowledged)}
			if status.Named = append(status.Named, named); !named.Acknowledged {
				status.Problems = append(status.Problems, p.Text)
			}
		}
	}
	return status
}

// problems is the one list of what stands wrong, each with its cause and its cure.
func (r *router) problems() (all []problem.Problem) {
	for _, s := range r.subsystems {
		all = append(all, s.Problems()...)
	}
	r.trial.Lock()
	defer r.trial.Unlock()
	if r.trial.outcome != "" {
		all = append(all, problem.ReloadUndone.Of("", "%s", r.trial.outcome))
	}
	return all
}

// logProblems logs each problem as it comes and goes, from now on.
func (r *router) logProblems() {
	journal := problem.NewJournal(r.env.Log)
	look := func() { journal.Update(r.problems()) }
	look()
	r.env.Every(time.Second, nil, look)
}

func (r *router) collect(m *subsystem.Metrics) {
	counted, listed := 0, map[string]bool{}
	for _, p := range r.problems() {
		acknowledged := p.Among(r.env.Config().Status.Acknowledge)
		if !acknowledged {
			counted++
		}
		if name := strings.ToValidUTF8(p.Name(), "?"); !listed[name] {
			listed[name] = true
			m.Gauge("problem", "A standing problem, which is 0 if it is acknowledged.", subsystem.Boolean(!acknowledged), "name", name)
		}
	}
	m.Gauge("problems", "Standing problems that are not acknowledged, which `carom status` lists.", float64(counted))
	m.Gauge("reload_unconfirmed", "Whether a reload waits to be confirmed.", subsystem.Boolean(r.trial.left() > 0))
	for _, s := range r.subsystems {
		s.Collect(m)
	}
}

// synced reports whether every subsystem has learned its routes.
func (r *router) synced() bool {
	return !slices.ContainsFunc(r.subsystems, func(s subsystem.Subsystem) bool { return !s.Synced() })
}
