// Package textfile is the one place where users' files are decompressed and
// decoded, so that every format accepts the same ordinary variations.
package textfile

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"compress/gzip"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/transform"
)

const bufferSize = 64 << 10

// Decompress recognises gzip and bzip2 by content and passes anything else
// through. Reading more than limit bytes of the result is an error.
func Decompress(r io.Reader, limit int64) (*bufio.Reader, error) {
	in := bufio.NewReaderSize(r, bufferSize)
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
	case bytes.HasPrefix(head, []byte("\xfd7zXZ")), bytes.HasPrefix(head, []byte("\x28\xb5\x2f\xfd")),
		bytes.HasPrefix(head, []byte("PK\x03\x04")):
		return nil, fmt.Errorf("compressed with xz, zstd or zip: unpack it, or use gzip or bzip2")
	}
	return bufio.NewReaderSize(&bounded{r: r, left: limit, limit: limit}, bufferSize), nil
}

type bounded struct {
	r           io.Reader
	left, limit int64
}

func (b *bounded) Read(p []byte) (int, error) {
	n, err := b.r.Read(p)
	if b.left -= int64(n); b.left < 0 {
		return 0, fmt.Errorf("the content is larger than the limit of %s", sizeName(b.limit))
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
	in, err := Decompress(f, limit)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	text, err := io.ReadAll(Decode(in))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return text, nil
}
