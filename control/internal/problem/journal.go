package problem

import (
	"log/slog"
	"maps"
	"slices"
	"time"
)

// repeatPause is the least time between two reports under one name. A text with a rate in it changes every second.
const repeatPause = time.Minute

// Journal logs problems as they come, change and go.
type Journal struct {
	log     *slog.Logger
	reports map[string]report
}

// report is what was last logged under a name.
type report struct {
	texts []string
	at    time.Time
}

// NewJournal returns one that has logged nothing.
func NewJournal(log *slog.Logger) *Journal { return &Journal{log, map[string]report{}} }

// Update takes the problems that stand now.
func (j *Journal) Update(standing []Problem) {
	texts := map[string][]string{}
	for _, p := range standing {
		texts[p.Name()] = append(texts[p.Name()], p.Text)
	}
	for _, name := range slices.Sorted(maps.Keys(texts)) {
		last := j.reports[name]
		if slices.Equal(last.texts, texts[name]) || time.Since(last.at) < repeatPause {
			continue
		}
		for _, text := range texts[name] {
			j.log.Warn("problem", "what", text, "name", name)
		}
		j.reports[name] = report{texts[name], time.Now()}
	}
	for _, name := range slices.Sorted(maps.Keys(j.reports)) {
		if texts[name] != nil {
			continue
		}
		for _, text := range j.reports[name].texts {
			j.log.Info("problem gone", "what", text, "name", name)
		}
		delete(j.reports, name)
	}
}
