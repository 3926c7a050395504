package kernel

import (
	"fmt"
	"os"
	"strings"

	"github.com/google/nftables"
)

// ForwardFilters names the firewall chains that are meant to filter forwarded
// traffic, which Carom's does not pass through.
func ForwardFilters() (chains []string) {
	c := &nftables.Conn{}
	all, _ := c.ListChains() // without nftables there are none
	for _, chain := range all {
		if chain.Hooknum == nil || *chain.Hooknum != *nftables.ChainHookForward || chain.Table.Family == nftables.TableFamilyBridge {
			continue
		}
		rules, err := c.GetRules(chain.Table, chain)
		if len(rules) > 0 || err != nil || chain.Policy != nil && *chain.Policy == nftables.ChainPolicyDrop {
			chains = append(chains, fmt.Sprintf("%s %s", chain.Table.Name, chain.Name))
		}
	}
	for _, legacy := range []string{"ip", "ip6"} {
		if names, _ := os.ReadFile("/proc/net/" + legacy + "_tables_names"); strings.Contains(string(names), "filter") {
			chains = append(chains, "perhaps FORWARD of "+legacy+"tables-legacy")
		}
	}
	return chains
}
