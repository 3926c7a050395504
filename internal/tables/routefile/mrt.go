package routefile

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"slices"

	"carom/internal/text/textfile"
)

// The record types of RFC 6396, section 4.
const (
	mrtTableDump   = 12
	mrtTableDumpV2 = 13
	mrtBGP4MP      = 16
	mrtBGP4MPET    = 17

	mrtHeaderSize = 12
)

// otherMRTTypes hold OSPF and IS-IS packets.
var otherMRTTypes = []uint32{11, 32, 33, 48, 49}

const maxMRTRecord = 16 << 20

// isMRT looks at the first header. UTF-16 text can mimic its type and subtype,
// but then gives a length of over 512 KiB.
func isMRT(in *bufio.Reader) bool {
	head, _ := in.Peek(10)
	if len(head) < 8 || len(head) == 10 && binary.BigEndian.Uint16(head[8:]) > 7 {
		return false
	}
	kind := binary.BigEndian.Uint16(head[4:])
	return head[6] == 0 && head[7] < 16 && slices.Contains([]uint16{mrtTableDump, mrtTableDumpV2, mrtBGP4MP, mrtBGP4MPET}, kind)
}

// mrtReader decodes only what forwarding needs, without allocating.
type mrtReader struct {
	*bgpDump
	index []*peer // from the last PEER_INDEX_TABLE
}

var errNotRoutes = errors.New("the record holds no unicast routes")

func readMRT(routes *Routes, in io.Reader, name string, opts Options) (*Routes, error) {
	dump, err := newBGPDump(routes, name, opts)
	if err != nil {
		return nil, err
	}
	r := &mrtReader{bgpDump: dump}
	header, body := make([]byte, mrtHeaderSize), []byte(nil)
	others, filler := 0, 0
	for offset, number := int64(0), 1; ; offset, number = offset+int64(mrtHeaderSize+len(body)), number+1 {
		fail := func(err error) (*Routes, error) {
			if errors.Is(err, textfile.ErrLimit) { // which is no damage
				err = errors.Unwrap(err)
			}
			return nil, fmt.Errorf("%s: offset %d (MRT record %d): %w", name, offset, number, err)
		}
		if _, err := io.ReadFull(in, header); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return fail(fmt.Errorf("the file is damaged or cut short here: %w", err))
		}
		h := cursor{b: header[4:]}
		kind, subtype, size := h.uint(2), h.uint(2), int(h.uint(4))
		if size < 0 || size > maxMRTRecord {
			return fail(fmt.Errorf("the file is damaged: a length of %d is over the limit of %d MiB", uint32(size), maxMRTRecord>>20))
		}
		body = slices.Grow(body[:0], size)[:size]
		if _, err := io.ReadFull(in, body); err != nil {
			return fail(fmt.Errorf("the file is damaged or cut short within these %d bytes: %w", size, err))
		}
		switch err := r.record(kind, subtype, &cursor{b: body}); {
		case err == nil:
			filler = 0
		case !errors.Is(err, errNotRoutes):
			return fail(err)
		default:
			if others, filler = others+1, filler+mrtHeaderSize+size; filler > maxFiller {
				return fail(fmt.Errorf("more than the limit of %d MiB without a route", maxFiller>>20))
			}
		}
	}
	if others > 0 {
		r.warnf("%d records hold no unicast routes from a peer and were passed over", others)
	}
	if err := r.finish(); err != nil {
		return nil, err
	}
	return r.Routes, nil
}

func (r *mrtReader) record(kind, subtype uint32, c *cursor) (err error) {
	switch {
	case kind == mrtTableDump:
		err = r.tableDump(subtype, c)
	case kind == mrtTableDumpV2 && subtype == 1:
		err = r.peerIndex(c)
	case kind == mrtTableDumpV2:
		err = r.rib(subtype, c)
	case kind == mrtBGP4MPET:
		c.take(4) // microseconds
		fallthrough
	case kind == mrtBGP4MP:
		err = r.bgp4mp(subtype, c)
	case slices.Contains(otherMRTTypes, kind):
		return errNotRoutes
	default:
		return fmt.Errorf("the file is damaged: %d is not an MRT type", kind)
	}
	if c.err == nil && err == nil && len(c.b) > 0 {
		c.fail("%d bytes are left over", len(c.b))
	}
	if c.err != nil {
		return fmt.Errorf("the file is damaged: %w", c.err)
	}
	return err
}

