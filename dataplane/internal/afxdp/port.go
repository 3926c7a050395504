package afxdp

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"carom/bpf"
	"carom/dataplane/internal/packet"
	"carom/dataplane/internal/pipeline"
	"carom/internal/api/planeview"
	"carom/internal/linux/netdev"
)

// maxMTU is what fits a page beside the headroom, the kernel's own trailer and
// virtio's header. A driver with a lower limit refuses native XDP, and says so.
const maxMTU = 3494

// port is an interface with our XDP program.
type port struct {
	name   string
	index  int
	slot   uint16
	up     bool
	jumbo  bool
	prompt bool
	mtu    int // when the program was attached
	device *netdev.Device
	traits netdev.Traits
	// offers are the driver's XDP features, or 0 if the kernel does not tell.
	offers  uint64
	program *bpf.Program
	// askedGeneric and askedCopy are why a faster mode was not even tried, or "".
	askedGeneric, askedCopy string
	// whyGeneric is "" in native mode.
	whyGeneric string
	rules      bpf.Rules
	// guarded means that Linux gets none of its transit traffic unjudged.
	guarded bool
	// flaw is why it should not be on XDP, and loss how it loses frames there, if it has no other path.
	flaw, loss error
	// retriesNative has it attached anew, because generic mode serves it badly and the driver may have changed its mind.
	retriesNative bool
	// strips means that a frame's VLAN tag may be gone before XDP sees it.
	strips bool

	rxQueues, txQueues int
	// queues is nil while it has no sockets.
	queues  []*queue
	umem    *umem
	demand  demand
	id      uint16 // see frames.Pool.Lend
	whyCopy string // of its last queue

	deliveries deliveries
	drops      drops

	steering  bool
	announced bool // in the log
	shortcut  portShortcut
	nonstop   portNonstop
	samples   portSamples
}

// impossible says why XDP cannot serve an interface at all, or is "".
func impossible(want pipeline.Port) string {
	switch {
	case want.NoLinkLayer:
		return "it is not an Ethernet interface"
	case want.MTU > maxJumboMTU:
		return fmt.Sprintf("its MTU of %d is above the limit of %d for AF_XDP", want.MTU, maxJumboMTU)
	case !isJumbo(want) && (want.MTU > maxMTU || want.Trunk && want.MTU > maxMTU-2*packet.TagLen):
		return fmt.Sprintf("its MTU of %d needs multi-buffer AF_XDP, which this kernel lacks", want.MTU)
	}
	return ""
}

// stacked says why XDP cannot serve an interface itself that is built on others, or is "".
// Generic XDP gets what they have merged, and a bond's native program runs on
// its members, whose frames reach no socket on the bond.
func stacked(device *netdev.Device) string {
	if lower := device.Lower(); lower != "" {
		return fmt.Sprintf("it is built on %s, and AF_XDP loses frames on such an interface", lower)
	}
	return ""
}

const noRedirect = "the driver's native XDP cannot redirect frames"

func lacksRedirect(offers uint64) bool {
	return offers&netdev.XDPNative != 0 && offers&netdev.XDPRedirect == 0
}

var errGivenUp = errors.New("the port was given up")

// attach takes the device over. It returns errGivenUp if giveUp has taken it.
func (p *port) attach(giveUp func(why string) error) (err error) {
	p.traits = p.device.Traits()
	p.shortcut.whyNot = "the port is not in service yet"
	// Several drivers refuse native XDP while they merge frames. Generic XDP then
	// makes the kernel warn, which stops a host with panic_on_warn.
	stuck := p.device.Disable(merging[1:]...)
	veto := func(why string) error {
		if stuck != "" && giveUp(cannotUnmerge(explain(why, "", p.name, p.device.Driver()), stuck)) == nil {
			return errGivenUp
		}
		return nil
	}
	features, _ := netdev.XDPFeatures() // without them, lossNow finds out
	p.offers = features[p.index]
	said := p.device.Logged(func() {
		switch {
		case p.nonstop.inherited != nil:
			p.program, err = bpf.Prepare(p.index, p.jumbo)
		case p.askedGeneric != "":
			p.program, err = bpf.AttachGeneric(p.index, p.jumbo, p.askedGeneric, veto)
		case lacksRedirect(p.offers):
			p.program, err = bpf.AttachGeneric(p.index, p.jumbo, noRedirect, veto)
		default:
			p.program, err = bpf.AttachPort(p.index, p.jumbo, veto)
		}
	})
	if err != nil {
		return err
	}
	if p.program.WhyGeneric != "" {
		p.whyGeneric = explain(p.program.WhyGeneric, said, p.name, p.device.Driver())
	}
	if p.nonstop.inherited == nil {
		p.renewBuffers()
	}
	return nil
}

// merging are the features that would hand generic XDP frames beyond the MTU.
var merging = []string{"rx-gro", "rx-lro", "rx-gro-hw"}

func cannotUnmerge(whyGeneric, feature string) string {
	return fmt.Sprintf("%s, and generic XDP loses the frames that %s merges, which cannot be turned off", whyGeneric, feature)
}

// stillRight reports whether attaching anew would give the same.
func (p *port) stillRight(want *pipeline.Interface, f fallback) bool {
	switch {
	case want == nil || want.Index != p.index || want.Stack != nil || impossible(want.Port) != "":
		return false
	case p.retriesNative || f.to == noXDP || f.whyNot(genericMode) != p.askedGeneric:
		return false
	}
	return p.jumbo == isJumbo(want.Port) && p.program.Attached() && (p.whyGeneric == "" || want.MTU == p.mtu)
}

