package netdev

import (
	"errors"
	"fmt"

	"github.com/mdlayher/netlink"
	links "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// From linux/netdev.h.
const (
	commandDevice, commandNAPI = 1, 11

	deviceIndex, deviceXDPFeatures, deviceMetadata = 1, 3, 5
	metadataVLANTag                                = 4
	napiIndex, napiID, napiThread                  = 1, 2, 4
)

// What a driver offers.
const (
	XDPNative   = 1
	XDPRedirect = 2
	XDPTransmit = 4
	XDPZeroCopy = 8
	// XDPTellsTags means that a program can ask for a VLAN tag that was stripped. The kernel has it in another word.
	XDPTellsTags = 1 << 63
)

// family is the kernel's "netdev" family of generic netlink, from Linux 6.3 on.
type family struct {
	*netlink.Conn
	*links.GenlFamily
}

func openFamily() (f family, err error) {
	if f.GenlFamily, err = links.GenlFamilyGet("netdev"); err != nil {
		return f, fmt.Errorf("the kernel does not describe XDP features: %w", err)
	}
	f.Conn, err = netlink.Dial(unix.NETLINK_GENERIC, nil)
	return f, err
}

// dump returns the numeric attributes of each answer to a command.
func (f family) dump(command uint8, request ...netlink.Attribute) (answers []map[uint16]uint64, err error) {
	const headerLen = 4
	attributes, _ := netlink.MarshalAttributes(request) // they are short
	messages, err := f.Execute(netlink.Message{
		Header: netlink.Header{Type: netlink.HeaderType(f.ID), Flags: netlink.Request | netlink.Dump},
		Data:   append([]byte{command, 1, 0, 0}, attributes...),
	})
	for _, m := range messages {
		d, err := netlink.NewAttributeDecoder(m.Data[min(headerLen, len(m.Data)):])
		if err != nil {
			return nil, err
		}
		values := map[uint16]uint64{}
		for d.Next() {
			if size := len(d.Bytes()); size == 4 {
				values[d.Type()] = uint64(d.Uint32())
			} else if size == 8 {
				values[d.Type()] = d.Uint64()
			}
		}
		answers = append(answers, values)
	}
	return answers, err
}

// XDPFeatures returns what each interface's driver offers, by index.
func XDPFeatures() (map[int]uint64, error) {
	f, err := openFamily()
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.features()
}

func (f family) features() (map[int]uint64, error) {
	devices, err := f.dump(commandDevice)
	features := map[int]uint64{}
	for _, d := range devices {
		offered := d[deviceXDPFeatures]
		if d[deviceMetadata]&metadataVLANTag != 0 {
			offered |= XDPTellsTags
		}
		features[int(d[deviceIndex])] = offered
	}
	return features, err
}

// WatchXDPTargets reports the interfaces, by index, that transmit frames which
// XDP redirects to them: once before it returns, and then after each change,
// until stop returns. A veth does so while its peer has GRO or an XDP program.
func WatchXDPTargets(report func(targets map[int]bool)) (stop func(), err error) {
	requests, err := openFamily()
	if err != nil {
		return nil, err
	}
	events, err := openFamily()
	if err != nil {
		_ = requests.Close()
		return nil, err
	}
	for _, group := range events.Groups {
		if group.Name == "mgmt" {
			err = events.JoinGroup(group.ID)
		}
	}
	if err != nil {
		return nil, errors.Join(err, requests.Close(), events.Close())
	}
	read := func() {
		devices, _ := requests.features() // without an answer, none is a target
		targets := map[int]bool{}
		for index, features := range devices {
			targets[index] = features&XDPTransmit != 0
		}
		report(targets)
	}
	read()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for {
			if _, err := events.Receive(); err != nil && !errors.Is(err, unix.ENOBUFS) {
				return
			}
			read()
		}
	}()
	return func() {
		_ = events.Close()
		<-done
		_ = requests.Close()
	}, nil
}
