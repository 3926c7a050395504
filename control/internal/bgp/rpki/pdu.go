package rpki

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"slices"
)

// The types of PDUs (RFC 8210, 5).
const (
	serialNotify  = 0
	serialQuery   = 1
	resetQuery    = 2
	cacheResponse = 3
	ipv4Prefix    = 4
	ipv6Prefix    = 6
	endOfData     = 7
	cacheReset    = 8
	routerKey     = 9
	errorReport   = 10
)

// The codes of errors (RFC 8210, 12).
const (
	corruptData = iota
	internalError
	noData
	invalidRequest
	unsupportedVersion
	unsupportedType
	unknownWithdrawal
	duplicateAnnouncement
	unexpectedVersion
)

var errorNames = [...]string{
	"corrupt data", "internal error", "no data available", "invalid request", "unsupported protocol version",
	"unsupported PDU type", "withdrawal of an unknown record", "duplicate announcement", "unexpected protocol version",
}

const (
	headerSize = 8
	maxPDU     = 1<<16 - 1
)

// pdu is a whole PDU.
type pdu []byte

func (p pdu) version() uint8 { return p[0] }
func (p pdu) kind() uint8    { return p[1] }

// field is the session ID or the error code.
func (p pdu) field() uint16 { return binary.BigEndian.Uint16(p[2:]) }

// word returns the ith four bytes after the header.
func (p pdu) word(i int) uint32 { return binary.BigEndian.Uint32(p[headerSize+4*i:]) }

func newPDU(version, kind uint8, field uint16, body []byte) pdu {
	p := binary.BigEndian.AppendUint16([]byte{version, kind}, field)
	return append(binary.BigEndian.AppendUint32(p, uint32(headerSize+len(body))), body...)
}

// fault is an error of the cache's, which it is told of.
type fault struct {
	code uint16
	// about is the PDU in error, if there is one.
	about pdu
	text  string
}

func (f *fault) Error() string { return errorNames[f.code] + ": " + f.text }

func faultIn(p pdu, code uint16, format string, args ...any) error {
	const longest = 128
	return &fault{code, slices.Clone(p[:min(len(p), longest)]), fmt.Sprintf(format, args...)}
}

func (f *fault) report(version uint8) pdu {
	body := append(binary.BigEndian.AppendUint32(nil, uint32(len(f.about))), f.about...)
	body = append(binary.BigEndian.AppendUint32(body, uint32(len(f.text))), f.text...)
	return newPDU(version, errorReport, f.code, body)
}

// readPDU returns the next PDU, which is valid until the next call. It consumes
// nothing when it fails, so it may be called again after a timeout.
func readPDU(r *bufio.Reader) (pdu, error) {
	header, err := r.Peek(headerSize)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header[4:])
	if size < headerSize || size > maxPDU {
		return nil, faultIn(header, corruptData, "a PDU has a length of %d", size)
	}
	p, err := r.Peek(int(size))
	if err != nil {
		return nil, err
	}
	_, err = r.Discard(len(p))
	return p, err
}

func newReader(r io.Reader) *bufio.Reader { return bufio.NewReaderSize(r, maxPDU) }

// check refuses a PDU that a router does not take, or that has the wrong length.
func (p pdu) check() error {
	const shortestKey = 32
	var size int
	switch p.kind() {
	case cacheResponse, cacheReset:
		size = headerSize
	case serialNotify:
		size = 12
	case ipv4Prefix:
		size = 20
	case ipv6Prefix:
		size = 32
	case endOfData:
		size = 12 + 12*int(p.version())
	case routerKey:
		size = max(len(p), shortestKey)
	}
	if size == 0 || p.kind() == routerKey && p.version() == 0 {
		return faultIn(p, unsupportedType, "a PDU has type %d", p.kind())
	} else if len(p) != size {
		return faultIn(p, corruptData, "a PDU of type %d has a length of %d", p.kind(), len(p))
	}
	return nil
}

// change reads a Prefix PDU that has been checked.
func (p pdu) change() (change, error) {
	const addressAt = 12
	flags, bits, maxLength := p[8], int(p[9]), p[10]
	addr, _ := netip.AddrFromSlice(p[addressAt : len(p)-4])
	if bits > int(maxLength) || int(maxLength) > addr.BitLen() {
		return change{}, faultIn(p, corruptData, "%s/%d has a maximum length of %d", addr, bits, maxLength)
	}
	r := recordOf(netip.PrefixFrom(addr, bits).Masked())
	r.maxLength, r.as = maxLength, binary.BigEndian.Uint32(p[len(p)-4:])
	return change{r, flags&1 == 1}, nil
}

// complaint describes an Error Report, however malformed.
func (p pdu) complaint() error {
	const longest = 200
	name, rest := fmt.Sprint("error ", p.field()), p[headerSize:]
	if int(p.field()) < len(errorNames) {
		name = errorNames[p.field()]
	}
	if len(rest) >= 8 && uint64(p.word(0))+8 < uint64(len(rest)) {
		text := rest[p.word(0)+8:]
		return fmt.Errorf("it reports %s: %q", name, text[:min(len(text), longest)])
	}
	return fmt.Errorf("it reports %s", name)
}
