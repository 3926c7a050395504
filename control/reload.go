package control

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"carom/control/internal/config"
	"carom/control/internal/mgmt"
	"carom/control/internal/subsystem"
	"carom/internal/api"
)

// The bounds of the time to confirm a reload in.
const minConfirm, maxConfirm = time.Second, 24 * time.Hour

// trial is a reload that has yet to be confirmed. The router's reloadMu is held to change it.
type trial struct {
	sync.Mutex
	// earlier is the configuration to go back to at the deadline, and is nil if there is no trial.
	earlier  *config.Config
	deadline time.Time
	timer    *time.Timer
	// outcome says that the last trial was not confirmed, until the next reload.
	outcome string
	// stored is what a restart would find, or nil.
	stored *unconfirmed
}

// outcomeOf words the end of a trial that was not confirmed. err is why the router could not go back.
func outcomeOf(err error) string {
	if err != nil {
		return fmt.Sprintf("a reload was not confirmed, but cannot be undone (%v): mend the files, and reload", err)
	}
	return "a reload was not confirmed, so the router runs its earlier configuration, and no longer the files: " +
		"mend them, and reload"
}

// left returns the time that remains to confirm in, or 0.
func (t *trial) left() time.Duration {
	t.Lock()
	defer t.Unlock()
	if t.earlier == nil {
		return 0
	}
	return max(time.Until(t.deadline), time.Millisecond)
}

// end returns the configuration that would have been gone back to, if there was a trial.
func (t *trial) end() *config.Config {
	t.Lock()
	defer t.Unlock()
	earlier := t.earlier
	if t.earlier = nil; earlier != nil {
		t.timer.Stop()
	}
	return earlier
}

func (t *trial) setOutcome(text string) {
	t.Lock()
	defer t.Unlock()
	t.outcome = text
}

func (r *router) serveReload(mux *mgmt.Mux) {
	// Each option has a route of its own, so that an older router refuses it, and does not just reload.
	forwarding := func(pattern string, do func(*http.Request) (api.Reload, error)) {
		mgmt.Handle(mux, pattern, func(request *http.Request) (api.Reload, error) {
			if phase := r.env.Phase(); phase != subsystem.Forwarding { // it would wait for the start or the stop
				return api.Reload{}, fmt.Errorf("the router is %s", phase)
			}
			return do(request)
		})
	}
	forwarding("POST /reload", func(*http.Request) (api.Reload, error) { return r.reload() })
	forwarding("POST /reload/dry-run", func(*http.Request) (api.Reload, error) { return r.dryRun() })
	forwarding("POST /reload/confirmed", func(request *http.Request) (api.Reload, error) {
		seconds, err := strconv.ParseFloat(request.FormValue("seconds"), 64)
		if inRange := seconds >= minConfirm.Seconds() && seconds <= maxConfirm.Seconds(); err != nil || !inRange {
			return api.Reload{}, fmt.Errorf("the time to confirm in must be from %v to %v", minConfirm, maxConfirm)
		}
		return r.reloadFor(time.Duration(seconds * float64(time.Second)))
	})
	mgmt.Handle(mux, "POST /confirm", func(*http.Request) (api.Result, error) { return api.Result{}, r.confirm() })
}

// reload applies the differences in the file, or nothing.
func (r *router) reload() (api.Reload, error) { return r.reloadFor(0) }

// reloadFor is a reload that is undone after a time, unless that is 0 or it is confirmed.
func (r *router) reloadFor(patience time.Duration) (result api.Reload, err error) {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	if r.env.Phase() != subsystem.Forwarding {
		return result, fmt.Errorf("the router is %s", r.env.Phase())
	}
	// A trial that follows another goes back past both.
	earlier := cmp.Or(r.trial.earlier, r.env.Config())
	c, err := config.Load(r.configPath)
	if err == nil {
		var record *unconfirmed
		if patience > 0 || r.trial.earlier != nil {
			record = &unconfirmed{Tried: c.Texts().Digest(), Earlier: earlier.Texts()}
		}
		result, err = r.changeRecorded(c, record)
	}
	if err != nil {
		r.env.Log.Error("reload refused; nothing changed", "error", err)
		return api.Reload{}, fmt.Errorf("nothing changed: %w", err)
	}
	r.trial.setOutcome("")
	if patience > 0 {
		r.beginTrial(earlier, patience)
	} else if r.trial.left() > 0 {
		result.Warnings = append(result.Warnings, "an earlier reload is not yet confirmed, so this one will be undone with it: run `carom confirm`")
	}
	result.ConfirmSeconds = r.trial.left().Seconds()
	r.env.Log.Info("reloaded", "changed", result.Changed, "restarted", result.Restarted, "undone", result.Undone, "warnings", result.Warnings)
	return result, nil
}

