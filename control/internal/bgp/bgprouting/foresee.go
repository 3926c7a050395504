package bgprouting

import (
	"context"
	"slices"
	"time"

	"carom/control/internal/bgp"
	"carom/control/internal/bgp/conf"
	"carom/control/internal/config"
	"carom/internal/api"
)

// Foresee names the sessions that a reload starts, ends and restarts, and what it undoes.
func (b *Subsystem) Foresee(c *config.Config, to *api.Reload) error {
	b.switching.Wait()
	var wanted []string
	if c.BGP != nil && c.BGP.File != nil {
		for _, n := range c.BGP.File.Neighbors {
			wanted = append(wanted, conf.Name(&n))
		}
	}
	embedded, _ := b.speaker.(*bgp.Embedded)
	if embedded == nil {
		to.Started = wanted
		return nil
	}
	to.Undone = append(to.Undone, embedded.Meddling()...)
	stays := c.BGP != nil && c.BGP.File != nil
	if stays {
		if err := b.canUpdate(c, embedded); err != nil {
			return err
		}
		changes, all, err := embedded.Preview(settings(c.BGP))
		if err != nil {
			return c.Errorf("bgp.config", "%w", err)
		} else if !all {
			to.Started, to.Ended, to.Restarted = changes.Added, changes.Removed, changes.Restarted
			return nil
		}
	}
	// The speaker goes, and every session with it.
	ctx, cancel := context.WithTimeout(b.env.Context, 5*time.Second)
	defer cancel()
	running := embedded.Names(ctx)
	for _, name := range running {
		if slices.Contains(wanted, name) {
			to.Restarted = append(to.Restarted, name)
		} else {
			to.Ended = append(to.Ended, name)
		}
	}
	to.Started = slices.DeleteFunc(wanted, func(name string) bool { return slices.Contains(running, name) })
	return nil
}

func (b *Subsystem) canUpdate(c *config.Config, embedded *bgp.Embedded) error {
	if b.config.API != c.BGP.API {
		return c.Errorf("bgp.api", "changing this setting needs a restart")
	} else if err := embedded.CanUpdate(b.config.File, c.BGP.File); err != nil {
		return c.Errorf("bgp.config", "%w", err)
	}
	return nil
}

// Rehearse stands in for Prepare, which may start a speaker.
func (b *Subsystem) Rehearse(c *config.Config) ([]string, error) { return Check(c), nil }
