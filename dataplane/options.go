package dataplane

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

	stampOnly         = 0
	stampWithAddress  = 1
	stampPrespecified = 3
)

// options holds the offsets of the options that a router acts on, or 0.
type options struct{ sourceRoute, recordRoute, timestamp int }

// parseOptions reads the options of an IPv4 header. bad is the offset of the
// first wrong byte, or 0.
func parseOptions(header []byte) (o options, bad int) {
	for at := ipv4Len; at < len(header) && header[at] != optionEnd; {
		if header[at] == optionNOP {
			at++
			continue
		}
		if at+1 == len(header) || header[at+1] < 2 || at+int(header[at+1]) > len(header) {
			return o, at
		}
		option := header[at : at+int(header[at+1])]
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
		return 1
	}
	if option[0] == optionTimestamp && option[3]&15 != stampOnly {
		entry = 8
	}
	pointer := int(option[2])
	full := pointer > len(option)
	switch {
	case pointer <= fixed, !full && pointer+entry-1 > len(option):
		return 2
	case full && option[0] == optionTimestamp && option[3]&15 != stampPrespecified && option[3]>>4 == 15:
		return 3 // the count of overflows would overflow
	}
	return 0
}

// updateOptions adds this router to the record-route and timestamp options
// (RFC 1812 5.3.13).
func (p *pipeline) updateOptions(ip []byte, out *port) {
	o, _ := parseOptions(ip[:headerLen4(ip)])
	self := p.addressOn(out, destination(ip))
	if !self.IsValid() {
		return
	}
	own := self.As4()
	if at := o.recordRoute; at != 0 && ip[at+2] <= ip[at+1] {
		copy(ip[at+int(ip[at+2])-1:], own[:])
		ip[at+2] += 4
	}
	if at := o.timestamp; at != 0 {
		p.stamp(ip[at:at+int(ip[at+1])], own)
	}
	checksum.SetIPv4(ip)
}

func (p *pipeline) stamp(option []byte, own [4]byte) {
	kind := option[3] & 15
	if int(option[2]) > len(option) {
		if kind != stampPrespecified {
			option[3] += 0x10
		}
		return
	}
	entry := option[option[2]-1:]
	switch {
	case kind == stampOnly:
	case kind == stampWithAddress, kind == stampPrespecified && p.isLocal(netip.AddrFrom4([4]byte(entry))):
		if kind == stampWithAddress {
			copy(entry, own[:])
		}
		entry = entry[4:]
		option[2] += 4
	default:
		return
	}
	be.PutUint32(entry, uint32(time.Now().UnixMilli()%(24*time.Hour).Milliseconds()))
	option[2] += 4
}

// blankUncopied overwrites the options that only the first fragment carries.
func blankUncopied(header []byte) {
	for at := ipv4Len; at < len(header) && header[at] != optionEnd; {
		size := 1
		if header[at] != optionNOP {
			size = int(header[at+1])
		}
		if header[at]&optionCopied == 0 {
			for i := range size {
				header[at+i] = optionNOP
			}
		}
		at += size
	}
}
