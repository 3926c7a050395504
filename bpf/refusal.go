package bpf

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// refusal says why a driver would not take a program in native mode. A bpf_link
// carries only an error number, so it asks again over netlink, which has words.
func refusal(ifindex int, flags uint32, err error) string {
	if number, ok := errors.AsType[unix.Errno](err); ok {
		err = number
	}
	reason := askDriver(ifindex, flags)
	if strings.Contains(reason, "does not support XDP in native mode") {
		return "the driver has no native XDP"
	}
	return fmt.Sprintf("the driver refused native XDP (%s)", cmp.Or(reason, err.Error()))
}

func askDriver(ifindex int, programFlags uint32) string {
	const pass = 2
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.XDP, Flags: programFlags, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, pass), asm.Return()}})
	if err != nil {
		return ""
	}
	defer program.Close()
	conn, err := netlink.Dial(unix.NETLINK_ROUTE, &netlink.Config{Strict: true})
	if err != nil {
		return ""
	}
	defer conn.Close()
	set := func(fd int, flags uint32) error {
		const indexAt = 4 // in struct ifinfomsg
		request, attributes := make([]byte, unix.SizeofIfInfomsg), netlink.NewAttributeEncoder()
		binary.NativeEndian.PutUint32(request[indexAt:], uint32(ifindex))
		attributes.Nested(unix.IFLA_XDP, func(xdp *netlink.AttributeEncoder) error {
			xdp.Int32(unix.IFLA_XDP_FD, int32(fd))
			xdp.Uint32(unix.IFLA_XDP_FLAGS, unix.XDP_FLAGS_DRV_MODE|flags)
			return nil
		})
		encoded, _ := attributes.Encode() // they are short
		_, err := conn.Execute(netlink.Message{
			Header: netlink.Header{Type: unix.RTM_SETLINK, Flags: netlink.Request | netlink.Acknowledge}, Data: append(request, encoded...),
		})
		return err
	}
	err = set(program.FD(), unix.XDP_FLAGS_UPDATE_IF_NOEXIST)
	if refused, ok := errors.AsType[*netlink.OpError](err); ok {
		return refused.Message
	} else if err == nil {
		_ = set(-1, 0)
	}
	return ""
}
