package harness

import (
	"fmt"
	"strings"
)

const VIP4, VIP6 = "198.18.100.1:80", "[2001:db8:100::1]:80"

// ServiceTable returns a [[service]] whose backends are port 8080 of some hosts.
func ServiceTable(address, more string, hosts ...int) string {
	var backends []string
	for _, n := range hosts {
		if strings.HasPrefix(address, "[") {
			backends = append(backends, fmt.Sprintf(`"[2001:db8:%d::2]:8080"`, n))
		} else {
			backends = append(backends, fmt.Sprintf(`"198.18.%d.2:8080"`, n))
		}
	}
	return fmt.Sprintf("[[service]]\naddress = %q\nbackends = [%s]\ncheck = { interval = \"100ms\", timeout = \"3s\" }\n%s\n", address, strings.Join(backends, ", "), more)
}
