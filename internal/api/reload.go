package api

// Reload is what a reload did or, in a dry run, would do.
type Reload struct {
	Result
	DryRun bool `json:"dry_run,omitempty"`
	// Changed names the settings that differ.
	Changed []string `json:"changed,omitempty"`
	// Started, Ended and Restarted name BGP sessions.
	Started   []string `json:"started,omitempty"`
	Ended     []string `json:"ended,omitempty"`
	Restarted []string `json:"restarted,omitempty"`
	// Undone describes the changes made at run time that do not survive.
	Undone []string `json:"undone,omitempty"`
	// ConfirmSeconds, unless 0, is how long remains to confirm it in.
	ConfirmSeconds float64 `json:"confirm_seconds,omitempty"`
}
