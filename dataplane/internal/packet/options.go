package packet

import (
	"net/netip"
	"time"

	"carom/internal/traffic/checksum"
)

// IPv4 options (RFC 791).
const (
	optionEnd         = 0
	optionNOP         = 1
	optionRecordRoute = 7
	optionTimestamp   = 68
	optionLSRR        = 131
	optionSSRR        = 137
	optionCopied      = 0x80 // a flag: the option goes in every fragment

	// Where the fields are in an option.
	optionLength, optionPointer, stampFlags = 1, 2, 3

	stampOnly         = 0
	stampWithAddress  = 1
	stampPrespecified = 3
)

// options holds the offsets of the options that a router acts on, or 0.
type options struct{ sourceRoute, recordRoute, timestamp int }

// parseOptions reads the options of an IPv4 header. bad is the offset of the
// first wrong byte, or 0.
func parseOptions(header []byte) (o options, bad int) {
	for at := IPv4Len; at < len(header) && header[at] != optionEnd; {
		if header[at] == optionNOP {
			at++
			continue
		}
		if at+1 == len(header) || header[at+optionLength] < 2 || at+int(header[at+optionLength]) > len(header) {
			return o, at
		}
		option := header[at : at+int(header[at+optionLength])]
		var seen *int
		switch option[0] {
		case optionLSRR, optionSSRR:
			seen = &o.sourceRoute
		case optionRecordRoute:
			seen = &o.recordRoute
		case optionTimestamp:
			seen = &o.timestamp
		}
		if seen != nil {
			if *seen != 0 {
				return o, at
			}
			if wrong := checkPointer(option); wrong != 0 {
				return o, at + wrong
			}
			*seen = at
		}
		at += len(option)
	}
	return o, 0
}

// checkPointer returns the offset of what is wrong in an option that has a
// pointer, or 0. The pointer counts from 1, and lies past a full option.
func checkPointer(option []byte) int {
	fixed, entry := 3, 4
	if option[0] == optionTimestamp {
		fixed = 4
	}
	if len(option) < fixed {
		return optionLength
	}
	if option[0] == optionTimestamp && option[stampFlags]&15 != stampOnly {
		entry = 8
	}
	pointer := int(option[optionPointer])
	full := pointer > len(option)
	switch {
	case pointer <= fixed, !full && pointer+entry-1 > len(option):
		return optionPointer
	case full && option[0] == optionTimestamp && option[stampFlags]&15 != stampPrespecified && option[stampFlags]>>4 == 15:
		return stampFlags // the count of overflows would overflow
	}
	return 0
}

// CheckOptions reads the options of a well-formed IPv4 packet. bad is the offset
// of the first wrong byte, or 0.
func (ip IP) CheckOptions() (looseRoute, strictRoute bool, bad int) {
	o, bad := parseOptions(ip[:ip.HeaderLen4()])
	return o.sourceRoute != 0 && ip[o.sourceRoute] == optionLSRR, o.sourceRoute != 0 && ip[o.sourceRoute] == optionSSRR, bad
}

// UpdateOptions adds a router to the record-route and timestamp options
// (RFC 1812 5.3.13). isOwn recognises all of its addresses.
func (ip IP) UpdateOptions(self netip.Addr, isOwn func(netip.Addr) bool) {
	o, _ := parseOptions(ip[:ip.HeaderLen4()])
	own := self.As4()
	if at := o.recordRoute; at != 0 && ip[at+optionPointer] <= ip[at+optionLength] {
		copy(ip[at+int(ip[at+optionPointer])-1:], own[:])
		ip[at+optionPointer] += 4
	}
	if at := o.timestamp; at != 0 {
		stamp(ip[at:at+int(ip[at+optionLength])], own, isOwn)
	}
	checksum.SetIPv4(ip)
}

func stamp(option []byte, own [4]byte, isOwn func(netip.Addr) bool) {
	kind := option[stampFlags] & 15
	if int(option[optionPointer]) > len(option) {
		if kind != stampPrespecified {
			option[stampFlags] += 0x10
		}
		return
	}
	entry := option[option[optionPointer]-1:]
	switch {
	case kind == stampOnly:
	case kind == stampWithAddress, kind == stampPrespecified && isOwn(netip.AddrFrom4([4]byte(entry))):
		if kind == stampWithAddress {
			copy(entry, own[:])
		}
		entry = entry[4:]
		option[optionPointer] += 4
	default:
		return
	}
	be.PutUint32(entry, uint32(time.Now().UnixMilli()%(24*time.Hour).Milliseconds()))
	option[optionPointer] += 4
}

// blankUncopied overwrites the options that only the first fragment carries.
func blankUncopied(header []byte) {
	for at := IPv4Len; at < len(header) && header[at] != optionEnd; {
		size := 1
		if header[at] != optionNOP {
			size = int(header[at+optionLength])
		}
		if header[at]&optionCopied == 0 {
			for i := range size {
				header[at+i] = optionNOP
			}
		}
		at += size
	}
}
