// Package textfile is the one place where users' files are decompressed and
// decoded, so that every format accepts the same ordinary variations.
package textfile

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

const (
	bufferSize = 64 << 10

	// Tables shrink some tens of times, and repeated filler some hundreds. The
	// ratio counts only for content beyond freeExpansion.
	maxExpansion       = 250
	maxFillerExpansion = 100
	freeExpansion      = 8 << 20
)

// ErrLimit marks content that is too large, as opposed to damaged.
var ErrLimit = errors.New("the limit")

// Decompress recognises gzip and bzip2 by content and passes anything else
// through. Reading more than limit bytes of the result is an error. So is
// expanding as only filler does. A caller that can tell how many bytes were of
// use so far gives useful, and those are not held against the file.
func Decompress(r io.Reader, limit int64, useful func() int64) (*bufio.Reader, error) {
	source := &counted{r: r}
	in := bufio.NewReaderSize(source, bufferSize)
	head, _ := in.Peek(10) // a read error comes back at the first Read
	r = in
	switch {
	case bytes.HasPrefix(head, []byte{0x1f, 0x8b}):
		zr, err := gzip.NewReader(in)
		if err != nil {
			return nil, fmt.Errorf("damaged gzip header: %w", err)
		}
		r = zr
	case len(head) == 10 && string(head[:3]) == "BZh" && (string(head[4:]) == "1AY&SY" || head[4] == 0x17):
		r = bzip2.NewReader(in)
	case bytes.HasPrefix(head, []byte("\xfd7zXZ")), bytes.HasPrefix(head, []byte("\x28\xb5\x2f\xfd")):
		return nil, errors.New("compressed with xz or zstd: unpack it, or use gzip or bzip2")
	case bytes.HasPrefix(head, []byte("PK\x03\x04")):
		return nil, errors.New("a zip archive, or a spreadsheet such as .xlsx or .ods: unpack it, or save the sheet as CSV")
	case bytes.HasPrefix(head, []byte("\xd0\xcf\x11\xe0\xa1\xb1")):
		return nil, errors.New("an Office file such as Excel's .xls: save the sheet as CSV")
	}
	used := func() int64 { return source.n - int64(in.Buffered()) }
	b := &bounded{counted: counted{r: r}, limit: limit, ratio: maxFillerExpansion, used: used, useful: useful}
	if useful == nil {
		b.ratio, b.useful = maxExpansion, func() int64 { return 0 }
	}
	return bufio.NewReaderSize(b, bufferSize), nil
}

type counted struct {
	r io.Reader
	n int64
}

func (c *counted) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	c.n += int64(n)
	return n, err
}

type bounded struct {
	counted
	limit, ratio int64
	useful       func() int64
	used         func() int64 // bytes of the file that gave the content so far
}

func (b *bounded) Read(p []byte) (int, error) {
	n, err := b.counted.Read(p)
	switch {
	case b.n > b.limit:
		return 0, fmt.Errorf("the content is larger than %w of %s", ErrLimit, sizeName(b.limit))
	case b.n-b.useful() > max(freeExpansion, b.ratio*b.used()):
		return 0, fmt.Errorf("the content expands past %w of %d times its compressed size: unpack the file if that is meant", ErrLimit, b.ratio)
	}
	return n, err
}

func sizeName(n int64) string {
	if n >= 1<<20 {
		return fmt.Sprintf("%d MiB", n>>20)
	}
	return fmt.Sprintf("%d bytes", n)
}

// Decode turns UTF-16 and UTF-32 into UTF-8, drops a byte-order mark, and
// turns CRLF and lone CR into LF.
func Decode(in *bufio.Reader) io.Reader {
	head, _ := in.Peek(4)
	var enc encoding.Encoding
	wide := len(head) == 4
	switch {
	case bytes.HasPrefix(head, []byte("\xef\xbb\xbf")):
		_, _ = in.Discard(3)
	case bytes.Equal(head, []byte("\xff\xfe\x00\x00")), bytes.Equal(head, []byte("\x00\x00\xfe\xff")):
		enc = utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case bytes.HasPrefix(head, []byte("\xff\xfe")), bytes.HasPrefix(head, []byte("\xfe\xff")),
		wide && head[0] != 0 && head[1] == 0 && head[2] != 0 && head[3] == 0:
		enc = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case wide && head[0] == 0 && head[1] != 0 && head[2] == 0 && head[3] != 0:
		enc = unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	}
	if enc == nil {
		return &newlines{r: in}
	}
	return &newlines{r: transform.NewReader(in, enc.NewDecoder())}
}

type newlines struct {
	r       io.Reader
	afterCR bool
}

func (l *newlines) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	if !l.afterCR && bytes.IndexByte(p[:n], '\r') < 0 {
		return n, err
	}
	out := p[:0]
	for _, c := range p[:n] {
		switch {
		case c == '\r':
			out = append(out, '\n')
		case c != '\n' || !l.afterCR:
			out = append(out, c)
		}
		l.afterCR = c == '\r'
	}
	return len(out), err
}

// ReadFile returns a whole file as UTF-8 text of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	in, err := Decompress(f, limit, nil)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text, err := io.ReadAll(Decode(in))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}
