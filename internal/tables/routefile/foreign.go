package routefile

import "regexp"

const viaKernel = "save `ip route show` on that host instead"

// foreignForms are the forms that we know but do not read.
var foreignForms = []struct {
	mark   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`(?m)^BIRD .* ready|^Table \w+:|\s(unicast|unreachable|blackhole) +\[\w+ |via \S+ on \S+`),
		"the output of birdc: " + viaKernel + ", or write an MRT file with birdc's `mrt dump`"},
	{regexp.MustCompile(`(?m)^Codes: K - kernel|^[A-Za-z]>[* ] ?\S+/\d+ `),
		"the output of FRR's `show ip route`: " + viaKernel + ", or write an MRT file with `dump bgp routes-mrt`"},
	{regexp.MustCompile(`(?m)^BGP table version|^Status codes:|Network +Next Hop +(Metric|AS_PATH)`),
		"a BGP table as FRR, Cisco or gobgp shows it: have the router write an MRT file, or list PREFIX NEXT_HOP on each line"},
	{regexp.MustCompile(`(?m)^Codes: |^Gateway of last resort|^IP Route Table for VRF|\[\d+/\d+\] via `),
		"the `show ip route` of Cisco, Arista or FRR: list PREFIX NEXT_HOP on each line, or give the `ip route` lines of its configuration"},
	{regexp.MustCompile(`(?m)^\S*inet6?\.0: \d+ destinations|^set routing-options`), "from Junos: list PREFIX NEXT_HOP on each line"},
	{regexp.MustCompile(`(?mi)^Flags: [XD] - |^/ip route|dst-address=`), "from MikroTik's RouterOS: list PREFIX NEXT_HOP on each line"},
	{regexp.MustCompile(`(?m)^Iface\s+Destination\s+Gateway|^[0-9a-f]{32} [0-9a-f]{2} `), "a route table of /proc/net: " + viaKernel},
	{regexp.MustCompile(`(?m)^TIME: .*\nTYPE: `), "the long output of bgpdump: give the MRT file itself, or use bgpdump -m"},
	{regexp.MustCompile(`^\s*[{\[]\s*["{]`), "JSON, of which only `ip -j route`, Spamhaus and bgpq4 are read: convert it to CSV, as with jq's @csv"},
	{regexp.MustCompile(`^\s*<`), "XML or HTML: export the table as CSV"},
	{regexp.MustCompile(`(?m)^(default|link-local|localnet) +[a-z_*]\S* +(0\.0\.0\.0|255\.\S+) +U`), "a table with host names: print it with `route -n` or `netstat -rn`"},
}

// nameForm says what a file that starts so is, or returns "".
func nameForm(head []byte) string {
	for _, form := range foreignForms {
		if form.mark.Match(head) {
			return form.advice
		}
	}
	return ""
}
