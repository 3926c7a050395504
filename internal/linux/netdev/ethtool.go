package netdev

import (
	"errors"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ethtool makes a request, whose first word is its command, and lets the kernel answer in place.
// The address stays a pointer throughout. As a number it would be left behind when Go moves
// the stack, and the kernel would write to freed memory: github.com/safchain/ethtool v0.7 does that.
func (d *Device) ethtool(words []uint32) error {
	request := struct {
		name [unix.IFNAMSIZ]byte
		data *uint32
		_    [16]byte
	}{data: &words[0]}
	copy(request.name[:], d.name)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d.socket), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}

// Driver returns the driver's name, or "".
func (d *Device) Driver() string {
	info, err := unix.IoctlGetEthtoolDrvinfo(d.socket, d.name)
	if err != nil {
		return ""
	}
	return unix.ByteSliceToString(info.Driver[:])
}

// The places of the rings' sizes in struct ethtool_ringparam.
const rxPending, txPending = 5, 8

// Rings returns the sizes of the driver's own rings for each queue, or 0 if it does not say.
func (d *Device) Rings() (rx, tx int) {
	words := []uint32{unix.ETHTOOL_GRINGPARAM, txPending: 0}
	_ = d.ethtool(words)
	return int(words[rxPending]), int(words[txPending])
}

// RenewReceiveRings makes the driver replace the buffers in its receive rings.
// It halves the rings, and then gives them their size again.
func (d *Device) RenewReceiveRings() error {
	sizes := []uint32{unix.ETHTOOL_GRINGPARAM, txPending: 0}
	if err := d.ethtool(sizes); err != nil {
		return err
	}
	sizes[0] = unix.ETHTOOL_SRINGPARAM
	halved := slices.Clone(sizes)
	halved[rxPending] /= 2
	if err := d.ethtool(halved); err != nil {
		return err
	}
	return d.ethtool(sizes)
}

// Feature is one line of `ethtool -k`.
type Feature struct {
	Active, Changeable bool
	bit                int
}

// Features returns them all by the kernel's names, or none if the interface has gone.
func (d *Device) Features() map[string]Feature {
	const featureNames, nameWords = 4, 8 // ETH_SS_FEATURES, and ETH_GSTRING_LEN
	info := []uint32{unix.ETHTOOL_GSSET_INFO, 0, 1 << featureNames, 0, 0}
	if d.ethtool(info) != nil {
		return nil
	}
	count := int(info[4])
	blocks := (count + 31) / 32
	names := append([]uint32{unix.ETHTOOL_GSTRINGS, featureNames, uint32(count)}, make([]uint32, nameWords*count)...)
	// Each block has the bits that can be changed, those requested, those active and those never changed.
	states := append([]uint32{unix.ETHTOOL_GFEATURES, uint32(blocks)}, make([]uint32, 4*blocks)...)
	if errors.Join(d.ethtool(names), d.ethtool(states)) != nil {
		return nil
	}
	features := map[string]Feature{}
	for bit := range count {
		name, block := (*[4 * nameWords]byte)(unsafe.Pointer(&names[3+nameWords*bit])), states[2+bit/32*4:]
		features[unix.ByteSliceToString(name[:])] = Feature{Changeable: block[0]>>(bit%32)&1 != 0, Active: block[2]>>(bit%32)&1 != 0, bit: bit}
	}
	return features
}

// SetFeature asks for a feature to be on or off, for good.
func (d *Device) SetFeature(name string, on bool) error {
	header := []uint32{unix.ETHTOOL_GFEATURES, 0} // the answer is the number of blocks
	f, ok := d.Features()[name]
	if !ok || d.ethtool(header) != nil {
		return unix.EOPNOTSUPP
	}
	words := append([]uint32{unix.ETHTOOL_SFEATURES, header[1]}, make([]uint32, 2*header[1])...)
	block := words[2+f.bit/32*2:] // the bits to change, and their values
	if block[0] = 1 << (f.bit % 32); on {
		block[1] = block[0]
	}
	return d.ethtool(words)
}

// Fixed returns one of these features that is on for good, or "".
func (d *Device) Fixed(features ...string) string {
	state := d.Features()
	if at := slices.IndexFunc(features, func(f string) bool { return state[f].Active && !state[f].Changeable }); at >= 0 {
		return features[at]
	}
	return ""
}

// Disable turns features off until Restore, and returns one that is still on, or "".
func (d *Device) Disable(features ...string) (stuck string) {
	state := d.Features()
	for _, f := range features {
		if !state[f].Active {
			continue
		}
		if state[f].Changeable && d.SetFeature(f, false) == nil && !slices.Contains(d.disabled, f) {
			d.disabled = append(d.disabled, f)
		}
		if d.Features()[f].Active {
			stuck = f
		}
	}
	return stuck
}
