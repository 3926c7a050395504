package rpki

import (
	"slices"
	"time"

	"carom/control/internal/problem"
)

// answerPatience is how long a cache may take over its first answer before that is a problem.
const answerPatience = 20 * time.Second

// Problems names those of a speaker's caches that have failed.
func Problems(caches []Status) (problems []problem.Problem) {
	validating := slices.ContainsFunc(caches, func(c Status) bool { return c.Synced })
	cure := "start it, or take it out of GoBGP's file"
	if len(caches) == 1 {
		cure += ", with any statement that tests rpki-validation-result"
	}
	for _, c := range caches {
		effect := "so no route is validated, and none counts as invalid"
		if c.Synced {
			effect = "so its records may be out of date, and will expire"
		} else if validating {
			effect = "so only the other caches validate routes"
		}
		if c.Error == "" && !c.Synced && c.Connected && time.Since(c.Up) > answerPatience {
			c.Error = "it does not answer"
		}
		if c.Error != "" && !c.Disabled {
			problems = append(problems, problem.RPKICache.Of(c.Address,
				"the RPKI cache %s has failed, %s: %s; %s", c.Address, effect, c.Error, cure))
		}
	}
	return problems
}
