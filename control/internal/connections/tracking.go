package connections

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"

	"github.com/mdlayher/netlink"
	"github.com/ti-mo/conntrack"
	"github.com/ti-mo/netfilter"
	"golang.org/x/sys/unix"

	"carom/internal/traffic/conntable"
)

// This talks to Linux's connection tracking. The library reads its answers. The requests are
// written here, because they go in batches, and because the library's update would also overwrite TCP's state.

// From linux/netfilter/nfnetlink_conntrack.h and nf_conntrack_tcp.h.
const (
	messageNew, messageGet = 0, 1

	attrTuple, attrStatus, attrProtocolInfo, attrTimeout = 1, 3, 4, 7
	attrAddresses, attrProtocol                          = 1, 2
	attrSource4, attrSource6                             = 1, 3
	attrNumber, attrSourcePort, attrDestinationPort      = 1, 2, 3
	attrTCP, attrOriginalFlags, attrReplyFlags           = 1, 4, 5

	tcpEstablished              = 3
	tcpLiberal, tcpKnowsLastAck = 0x08, 0x20
)

// batchSize is how many requests go together.
const batchSize = 128

type tracking struct{ *socket }

func openTracking() (tracking, error) {
	const roomForAnswer = 16 << 10
	s, err := dial(batchSize * roomForAnswer)
	return tracking{s}, err
}

func nested(kind uint16, children ...netfilter.Attribute) netfilter.Attribute {
	return netfilter.Attribute{Type: kind, Nested: true, Children: children}
}

// request is about the connection that has a tuple in either direction.
func request(kind netfilter.MessageType, flags netlink.HeaderFlags, t conntable.Tuple, more ...netfilter.Attribute) netlink.Message {
	from, to := t.Source(), t.Destination()
	family, source := netfilter.ProtoIPv4, uint16(attrSource4)
	if t.Is6() {
		family, source = netfilter.ProtoIPv6, attrSource6
	}
	tuple := nested(attrTuple,
		nested(attrAddresses,
			netfilter.Attribute{Type: source, Data: from.Addr().AsSlice()},
			netfilter.Attribute{Type: source + 1, Data: to.Addr().AsSlice()}),
		nested(attrProtocol,
			netfilter.Attribute{Type: attrNumber, Data: []byte{t.Protocol()}},
			netfilter.Attribute{Type: attrSourcePort, Data: netfilter.Uint16Bytes(from.Port())},
			netfilter.Attribute{Type: attrDestinationPort, Data: netfilter.Uint16Bytes(to.Port())}))
	header := netfilter.Header{SubsystemID: netfilter.NFSubsysCTNetlink, MessageType: kind, Family: family, Flags: netlink.Request | flags}
	m, _ := netfilter.MarshalNetlink(header, append(more, tuple)) // it fails only for attributes of 64 KiB
	return m
}

// exchange returns the connections in the answers to some requests. The kernel has queued them all when the send returns.
func (t tracking) exchange(requests []netlink.Message) (flows []*conntrack.Flow, err error) {
	if len(requests) == 0 {
		return nil, nil
	}
	if _, err := t.SendMessages(requests); err != nil {
		return nil, err
	}
	for {
		messages, readErr := t.read(false)
		if errors.Is(readErr, unix.EAGAIN) {
			return flows, err
		} else if readErr != nil {
			return nil, readErr
		}
		for _, m := range messages {
			flow, failure := flowOf(m)
			if flow != nil {
				flows = append(flows, flow)
			} else if !errors.Is(failure, unix.ENOENT) && !errors.Is(failure, unix.EBUSY) { // it has ended meanwhile
				err = failure
			}
		}
	}
}

func flowOf(m syscall.NetlinkMessage) (*conntrack.Flow, error) {
	if m.Header.Type == unix.NLMSG_ERROR && len(m.Data) >= 4 {
		return nil, syscall.Errno(-int32(binary.NativeEndian.Uint32(m.Data)))
	}
	var event conntrack.Event
	err := event.Unmarshal(netlink.Message{Header: netlink.Header{Type: netlink.HeaderType(m.Header.Type)}, Data: m.Data})
	return event.Flow, err
}

