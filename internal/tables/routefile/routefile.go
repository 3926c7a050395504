// Package routefile reads routing tables from files, recognising the form by
// content. A file is read whole before any of it is used, so that a bad one
// changes nothing.
package routefile

import (
	"context"
	"fmt"
	"io"
	"net/netip"
	"os"
	"slices"
	"strings"

	"carom/fib"
	"carom/internal/text/textfile"
)

// The limits on one file.
const (
	MaxRecords = fib.DefaultMaxPrefixes
	MaxTargets = int(fib.MaxGroup)
	maxBytes   = 4 << 30 // after decompression
	maxLine    = 64 << 10
	// maxFiller bounds the text between two routes, so that a compressed file
	// of nothing but blanks is refused at once.
	maxFiller = 16 << 20
	// fillerPerRoute is what each route takes off that count, so that a route
	// now and then does not keep such a file going.
	fillerPerRoute = 4 << 10
)

// Options say how to read a file.
type Options struct {
	// Via are the next hops of routes that name none, by address family. In
	// a BGP dump they replace all next hops, since those are another network's.
	Via []NextHop
	// Kind, unless it is Unicast, is that of the routes that name no next hop.
	// The file is then a list, and must not be empty or seem to be cut short.
	Kind Kind
	// NoNextHops accepts routes that have no next hop even so.
	NoNextHops bool
	// Peer selects one peer of a BGP dump, by address or AS number.
	Peer string
	// Progress is told how many of the file's bytes have been read.
	Progress func(done, total int64)
}

// Load reads a file.
func Load(path string, opts Options) (*Routes, error) {
	return LoadContext(context.Background(), path, opts)
}

// LoadContext reads a file, and fails soon after ctx ends.
func LoadContext(ctx context.Context, path string, opts Options) (*Routes, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { f.Close() })()
	return Read(WithProgress(f, opts.Progress), path, opts)
}

// WithProgress reports the reading of a file to progress, if that is not nil.
func WithProgress(f *os.File, progress func(done, total int64)) io.Reader {
	info, err := f.Stat()
	if progress == nil || err != nil {
		return f
	}
	return &progressReader{r: f, total: info.Size(), report: progress}
}

type progressReader struct {
	r           io.Reader
	done, total int64
	report      func(done, total int64)
}

func (p *progressReader) Read(b []byte) (int, error) {
	n, err := p.r.Read(b)
	p.done += int64(n)
	p.report(p.done, p.total)
	return n, err
}

// Read reads a stream, which errors call name.
func Read(r io.Reader, name string, opts Options) (*Routes, error) {
	routes := newRoutes()
	in, err := textfile.Decompress(r, maxBytes, func() int64 { return int64(routes.n+routes.pending) * fillerPerRoute })
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	if isMRT(in) {
		routes, err = readMRT(routes, in, name, opts)
	} else {
		routes, err = readText(routes, textfile.Decode(in), name, opts)
	}
	if err == nil && routes.Len() == 0 && opts.Kind != Unicast {
		return nil, fmt.Errorf("%s holds no prefixes: if the list is meant to be empty, take it out of the configuration", name)
	}
	if err == nil && routes.Len() == 0 {
		routes.Warnings = append(routes.Warnings, name+" holds no routes")
	}
	return routes, err
}

// ParsePrefix reads a prefix, or a bare address as a host route. It does not
// mask host bits.
func ParsePrefix(text string) (netip.Prefix, error) {
	if !strings.Contains(text, "/") {
		if addr, err := netip.ParseAddr(text); err == nil && addr.Zone() == "" {
			return netip.PrefixFrom(addr, addr.BitLen()), nil
		}
	} else if prefix, err := netip.ParsePrefix(text); err == nil {
		return prefix, nil
	}
	return netip.Prefix{}, fmt.Errorf("%q is not a prefix such as 198.18.0.0/16 or 2001:db8::/32", clip(text))
}

// ParseNextHops reads gateways, each of which may be a list with commas.
func ParseNextHops(texts []string) (hops []NextHop, err error) {
	for _, list := range texts {
		for text := range strings.SplitSeq(list, ",") {
			hop, err := ParseNextHop(text)
			if err != nil {
				return nil, err
			}
			hops = append(hops, hop)
		}
	}
	return hops, nil
}

// viaFor returns the default next hops of a family, and whether they are of
// the other family for want of its own.
func (o Options) viaFor(is4 bool) (hops []NextHop, borrowed bool) {
	hops = slices.DeleteFunc(slices.Clone(o.Via), func(n NextHop) bool { return n.Addr.Is4() != is4 })
	if len(hops) == 0 {
		return o.Via, len(o.Via) > 0
	}
	return hops, false
}
