package pipeline

import "carom/internal/traffic/abi"

// A feature is anything that makes a port's packets need more than plain
// forwarding. The slow path has every feature. Each faster path declares the ones
// that it implements, and takes a packet only if that covers all of its port's.
// So a new feature is slow until a path declares it, and is never skipped.

// Features is a set of them.
type Features uint32

// The features. The table below describes each.
const (
	Hold Features = 1 << iota
	Checksums
	Tunnels
	ReverseCheck
	FiltersIn
	IgnoredFamily
	Services
	IPsec
	Connections
	EdgePort
	CorePort
	PassingRoutes
	FiltersOut
	Taps
	HeldRoute
	// noFeature ends the list.
	noFeature
)

// feature is one row of the table.
type feature struct {
	Features
	// subject names it for users, as in "IPsec policies need the workers".
	subject string
	// isOn reports whether a port has it. It is nil for one that a batch brings along.
	isOn func(*Snapshot, *Interface) bool
	// stage, if it has one, takes a batch before the lookup and returns the packets that go on.
	stage func(*Pipeline, *Interface, []Desc) []Desc
	// lap is the stage's name in benchmarks.
	lap string
}

// features has the stages in the one order in which they run.
var features = [...]feature{{
	Features: Hold, subject: "an earlier run's routes",
	isOn:  func(s *Snapshot, _ *Interface) bool { return s.hold != nil },
	stage: (*Pipeline).obeyEarlierRun, lap: "hold",
}, {
	Features: Checksums, subject: "unfinished checksums",
	isOn:  func(_ *Snapshot, in *Interface) bool { return in.Offloaded },
	stage: (*Pipeline).finishChecksums, lap: "offload",
}, {
	Features: Tunnels, subject: "the fabric's tunnels",
	isOn:  func(s *Snapshot, _ *Interface) bool { return s.fabric != nil },
	stage: (*Pipeline).tunnels, lap: lapTunnels,
}, {
	Features: ReverseCheck, subject: "reverse-path checks",
	isOn:  func(_ *Snapshot, in *Interface) bool { return in.Reverse != abi.ReverseOff },
	stage: (*Pipeline).checkSources, lap: "urpf",
}, {
	Features: FiltersIn, subject: "filters",
	isOn:  func(_ *Snapshot, in *Interface) bool { return len(in.In) > 0 },
	stage: (*Pipeline).filterIn, lap: lapFilter,
}, {
	// The packets of such a family come to a worker only to be judged.
	Features: IgnoredFamily, subject: "families that Linux forwards",
	isOn: func(s *Snapshot, in *Interface) bool {
		return (in.IPv4.Ignored || in.IPv6.Ignored) && (in.ChecksIn() || s.hold != nil)
	},
	stage: (*Pipeline).giveBackIgnored, lap: lapFilter,
}, {
	Features: Services, subject: "services",
	isOn:  func(s *Snapshot, _ *Interface) bool { return s.Translator != nil },
	stage: (*Pipeline).translate, lap: "services",
}, {
	Features: IPsec, subject: "IPsec policies",
	isOn:  func(s *Snapshot, _ *Interface) bool { return s.claims != nil },
	stage: (*Pipeline).yield, lap: "claims",
}, {
	// Any port's packets may leave by one that is tracked.
	Features: Connections, subject: "the host's rules",
	isOn:  func(s *Snapshot, _ *Interface) bool { return s.tracks },
	stage: (*Pipeline).forwardConnections, lap: "connections",
}, {
	Features: EdgePort, subject: "a fabric's edges",
	isOn: func(_ *Snapshot, in *Interface) bool { return in.edge },
}, {
	Features: CorePort, subject: "a fabric's links",
	isOn: func(_ *Snapshot, in *Interface) bool { return in.area != nil },
}, {
	Features: PassingRoutes, subject: "a fabric's source routes",
	isOn: func(s *Snapshot, _ *Interface) bool { return s.passing != nil },
}, {
	// Any port's packets may leave by the one that has the filter.
	Features: FiltersOut, subject: "filters on the way out",
	isOn: func(s *Snapshot, _ *Interface) bool { return s.filtersOut },
}, {
	Features: Taps, subject: "taps",
}, {
	Features: HeldRoute, subject: "an earlier run's next hops",
}}

// Path is a way through the router, described by the features that it implements.
type Path Features

// The paths of a worker. Package shortcut has those inside XDP.
const (
	// batchPath is fastpath.go, with balance.go and screen.
	batchPath = Path(Hold | Checksums | Tunnels | ReverseCheck | FiltersIn | IgnoredFamily | Services | IPsec |
		Connections | EdgePort | CorePort | PassingRoutes | FiltersOut | Taps)
	// assemblyPath is the vector twins of its loops.
	assemblyPath = Path(Hold | Checksums | Tunnels | ReverseCheck | FiltersIn | IgnoredFamily | Services | IPsec |
		Connections | EdgePort | CorePort | PassingRoutes | FiltersOut | Taps)
	// taggingPath is the assembly that adds a VLAN's tag as it rewrites a frame. A tap must see the frame before that.
	taggingPath = Path(Hold | Checksums | Tunnels | ReverseCheck | FiltersIn | IgnoredFamily | Services | IPsec |
		Connections | EdgePort | CorePort | PassingRoutes | FiltersOut)
	// edgePath spares a batch the tunnels' stage: parse sets aside the few packets that need it.
	edgePath = Path(Checksums | Tunnels | EdgePort | PassingRoutes | FiltersOut | Taps)
	// mixedVLANPath takes the frames of several ports as one batch, if they have the same guard.
	mixedVLANPath = Path(Checksums | ReverseCheck | FiltersIn)
	// untaggedPath is mixedVLANPath with no pass of its own over the batch: parse sets the tagged frames aside.
	untaggedPath = Path(0)
)

// Covers reports whether the path may take a packet that has some features.
func (p Path) Covers(f Features) bool { return f&^Features(p) == 0 }

// Lacks names the first of some features that the path does not implement, or returns "".
func (p Path) Lacks(f Features) string {
	for _, row := range &features {
		if !p.Covers(f & row.Features) {
			return row.subject
		}
	}
	return ""
}

// compileFeatures follows all that the features depend on.
func (s *Snapshot) compileFeatures() {
	for _, slot := range s.Slots {
		in := s.BySlot[slot]
		for _, row := range &features {
			if row.isOn != nil && row.isOn(s, in) {
				in.Features |= row.Features
			}
		}
	}
	for _, slot := range s.Slots {
		wire := s.BySlot[slot]
		if wire.Offloaded {
			wire.WireFeatures = Checksums
		}
		for _, id := range wire.Identities {
			wire.WireFeatures |= id.Receiver.Features
		}
	}
}

// runStages returns the packets that go on after the stages of some features.
func (p *Pipeline) runStages(in *Interface, wanted Features, batch []Desc) []Desc {
	for i := 0; wanted != 0; i++ {
		row := &features[i]
		if wanted&row.Features != 0 && row.stage != nil {
			batch = row.stage(p, in, batch)
			p.lap(row.lap)
		}
		wanted &^= row.Features
	}
	return batch
}
