package aodvcmd

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"carom/cmd/carom/internal/cli/clitest"
)

var carom = clitest.Tool(Command)

func TestAODVSimulate(t *testing.T) {
	folder := t.TempDir()
	out, stderr, status := carom(t, "", "aodv", "simulate", "--variant", "r-ext", "--nodes", "20", "--seed", "3", "--runs", "2", "--json", "--svg", folder)
	var got struct {
		Ratio   float64 `json:"delivery_ratio"`
		Packets int     `json:"routing_packets"`
		Loops   *int    `json:"loops"`
	}
	if err := json.Unmarshal([]byte(out), &got); err != nil || status != 0 || got.Ratio < 0.5 || got.Ratio > 1 || got.Packets == 0 || got.Loops == nil {
		t.Errorf("status %d, %v: %s%s", status, err, out, stderr)
	}
	if charts, err := os.ReadDir(folder); len(charts) != 5 {
		t.Errorf("%d charts, %v", len(charts), err)
	}
}

func TestAODVStatuses(t *testing.T) {
	for _, c := range []struct {
		args   string
		status int
		want   string
	}{
		{"verify --nodes 3", 0, "loop freedom     holds      holds"},
		{"verify --nodes 3 --without raise", 1, "form a loop"},
		{"verify --nodes 9", 2, "outside 2 to 5"},
		{"verify --without luck", 2, "not a rule"},
		{"simulate --variant olsr", 2, "not a variant"},
		{"simulate --nodes 1", 2, "nodes: 1 is outside"},
		{"simulate --range NaN", 2, "range"},
		{"simulate --movement absent.tcl", 1, "absent.tcl"},
	} {
		out, stderr, status := carom(t, "", append([]string{"aodv"}, strings.Fields(c.args)...)...)
		if status != c.status || !strings.Contains(out+stderr, c.want) {
			t.Errorf("%s: status %d: %s%s", c.args, status, out, stderr)
		}
	}
}
