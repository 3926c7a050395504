package cli

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// JSONFlag gives a reporting command its --json flag.
func JSONFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().Bool("json", false, "print JSON")
	return cmd
}

// Report prints a result as JSON if the command has --json, or else as the
// text that print writes, with tab-separated cells aligned into columns.
func Report[T any](cmd *cobra.Command, result T, print func(w io.Writer, result T)) error {
	if asJSON, _ := cmd.Flags().GetBool("json"); asJSON {
		enc := json.NewEncoder(cmd.OutOrStdout())
		enc.SetIndent("", "  ")
		return enc.Encode(result)
	}
	w := tabwriter.NewWriter(cmd.OutOrStdout(), 0, 0, 2, ' ', 0)
	print(w, result)
	return w.Flush()
}

// Row writes one line of a table.
func Row(w io.Writer, cells ...any) {
	text := make([]string, len(cells))
	for i, cell := range cells {
		text[i] = fmt.Sprint(cell)
	}
	fmt.Fprintln(w, strings.Join(text, "\t"))
}

// Warn prints a warning on standard error.
func Warn(cmd *cobra.Command, message string) {
	fmt.Fprintf(cmd.ErrOrStderr(), "warning: %s\n", message)
}

// Progress returns a function that draws a bar on a terminal once the work has
// taken a noticeable time, and a function that erases it.
func Progress(cmd *cobra.Command, what string) (update func(done, total int64), finish func()) {
	const patience = 300 * time.Millisecond
	f, ok := cmd.ErrOrStderr().(*os.File)
	if !ok || !term.IsTerminal(int(f.Fd())) {
		return func(int64, int64) {}, func() {}
	}
	start := time.Now()
	var bar *progressbar.ProgressBar
	update = func(done, total int64) {
		if total <= 0 || time.Since(start) < patience {
			return
		}
		if bar == nil {
			bar = progressbar.NewOptions64(total,
				progressbar.OptionSetWriter(f), progressbar.OptionSetDescription(what),
				progressbar.OptionThrottle(50*time.Millisecond), progressbar.OptionClearOnFinish())
		}
		if total != bar.GetMax64() {
			bar.ChangeMax64(total)
		}
		_ = bar.Set64(min(done, total))
	}
	return update, func() {
		if bar != nil {
			_ = bar.Finish()
		}
	}
}
