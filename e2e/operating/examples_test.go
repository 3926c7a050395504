package operating

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/labtest"
)

// The router on a stick needs a guest.
func TestExamplesForward(t *testing.T) {
	t.Parallel()
	dirs, err := filepath.Glob("../../examples/*")
	if Check(t, err); len(dirs) < 5 {
		t.Fatal(dirs)
	}
	for _, dir := range dirs {
		if strings.HasSuffix(dir, "stick") {
			continue
		}
		t.Run(filepath.Base(dir), func(t *testing.T) {
			t.Parallel()
			l := labtest.New(t)
			n, hosts := labtest.Node(t, l, "router"), []*lab.Node{}
			for i := 1; i <= 3; i++ {
				hosts = append(hosts, labtest.Node(t, l, fmt.Sprint("host", i)))
				Check(t, lab.Connect(lab.End{Node: n, Name: fmt.Sprint("eth", i)}, lab.End{Node: hosts[i-1], Name: "eth0"}))
			}
			r, far := StartExample(t, l, n, dir), ""
			for i, port := range Get[[]api.Interface](r, "/interfaces")[:2] {
				far = JoinSubnet(t, hosts[i], port.Addresses[0])
			}
			if Reaches(t, hosts[0], far); r.Settled().Forwarded < 2 {
				t.Error("Carom did not forward")
			}
			if strings.HasSuffix(dir, "filtered-edge") {
				Send(t, UDPSocket(t, hosts[0], 0), far, 1, 8)
				r.AwaitOutput("show counters", "filtered  1")
				t.Log(r.CLI("show", "filters"))
			}
		})
	}
}
