package gen

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"carom/internal/linux/xsk"
	"carom/internal/text/textfile"
)

const maxCaptureBytes = 256 << 20

// ReadCapture returns the frames of an Ethernet pcap or pcapng file, which may
// be compressed. A frame that the capture cut short is padded to its length.
func ReadCapture(path string) (frames [][]byte, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	if frames, err = readCapture(f); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return frames, nil
}

func readCapture(r io.Reader) (frames [][]byte, err error) {
	defer func() { // the library trusts lengths in the file
		if problem := recover(); problem != nil {
			frames, err = nil, fmt.Errorf("the capture is damaged after %d frames: %v", len(frames), problem)
		}
	}()
	in, err := textfile.Decompress(r, maxCaptureBytes, func() int64 { return maxCaptureBytes }) // like packets shrink without bound
	if err != nil {
		return nil, err
	}
	var source interface {
		gopacket.PacketDataSource
		LinkType() layers.LinkType
	}
	if magic, _ := in.Peek(4); string(magic) == "\n\r\r\n" {
		source, err = pcapgo.NewNgReader(in, pcapgo.NgReaderOptions{})
	} else {
		var classic *pcapgo.Reader
		if classic, err = pcapgo.NewReader(in); err == nil {
			classic.SetSnaplen(1 << 18) // it bounds what one record can make the reader allocate
		}
		source = classic
	}
	if err != nil {
		return nil, fmt.Errorf("not a pcap or pcapng file: %w", err)
	}
	if source.LinkType() != layers.LinkTypeEthernet {
		return nil, fmt.Errorf("the link type is %s; only Ethernet can be replayed", source.LinkType())
	}
	for size := 0; size <= maxCaptureBytes; {
		data, info, err := source.ReadPacketData()
		switch {
		case errors.Is(err, io.EOF) && len(frames) > 0:
			return frames, nil
		case err != nil:
			return nil, fmt.Errorf("frame %d: %w", len(frames)+1, err)
		case info.Length > xsk.SmallFrame:
			return nil, fmt.Errorf("frame %d has %d bytes, which is too long: capture with offloads off", len(frames)+1, info.Length)
		}
		frames = append(frames, append(data, make([]byte, max(info.Length-len(data), 0))...))
		size += max(info.Length, 64)
	}
	return nil, fmt.Errorf("the frames pass the limit of %d MiB", maxCaptureBytes>>20)
}
