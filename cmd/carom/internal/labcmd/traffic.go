package labcmd

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/demo"
	"carom/cmd/carom/internal/labowner"
	"carom/internal/api"
	"carom/internal/lab/fabriclab"
)

// attachedLab is a lab that is up, as a later command sees it.
type attachedLab struct {
	labowner.Lab
	state  labowner.State
	fabric *fabriclab.Fabric
}

// inLab makes a command of a function that works in the lab.
func inLab(run func(cmd *cobra.Command, l attachedLab, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		l, err := labOf(cmd)
		if err != nil {
			return err
		}
		f, state, err := l.Attach()
		if err != nil {
			return err
		}
		defer f.Close()
		if err := run(cmd, attachedLab{l, state, f}, args); err != nil {
			return cli.Interrupted(cmd, err)
		}
		return nil
	}
}

// trafficFlags say how a lab sends.
type trafficFlags struct {
	fabriclab.Traffic
	rate     string
	duration time.Duration
}

const minPackets, maxPackets = 1000, 10_000_000

func (f *trafficFlags) addTo(cmd *cobra.Command, packets string) {
	cmd.Flags().IntVar(&f.Packets, "packets", 100_000, packets)
	cmd.Flags().BoolVarP(&f.IPv6, "ipv6", "6", false, "send IPv6 instead of IPv4")
}

func (f *trafficFlags) parse() (err error) {
	const minSize, maxSize, minRate, maxDuration = 48, 1500, 10e3, time.Hour
	if f.Size = cmp.Or(f.Size, minSize); f.Size < minSize || f.Size > maxSize {
		return cli.Usagef("--size must be from %d to %d", minSize, maxSize)
	}
	if f.rate != "" {
		f.Rate, err = topology.ParseRate(f.rate)
		if err != nil || f.Rate < minRate {
			return cli.Usagef("--rate %s: give a rate of 10kbit or more, such as 20Mbit", f.rate)
		}
	}
	if f.duration != 0 {
		if f.Rate == 0 || f.duration < 0 || f.duration > maxDuration {
			return cli.Usagef("--duration needs --rate, and may be up to 1h")
		}
		f.Packets = int(min(f.Rate*f.duration.Seconds()/8/float64(f.Size), maxPackets+1))
	}
	if f.Packets < minPackets || f.Packets > maxPackets {
		return cli.Usagef("--packets, or --rate for --duration, must come to between %d and %d packets", minPackets, maxPackets)
	}
	return nil
}

func newLabSend() *cobra.Command {
	var traffic trafficFlags
	cmd := &cobra.Command{
		Use: "send worst|uniform|FILE", Short: "Send a traffic matrix between the hosts, and compare the links' loads with the planner's",
		Long: "Send the traffic that is worst for the lab's scheme, uniform traffic, or the matrix in a file.\n" +
			"Each packet is a flow of its own. Loads are multiples of a link's capacity, as if the hosts sent at the matrix's rates.",
		Args: cobra.ExactArgs(1), PreRunE: func(*cobra.Command, []string) error { return traffic.parse() },
		RunE: inLab(func(cmd *cobra.Command, l attachedLab, args []string) error {
			trial, err := demo.NewTrial(cmd.Context(), l.fabric)
			if err != nil {
				return err
			}
			matrix, err := labMatrix(cmd, l, trial, args[0])
			if err != nil {
				return err
			}
			counts, err := l.fabric.Transmitted()
			if err = cmp.Or(err, l.Mark(counts)); err != nil {
				return err
			}
			outcome, err := trial.Run(cmd.Context(), matrix, traffic.Traffic)
			if err != nil {
				return err
			}
			return cli.Report(cmd, outcome, printOutcome)
		}),
	}
	traffic.addTo(cmd, "packets to send")
	cmd.Flags().IntVar(&traffic.Size, "size", 1000, "bytes in each IP packet")
	cmd.Flags().StringVar(&traffic.rate, "rate", "", "the `rate` of all hosts together, such as 20Mbit (default as fast as they arrive)")
	cmd.Flags().DurationVar(&traffic.duration, "duration", 0, "send at --rate for so long, in place of --packets")
	return cli.JSONFlag(cmd)
}

