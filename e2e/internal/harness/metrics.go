package harness

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"carom/internal/lab/labtest"
)

// CPUTime returns what a process has used.
func CPUTime(t testing.TB, pid int) time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	Check(t, err)
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	user, _ := strconv.Atoi(fields[11])
	system, _ := strconv.Atoi(fields[12])
	return time.Duration(user+system) * 10 * time.Millisecond
}

func Number(t testing.TB, text, label string) float64 {
	n, err := strconv.ParseFloat(regexp.MustCompile(`(?m)^` + label + `\s+(\S+)`).FindStringSubmatch(text)[1], 64)
	Check(t, err)
	return n
}

// CheckMetrics has promtool check the metrics, and returns them.
func (r *Router) CheckMetrics() string {
	r.T.Helper()
	body, err := r.API.Open(r.T.Context(), http.MethodGet, "/metrics", nil)
	Check(r.T, err)
	defer body.Close()
	page, err := io.ReadAll(body)
	Check(r.T, err)
	promtool := exec.Command(labtest.Program(r.T, "promtool"), "check", "metrics")
	promtool.Stdin = bytes.NewReader(page)
	if out, err := promtool.CombinedOutput(); err != nil {
		r.T.Errorf("promtool: %v\n%s", err, out)
	}
	return string(page)
}
