package forward

import (
	"fmt"
	"os"
	"testing"
)

func TestTableKeepsPrivateAndTestRanges(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(dir+"/t.txt", []byte("10.0.0.0/8\n127.0.0.0/8\n198.18.0.0/16\n198.19.0.0/16\n2001:db8:19::/48\nfd00::/8\nfe80::/64\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if table, _, err := Table(dir+"/t.txt", dir); fmt.Sprint(table) != "[10.0.0.0/8 198.19.0.0/16 2001:db8:19::/48 fd00::/8]" {
		t.Errorf("%v, %v", table, err)
	}
}
