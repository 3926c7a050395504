package fibcmd

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"strings"

	"github.com/spf13/cobra"

	"carom/cmd/carom/internal/cli"
	"carom/cmd/carom/internal/offline"
	"carom/fib"
	"carom/internal/tables/algorithms"
	"carom/internal/tables/routefile"
	"carom/internal/text/textfile"
)

func newFIBLookup() *cobra.Command {
	var name, peer string
	var via []string
	cmd := &cobra.Command{
		Use:   "lookup FILE...",
		Short: "Apply route files in order, then look up the addresses on standard input",
		Args:  cobra.MinimumNArgs(1),
		RunE: func(cmd *cobra.Command, files []string) error {
			hops, err := routefile.ParseNextHops(via)
			if err != nil {
				return cli.Usagef("--via: %w", err)
			}
			if err := CheckAlgorithm(name); err != nil {
				return err
			}
			table, err := algorithms.New(name, fib.Options{})
			if err != nil {
				return err
			}
			defer table.Close()
			answers := offline.NewAnswers(table)
			for _, path := range files {
				routes, err := LoadRoutes(cmd, path, routefile.Options{Via: hops, Peer: peer})
				if err != nil {
					return err
				}
				if err := answers.Apply(routes); err != nil {
					return fmt.Errorf("%s: %w", path, err)
				}
			}
			asJSON, _ := cmd.Flags().GetBool("json")
			return serveAnswers(answers, cmd.InOrStdin(), cmd.OutOrStdout(), asJSON)
		},
	}
	AlgorithmFlag(cmd, &name)
	cmd.Flags().StringSliceVar(&via, "via", nil, "next hops for routes that name none, by address family")
	cmd.Flags().StringVar(&peer, "peer", "", "take only this peer's routes from a BGP dump, by address or AS number")
	return cli.JSONFlag(cmd)
}

// flushingReader flushes the answers before it waits for more questions.
type flushingReader struct {
	io.Reader
	out *bufio.Writer
}

func (f flushingReader) Read(p []byte) (int, error) {
	if err := f.out.Flush(); err != nil {
		return 0, err
	}
	return f.Reader.Read(p)
}

func serveAnswers(answers *offline.Answers, in io.Reader, w io.Writer, asJSON bool) error {
	out := bufio.NewWriter(w)
	defer out.Flush()
	lines := bufio.NewScanner(textfile.Decode(bufio.NewReader(flushingReader{in, out})))
	for n := 1; lines.Scan(); n++ {
		text, _, _ := strings.Cut(lines.Text(), "#")
		for word := range strings.FieldsSeq(text) {
			addr, err := netip.ParseAddr(word)
			if err != nil {
				return fmt.Errorf("standard input:%d: %q is not an address such as 198.18.1.2 or 2001:db8::2", n, word)
			}
			text, found := answers.Lookup(addr)
			if !asJSON {
				fmt.Fprintln(out, word, text)
				continue
			}
			answer := struct {
				Address  netip.Addr `json:"address"`
				NextHops []string   `json:"next_hops"`
			}{addr, []string{}}
			if found {
				answer.NextHops = strings.Split(text, ",")
			}
			if err := json.NewEncoder(out).Encode(answer); err != nil {
				return err
			}
		}
	}
	return lines.Err()
}