func tupleOf(t conntrack.Tuple) conntable.Tuple {
	return conntable.TupleOf(t.Proto.Protocol,
		netip.AddrPortFrom(t.IP.SourceAddress, t.Proto.SourcePort), netip.AddrPortFrom(t.IP.DestinationAddress, t.Proto.DestinationPort))
}

// get returns the connections that have some tuples, by each of their own two.
func (t tracking) get(tuples []conntable.Tuple) (map[conntable.Tuple]*conntrack.Flow, error) {
	requests := make([]netlink.Message, len(tuples))
	for i, tuple := range tuples {
		requests[i] = request(messageGet, 0, tuple)
	}
	flows, err := t.exchange(requests)
	found := make(map[conntable.Tuple]*conntrack.Flow, 2*len(flows))
	for _, f := range flows {
		found[tupleOf(f.TupleOrig)], found[tupleOf(f.TupleReply)] = f, f
	}
	return found, err
}

// leniency stops Linux from checking the sequence numbers of a TCP connection, most of whose packets it will not see.
// Otherwise it would take the FIN or the RST at the end for invalid. Linux's flowtable does the same.
func leniency(f *conntrack.Flow) []netfilter.Attribute {
	if f.TupleOrig.Proto.Protocol != unix.IPPROTO_TCP {
		return nil
	}
	flagsAndMask := []byte{tcpLiberal, tcpLiberal | tcpKnowsLastAck}
	return []netfilter.Attribute{nested(attrProtocolInfo, nested(attrTCP,
		netfilter.Attribute{Type: attrOriginalFlags, Data: flagsAndMask}, netfilter.Attribute{Type: attrReplyFlags, Data: flagsAndMask}))}
}

// prepare readies some connections to be taken over, and returns the IDs of those whose end the kernel will announce.
// By default it announces nothing of a connection that began while nobody listened. It then does not echo a change either.
func (t tracking) prepare(flows []*conntrack.Flow) (announced map[uint32]bool, err error) {
	requests := make([]netlink.Message, len(flows))
	for i, f := range flows {
		requests[i] = request(messageNew, netlink.Echo, tupleOf(f.TupleOrig), leniency(f)...)
	}
	echoes, err := t.exchange(requests)
	announced = map[uint32]bool{}
	for _, f := range echoes {
		announced[f.ID] = true
	}
	return announced, err
}

// renewal returns the request that does to a connection what its packets would have done.
func renewal(f *conntrack.Flow, seconds uint32) netlink.Message {
	return request(messageNew, 0, tupleOf(f.TupleOrig), append(leniency(f),
		netfilter.Attribute{Type: attrTimeout, Data: netfilter.Uint32Bytes(seconds)},
		netfilter.Attribute{Type: attrStatus, Data: netfilter.Uint32Bytes(uint32(f.Status | conntrack.StatusAssured))})...)
}

// isPlain reports whether a connection has been seen both ways, and needs nothing of Linux but its translation.
func isPlain(f *conntrack.Flow) bool {
	const special = conntrack.StatusExpected | conntrack.StatusSeqAdjust | conntrack.StatusDying |
		conntrack.StatusFixedTimeout | conntrack.StatusHelper | conntrack.StatusOffload
	if f.TupleOrig.Proto.Protocol == unix.IPPROTO_TCP && (f.ProtoInfo.TCP == nil || f.ProtoInfo.TCP.State != tcpEstablished) {
		return false
	}
	return f.Status.SeenReply() && f.Status&special == 0 && f.Helper.Name == "" && f.Zone == 0
}

// timeouts are how many seconds Linux keeps an established connection after its last packet.
type timeouts struct{ tcp, udp uint32 }

func readTimeouts() (timeouts, error) {
	tcp, tcpErr := readSetting("tcp_timeout_established")
	udp, udpErr := readSetting("udp_timeout_stream")
	return timeouts{tcp, udp}, errors.Join(tcpErr, udpErr)
}

func (t timeouts) of(f *conntrack.Flow) uint32 {
	if f.TupleOrig.Proto.Protocol == unix.IPPROTO_TCP {
		return t.tcp
	}
	return t.udp
}

func readSetting(name string) (uint32, error) {
	text, err := os.ReadFile("/proc/sys/net/netfilter/nf_conntrack_" + name)
	if err != nil {
		return 0, fmt.Errorf("read connection tracking's timeouts: %w", err)
	}
	n, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 32)
	return uint32(n), err
}