// tableDump reads RFC 6396, section 4.2.
func (r *mrtReader) tableDump(afi uint32, c *cursor) error {
	c.take(4) // view and sequence
	addr := c.addr(afi)
	prefix := c.checked(addr, int(c.uint(1)))
	c.take(5) // status and time
	from, err := r.peer(c.addr(afi), c.uint(2))
	attrs := c.attributes(2, true)
	if err != nil || c.err != nil {
		return err
	}
	return r.entry(prefix, bgpPath{peer: from, length: attrs.pathLength}, attrs.nextHopOf(prefix))
}

// peerIndex reads RFC 6396, section 4.3.1.
func (r *mrtReader) peerIndex(c *cursor) error {
	c.take(4)
	c.take(int(c.uint(2))) // the view's name
	r.index = r.index[:0]
	for n := c.uint(2); n > 0 && c.err == nil; n-- {
		flags := c.uint(1)
		c.take(4) // its identifier
		p, err := r.peer(c.addr(afiIPv4+flags&1), c.uint(2+int(flags&2)))
		if err != nil {
			return err
		}
		r.index = append(r.index, p)
	}
	return nil
}

// rib reads RFC 6396, section 4.3.2, and RFC 8050, section 4.
func (r *mrtReader) rib(subtype uint32, c *cursor) error {
	const ipv4, ipv6, ipv4AddPath, ipv6AddPath = 2, 4, 8, 10
	afi := uint32(afiIPv4)
	switch subtype {
	case ipv4, ipv4AddPath:
	case ipv6, ipv6AddPath:
		afi = afiIPv6
	default:
		return errNotRoutes
	}
	c.take(4) // sequence
	prefix := c.prefix(afi)
	for n := c.uint(2); n > 0; n-- {
		var path bgpPath
		index := int(c.uint(2))
		if c.take(4); subtype >= ipv4AddPath {
			path.id = c.uint(4)
		}
		attrs := c.attributes(4, true)
		if index >= len(r.index) {
			c.fail("peer %d is not among the %d of the peer index", index, len(r.index))
		}
		if c.err != nil {
			return c.err
		}
		path.peer, path.length = r.index[index], attrs.pathLength
		if err := r.entry(prefix, path, attrs.nextHopOf(prefix)); err != nil {
			return err
		}
	}
	return nil
}

// bgp4mp reads RFC 6396, section 4.4, and RFC 8050, section 3.
func (r *mrtReader) bgp4mp(subtype uint32, c *cursor) error {
	const state, message, messageAS4, stateAS4, addPath, addPathAS4 = 0, 1, 4, 5, 8, 9
	asSize := 2
	switch subtype {
	case state, message, addPath:
	case stateAS4, messageAS4, addPathAS4:
		asSize = 4
	default:
		return errNotRoutes
	}
	as := c.uint(asSize)
	c.take(asSize + 2) // the local AS and interface
	afi := c.uint(2)
	from, err := r.peer(c.addr(afi), as)
	if c.addr(afi); err != nil || c.err != nil {
		return err
	}
	if subtype == state || subtype == stateAS4 {
		from.stateChange(c.uint(2), c.uint(2))
		return nil
	}
	return r.message(from, c, asSize, subtype >= addPath)
}

// message reads RFC 4271, sections 4.1 and 4.3.
func (r *mrtReader) message(from *peer, c *cursor, asSize int, addPath bool) (err error) {
	const markerSize, typeUpdate = 16, 2
	size := len(c.b)
	if c.take(markerSize); int(c.uint(2)) != size {
		c.fail("the BGP message does not fill the record's %d bytes", size)
	}
	if c.uint(1) != typeUpdate {
		c.take(len(c.b))
		return nil
	}
	gone := c.take(int(c.uint(2)))
	attrs := c.attributes(asSize, false)
	each := func(list nlri, announced bool, hop netip.Addr) {
		for l := (cursor{b: list.prefixes}); len(l.b) > 0 && err == nil && c.err == nil; {
			path := bgpPath{peer: from, length: attrs.pathLength}
			if addPath {
				path.id = l.uint(4)
			}
			prefix := l.prefix(list.afi)
			if c.err = l.err; c.err == nil && announced {
				err = r.announce(prefix, path, hop)
			} else if c.err == nil {
				err = r.update(prefix, path)
			}
		}
	}
	each(nlri{afiIPv4, gone}, false, netip.Addr{})
	each(attrs.unreach, false, netip.Addr{})
	each(nlri{afiIPv4, c.take(len(c.b))}, true, attrs.nextHop)
	each(attrs.reach, true, attrs.reachHop)
	return err
}
