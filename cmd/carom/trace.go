package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/showcmd"
	"carom/internal/api"
	"carom/internal/tables/routefile"
)

// tapFlags are what trace and capture share.
type tapFlags struct {
	request                             api.TapRequest
	source, destination, host, protocol string
	duration                            time.Duration
}

func (f *tapFlags) register(cmd *cobra.Command, count int64) {
	flags := cmd.Flags()
	flags.Int64VarP(&f.request.Count, "count", "n", count, "stop after this many packets; 0 for no limit")
	flags.DurationVar(&f.duration, "duration", 0, "stop after this long")
	flags.StringVarP(&f.request.Filter.Interface, "interface", "i", "", "only packets on this port")
	flags.StringVar(&f.source, "src", "", "only packets from this address or prefix")
	flags.StringVar(&f.destination, "dst", "", "only packets to this address or prefix")
	flags.StringVar(&f.host, "host", "", "only packets from or to this address or prefix")
	flags.StringVar(&f.protocol, "protocol", "", "only this protocol: tcp, udp, icmp, icmpv6, sctp or a number")
	flags.Uint16Var(&f.request.Filter.Port, "port", 0, "only packets from or to this port")
}

func (f *tapFlags) parse() (err error) {
	filter := &f.request.Filter
	for prefix, text := range map[*netip.Prefix]string{&filter.Source: f.source, &filter.Destination: f.destination, &filter.Host: f.host} {
		if text != "" {
			if *prefix, err = routefile.ParsePrefix(text); err != nil {
				return cli.Usage(err)
			}
		}
	}
	names := map[string]uint8{"": 0, "icmp": 1, "tcp": 6, "udp": 17, "icmpv6": 58, "icmp6": 58, "sctp": 132}
	var known bool
	if filter.Protocol, known = names[strings.ToLower(f.protocol)]; !known {
		number, err := strconv.ParseUint(f.protocol, 10, 8)
		if filter.Protocol = uint8(number); err != nil || number == 0 {
			return cli.Usagef("--protocol %q: use tcp, udp, icmp, icmpv6, sctp or a number from 1 to 255", f.protocol)
		}
	}
	if f.request.Count < 0 || f.duration < 0 || f.request.SnapLen < 0 {
		return cli.Usagef("a count, duration or length cannot be negative")
	}
	return nil
}

// run streams the items of a tap. Ctrl-C and the duration end it without an error.
func (f *tapFlags) run(cmd *cobra.Command, path string, each func(api.Tapped) error) error {
	ctx := cmd.Context()
	if f.duration > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, f.duration)
		defer cancel()
	}
	request, err := json.Marshal(f.request)
	if err != nil {
		return err
	}
	started, missed := false, uint64(0)
	err = api.Stream(ctx, cli.Client(cmd), path+"?"+url.Values{"request": {string(request)}}.Encode(), func(item api.Tapped) error {
		if !started {
			cmd.PrintErrln("waiting for packets")
		}
		started, missed = true, item.Missed
		return each(item)
	})
	if missed > 0 {
		cli.Warn(cmd, fmt.Sprintf(
			"%d matching packets were forwarded but not shown, because they came too fast", missed))
	}
	if started && ctx.Err() != nil {
		return nil
	}
	return err
}

func newTrace() *cobra.Command {
	var f tapFlags
	cmd := &cobra.Command{
		Use: "trace", Short: "Show each stage's decision for the next packets that match", Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := f.parse(); err != nil {
				return err
			}
			return f.run(cmd, "/trace", func(item api.Tapped) error {
				if item.Trace == nil {
					return nil
				}
				return cli.Report(cmd, item, printTrace)
			})
		},
	}
	f.register(cmd, 10)
	return cli.JSONFlag(cmd)
}

func printTrace(w io.Writer, item api.Tapped) {
	t := item.Trace
	fmt.Fprintf(w, "%s %s, worker %d: %s\n", t.Time.Format("15:04:05.000000"), t.Interface, t.Worker, t.Packet)
	for _, step := range t.Steps {
		if step.Stage == "lookup" {
			if step.Decision = "no route"; item.Route != nil {
				step.Decision = showcmd.DescribeRoute(*item.Route)
			}
		}
		cli.Row(w, "  "+step.Stage, step.Decision)
	}
	if t.Drop != "" {
		cli.Row(w, "  drop", t.Drop)
	}
}
