package peers

import (
	"strings"
	"testing"

	"carom/internal/lab/labtest"
)

func TestFRRAnswersAndReportsBadCommands(t *testing.T) {
	f := StartFRR(t, labtest.Node(t, labtest.New(t), "r"), FRRConfig{BGP: "router bgp 64512\n bgp router-id 198.18.255.1"})
	f.Configure("bgpd", "router bgp 64512", "neighbor 198.18.0.2 remote-as 64513")
	out, err := f.Query("bgpd", "show bgp neighbors 198.18.0.2")
	if err != nil || !strings.Contains(out, "remote AS 64513, local AS 64512") {
		t.Errorf("got %q, %v", out, err)
	}
	if _, err := f.Query("zebra", "show nonsense"); err == nil {
		t.Error("an unknown command succeeded")
	}
}