func labMatrix(cmd *cobra.Command, l attachedLab, trial *demo.Trial, name string) ([]plan.Demand, error) {
	switch name {
	case "worst":
		return trial.Worst(), nil
	case "uniform":
		return trial.Uniform(), nil
	}
	matrix, warnings, err := plan.LoadMatrix(name, demo.TopologyOf(l.fabric))
	for _, w := range warnings {
		cli.Warn(cmd, w)
	}
	if err != nil {
		return nil, fmt.Errorf("the traffic is worst, uniform, or a matrix file: %w", err)
	}
	return matrix, nil
}

func printOutcome(w io.Writer, o demo.Outcome) {
	fmt.Fprintf(w, "%s: %d of %d packets delivered, over %.2f links each\n\n", o.Scheme, o.Delivered, o.Sent, o.Hops)
	cli.Row(w, "FROM", "TO", "PLANNED", "MEASURED")
	for _, l := range o.Links {
		cli.Row(w, l.From, l.To, fmt.Sprintf("%.3f", l.Planned), fmt.Sprintf("%.3f", l.Measured))
	}
}

// labLoad is one link of a lab. Rates are in bit/s.
type labLoad struct {
	From string `json:"from"`
	To   string `json:"to"`
	Port string `json:"port"`
	Cut  bool   `json:"cut"`
	// Packets and Bytes count from the start of the last `lab send`, or else of the lab.
	Packets  uint64  `json:"packets"`
	Bytes    uint64  `json:"bytes"`
	Rate     float64 `json:"rate"`
	Capacity float64 `json:"capacity"`
}

func newLabLoads() *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: "loads", Short: "Show what each link carries now, and has carried since the last send began", Args: cobra.NoArgs,
		RunE: inLab(func(cmd *cobra.Command, l attachedLab, _ []string) error {
			loads, err := measureLab(cmd.Context(), l)
			if err != nil {
				return err
			}
			return cli.Report(cmd, loads, func(w io.Writer, loads []labLoad) {
				cli.Row(w, "FROM", "TO", "PORT", "PACKETS", "NOW", "OF CAPACITY")
				for _, load := range loads {
					used := fmt.Sprintf("%.1f%%", 100*load.Rate/load.Capacity)
					if load.Cut {
						used = "cut"
					}
					cli.Row(w, load.From, load.To, load.Port, load.Packets, api.BitRate(load.Rate), used)
				}
			})
		}),
	})
}

// measureLab watches the links for a second, and returns the busiest first.
func measureLab(ctx context.Context, l attachedLab) ([]labLoad, error) {
	f, began := l.fabric, time.Now()
	before, err := f.Transmitted()
	if err != nil {
		return nil, err
	}
	select {
	case <-ctx.Done():
		return nil, ctx.Err()
	case <-time.After(time.Second):
	}
	seconds := time.Since(began).Seconds()
	after, err := f.Transmitted()
	cut, errCut := f.Cut()
	if err = cmp.Or(err, errCut); err != nil {
		return nil, err
	}
	loads, marks := []labLoad{}, l.Marks(len(after))
	for i, link := range f.Network.Links {
		loads = append(loads, labLoad{
			From: f.Sites[link.From].Name, To: f.Sites[link.To].Name, Port: f.Ports[i], Cut: slices.Contains(cut, i),
			Packets: after[i].Packets - marks[i].Packets, Bytes: after[i].Bytes - marks[i].Bytes,
			Rate: 8 * float64(after[i].Bytes-before[i].Bytes) / seconds, Capacity: link.Capacity * f.Network.Unit(),
		})
	}
	slices.SortStableFunc(loads, func(a, b labLoad) int { return cmp.Compare(b.Packets, a.Packets) })
	return loads, nil
}

func newLabCable(verb, short string, whole bool) *cobra.Command {
	return cli.JSONFlag(&cobra.Command{
		Use: verb + " A B", Short: short + ", and wait for the lab to converge", Args: cobra.ExactArgs(2),
		RunE: inLab(func(cmd *cobra.Command, l attachedLab, args []string) error {
			var sites [2]int
			for i, name := range args {
				node, _ := l.state.Find(name)
				sites[i] = slices.IndexFunc(l.fabric.Sites, func(s *fabriclab.Site) bool { return s.Node.Name == node.Name })
				if sites[i] < 0 {
					return cli.Usagef("the lab has no router %q: they are r1, r2 and so on, or their names in the topology", name)
				}
			}
			if err := l.fabric.SetCables(sites[0], sites[1], whole); err != nil {
				return err
			}
			if err := l.fabric.Await(cmd.Context()); err != nil {
				return err
			}
			return cli.ReportChange(cmd, api.Result{}, "")
		}),
	})
}
