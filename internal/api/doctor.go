package api

// Diagnosis is what `carom doctor` finds.
type Diagnosis struct {
	Version string `json:"version"`
	Kernel  string `json:"kernel"`
	// Config is the file that was read. Without one, every interface that is up counts as a port.
	Config string     `json:"config,omitempty"`
	Ports  []Forecast `json:"ports"`
	// Problems would stop the start, lose traffic or ignore a rule.
	Problems []string `json:"problems"`
	// Notes tell what is left to Linux, and what else is worth knowing.
	Notes []string `json:"notes"`
	// Speed is what limits that.
	Speed []string `json:"speed"`
}

// Forecast is how a port would be served.
type Forecast struct {
	Name string `json:"name"`
	// Wire is the first interface below a VLAN, a bond or a macvlan. Driver and Queues are then its.
	Wire   string `json:"wire,omitempty"`
	Driver string `json:"driver"`
	MTU    int    `json:"mtu"`
	Queues int    `json:"queues"`
	// Mode is as in Interface, or "" if only a start can tell.
	Mode     string   `json:"mode"`
	ZeroCopy bool     `json:"zero_copy"`
	Notes    []string `json:"notes,omitempty"`
}
