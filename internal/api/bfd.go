package api

import "net/netip"

// BFDSession is one line of "show bfd".
type BFDSession struct {
	Interface string     `json:"interface"`
	Peer      netip.Addr `json:"peer"`
	// State and PeerState are "up", "init", "down" or "admin-down".
	State        string  `json:"state"`
	PeerState    string  `json:"peer_state"`
	StateSeconds float64 `json:"state_seconds"`
	// Reason says why it is not up any more.
	Reason string `json:"reason,omitempty"`
	// IntervalSeconds is the pause between our packets, and DetectionSeconds how long the peer may be silent.
	IntervalSeconds   float64 `json:"interval_seconds"`
	DetectionSeconds  float64 `json:"detection_seconds"`
	Failures          uint64  `json:"failures"`
	Discriminator     uint32  `json:"discriminator"`
	PeerDiscriminator uint32  `json:"peer_discriminator"`
	// Independent and PeerIndependent are the control-plane-independent bits.
	Independent     bool `json:"control_plane_independent"`
	PeerIndependent bool `json:"peer_control_plane_independent"`
	// Clients are among "bgp", "ospf" and "static". It is "restart" while they are returning.
	Clients []string `json:"clients"`
	Problem string   `json:"problem,omitempty"`
}