// flawNow turns off what hides the true frames from XDP, also if someone has
// turned it on again. It returns why they are hidden all the same, or "".
func (p *port) flawNow(trunk, ipsec bool) string {
	hardware := p.device.IsHardware()
	// A virtual device passes tags beside the frame whatever its features say.
	p.strips = !hardware || p.device.Disable("rx-vlan-hw-parse", "rx-vlan-stag-hw-parse") != ""
	if why := stacked(p.device); why != "" {
		return why
	}
	if p.blind() && trunk {
		return "it has VLANs, and XDP cannot see the tags that it strips"
	}
	if p.whyGeneric != "" {
		if !hardware {
			return p.whyGeneric + ", and generic XDP loses the merged frames of a virtual link"
		} else if stuck := p.device.Disable(merging...); stuck != "" {
			return cannotUnmerge(p.whyGeneric, stuck)
		} else if ipsec {
			return p.whyGeneric + ", and generic XDP would take the packets that IPsec has decrypted"
		}
	}
	for _, q := range p.queues {
		if _, tooLong := q.Dropped(); tooLong > 0 && !hardware {
			return "it received merged frames, which AF_XDP cannot take; turn TSO off at the sender, and reload"
		}
	}
	return ""
}

// asksForTags reports whether the driver strips tags, and tells the program of them.
func (p *port) asksForTags() bool {
	return p.strips && p.program.SeesStrippedTags && p.offers&netdev.XDPTellsTags != 0
}

// blind reports whether the port cannot tell a frame whose VLAN tag was stripped.
func (p *port) blind() bool { return p.strips && !p.asksForTags() }

func (p *port) zeroCopy() bool { return p.queues != nil && p.queues[0].ZeroCopy() }

func (p *port) describe(status *planeview.PortStatus) {
	status.Open, status.Mode, status.ZeroCopy, status.BusyPoll = true, "native", p.zeroCopy(), p.queues[0].BusyPoll.Load()
	note := func(format string, args ...any) { status.Notes = append(status.Notes, fmt.Sprintf(format, args...)) }
	if p.whyGeneric != "" {
		status.Mode = "generic"
		note("generic mode: %s", p.whyGeneric)
	}
	if p.blind() {
		note("stripped VLAN tags are invisible here: send this port no tagged frames")
	}
	if first := slices.IndexFunc(p.queues, func(q *queue) bool { return !q.ZeroCopy() }); first == 0 {
		note("copy mode: %s", p.whyCopy)
	} else if first > 0 {
		note("copy mode from queue %d on: %s", first, p.whyCopy)
	}
	if p.prompt && p.zeroCopy() {
		note("under overload the NIC drops BFD's packets with the rest: steer UDP port 3784 to a queue of its own")
	}
	if !status.BusyPoll {
		note("no busy polling: the kernel offers none for this queue")
	}
	if pools := len(p.umem.pools); p.zeroCopy() && min(p.rxQueues, p.txQueues) < pools {
		note("it has far fewer queues than other ports, so part of what it sends is copied: give it %d", pools)
	}
	p.shortcut.describe(status)
	if err := cmp.Or(p.flaw, p.loss); err != nil {
		status.Problems = append(status.Problems,
			err.Error()+"; mend either, or take the port out of the configuration")
	}
	status.Problems = append(status.Problems, p.lossProblems()...)
	var failure unix.Errno
	for _, q := range p.queues {
		overruns, _ := q.Dropped()
		status.Queues = append(status.Queues, planeview.QueueStatus{Worker: q.worker, RxPackets: q.received.Load(), Overruns: overruns})
		failure = cmp.Or(failure, unix.Errno(q.sendErr.Load()))
	}
	if failure != 0 && failure != unix.ENETDOWN { // the link's state says that
		status.Problems = append(status.Problems, fmt.Sprintf("the driver refuses to send (%v); see dmesg, "+
			`or set dataplane.mode = "nfqueue" and restart`, failure))
	}
}

const halveQueues = "use at most half of the queues: `ethtool -L DEV combined N`"

// cures are for what drivers say when they refuse native XDP or zero-copy.
var cures = []struct {
	reason *regexp.Regexp
	cure   string
}{
	{regexp.MustCompile(`Peer MTU`), "lower the MTU of the peer of DEV"},
	{regexp.MustCompile(`GRO_HW/CSUM`), "have the hypervisor let DEV turn its offloads off (ctrl_guest_offloads=on)"},
	{regexp.MustCompile(`\bLRO\b`), "try `ethtool -K DEV lro off`"},
	{regexp.MustCompile(`(?i)\bMTU\b`), "try `ip link set DEV mtu 1500`"},
	{regexp.MustCompile(`(?i)peer tx queues`), "give DEV as many receive queues as its peer has transmit queues, with `ethtool -L`"},
	{regexp.MustCompile(`(?i)allocating XDP queues|half the maximum|Tx resources`), halveQueues},
	{regexp.MustCompile(`(?i)transmit queue|combined queues`), "give every receive queue a transmit queue: `ethtool -L DEV combined N`"},
	// It gives no reason.
	{regexp.MustCompile(`^ixgbe .*native XDP \(invalid argument`), "ixgbe refuses with SR-IOV, DCB, or an MTU that does not fit its buffers"},
}

// explain adds to a refusal what the driver said in the kernel's log, and the cure if one is known.
func explain(refusal, logged, name, driver string) string {
	if logged != "" {
		refusal += ": " + logged
	}
	for _, c := range cures {
		if c.reason.MatchString(driver + " " + refusal) {
			return refusal + "; " + strings.ReplaceAll(c.cure, "DEV", name)
		}
	}
	return refusal
}