// changeRecorded stores the record before the change, since the change itself may be what ends the process.
func (r *router) changeRecorded(c *config.Config, record *unconfirmed) (api.Reload, error) {
	before := r.trial.stored
	if before == nil && record == nil {
		return r.change(c)
	}
	if err := r.storeUnconfirmed(record); err != nil {
		return api.Reload{}, err
	}
	result, err := r.change(c)
	if err != nil {
		err = errors.Join(err, r.storeUnconfirmed(before))
	}
	return result, err
}

func (r *router) beginTrial(earlier *config.Config, patience time.Duration) {
	r.trial.end()
	r.trial.Lock()
	defer r.trial.Unlock()
	r.trial.earlier, r.trial.deadline, r.trial.timer = earlier, time.Now().Add(patience), time.AfterFunc(patience, r.goBack)
}

func (r *router) confirm() error {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	if r.trial.earlier != nil {
		if err := r.storeUnconfirmed(nil); err != nil {
			return err
		}
		r.trial.end()
		r.env.Log.Info("the reload is confirmed")
		return nil
	} else if r.trial.outcome != "" {
		return errors.New("it is too late: " + r.trial.outcome)
	}
	return errors.New("no reload is waiting to be confirmed")
}

func (r *router) goBack() {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	// It may have been confirmed, or given more time, while this waited.
	if r.env.Phase() != subsystem.Forwarding || r.trial.earlier == nil || time.Now().Before(r.trial.deadline) {
		return
	}
	_, err := r.change(r.trial.end())
	outcome := outcomeOf(err)
	r.env.Log.Warn(outcome)
	r.trial.setOutcome(outcome)
}

// foresee returns what a configuration would do.
func (r *router) foresee(c *config.Config) (result api.Reload, err error) {
	old := r.env.Config()
	if err := needsRestart(old, c); err != nil {
		return result, err
	}
	result.Changed = config.Differences(old, c)
	for _, s := range r.subsystems {
		if err := s.Foresee(c, &result); err != nil {
			return result, err
		}
	}
	return result, nil
}

// change applies a configuration to a router that forwards.
func (r *router) change(c *config.Config) (result api.Reload, err error) {
	if result, err = r.foresee(c); err != nil {
		return result, err
	}
	if result.Warnings, err = r.apply(c); err != nil {
		return result, err
	}
	if err := r.plane.Activate(); err != nil {
		result.Warnings = append(result.Warnings, err.Error())
	}
	return result, nil
}

// dryRun does all that a reload would before it commits, and then undoes that.
func (r *router) dryRun() (result api.Reload, err error) {
	r.reloadMu.Lock()
	defer r.reloadMu.Unlock()
	c, err := config.Load(r.configPath)
	if err == nil {
		result, err = r.foresee(c)
	}
	for i := 0; i < len(r.subsystems) && err == nil; i++ {
		var prepared subsystem.Change
		if s, ok := r.subsystems[i].(subsystem.Rehearser); ok {
			prepared.Warnings, err = s.Rehearse(c)
		} else if prepared, err = r.subsystems[i].Prepare(c); err == nil && prepared.Abort != nil {
			prepared.Abort()
		}
		result.Warnings = slices.Concat(result.Warnings, prepared.Warnings)
	}
	if err != nil {
		return api.Reload{}, fmt.Errorf("a reload would fail: %w", err)
	}
	result.DryRun = true
	return result, nil
}
