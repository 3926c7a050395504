package main

import (
	"io"
	"os"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"carom/cmd/carom/internal/cli"
	"carom/dataplane"
	"carom/internal/api"
)

func newCapture() *cobra.Command {
	var f tapFlags
	var path string
	cmd := &cobra.Command{
		Use: "capture", Short: "Write the frames that workers receive and send as pcapng", Args: cobra.NoArgs,
		Example: "  carom capture -w out.pcapng --port 53\n  carom capture -i eth0 | tcpdump -n -r -",
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := f.parse(); err != nil {
				return err
			}
			if f.request.Sample < 1 {
				return cli.Usagef("--sample %d: use a number from 1 up", f.request.Sample)
			}
			out := cmd.OutOrStdout()
			if file, ok := out.(*os.File); path == "-" && ok && term.IsTerminal(int(file.Fd())) {
				return cli.Usagef("pcapng is not for a terminal: give -w FILE, or pipe it to `tcpdump -r -`")
			}
			var writer *captureWriter
			var file *os.File
			err := f.run(cmd, "/capture", func(item api.Tapped) (err error) {
				if writer == nil { // only now, so that a refusal overwrites no file
					if path != "-" {
						if file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600); err != nil {
							return err
						}
						out = file
					}
					writer, err = newCaptureWriter(out)
				}
				if item.Capture != nil && err == nil {
					return writer.write(item.Capture)
				}
				return err
			})
			if file != nil && err == nil {
				return file.Close()
			}
			return err
		},
	}
	f.register(cmd, 0)
	cmd.Flags().StringVarP(&path, "write", "w", "-", "the file, or - for standard output")
	cmd.Flags().IntVarP(&f.request.SnapLen, "snaplen", "s", 0, "bytes to keep of each frame (default: all)")
	cmd.Flags().IntVar(&f.request.Sample, "sample", 1, "keep one in so many of the matching frames, at random")
	return cmd
}

// captureWriter writes pcapng, with an interface for each port as it appears.
type captureWriter struct {
	*pcapgo.NgWriter
	ids map[string]int
}

func newCaptureWriter(w io.Writer) (*captureWriter, error) {
	// Readers want an interface even in a capture without packets.
	ng, err := pcapgo.NewNgWriterInterface(w, pcapgo.NgInterface{Name: "carom", LinkType: layers.LinkTypeEthernet},
		pcapgo.NgWriterOptions{SectionInfo: pcapgo.NgSectionInfo{Application: "carom " + version()}})
	if err != nil {
		return nil, err
	}
	return &captureWriter{ng, map[string]int{}}, ng.Flush()
}

func (w *captureWriter) write(c *dataplane.Capture) (err error) {
	if w.ids[c.Interface] == 0 {
		if w.ids[c.Interface], err = w.AddInterface(pcapgo.NgInterface{Name: c.Interface, LinkType: layers.LinkTypeEthernet}); err != nil {
			return err
		}
	}
	flags := pcapgo.NgEpbFlags{Direction: pcapgo.NgEpbFlagDirectionInbound}
	if c.Outbound {
		flags.Direction = pcapgo.NgEpbFlagDirectionOutbound
	}
	info := gopacket.CaptureInfo{Timestamp: c.Time, CaptureLength: len(c.Data), Length: c.Length, InterfaceIndex: w.ids[c.Interface]}
	if err := w.WritePacketWithOptions(info, c.Data, pcapgo.NgPacketOptions{Flags: &flags}); err != nil {
		return err
	}
	return w.Flush()
}
