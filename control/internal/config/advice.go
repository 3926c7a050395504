package config

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// habits are the keys that people bring from other routers. A table of "*" is any.
var habits = []struct{ tables, keys, advice string }{
	{"interface", "address addresses ip ipv4 ipv6 ip_address ipv4_address ipv6_address addr netmask mask prefix cidr subnet",
		"Carom uses the addresses that Linux has: set them with `ip addr add`, or in the host's network configuration"},
	{"interface", "mtu mac mac_address macaddress hwaddr up enabled enable shutdown state", "Carom uses the link as Linux has it: set this with `ip link set`"},
	{"interface", "vlan vlan_id vlans vid encapsulation bond bridge master", "make the device with `ip link add`, and give its name"},
	{"interface", "gateway gateway4 gateway6 gw default_gateway", `add a [[route]] with prefix = "0.0.0.0/0" and via`},
	{". interface", "default_route", `add a [[route]] with prefix = "0.0.0.0/0" and via`},
	{"interface", "dhcp dhcp4 dhcp6", "run the host's own DHCP client: Carom uses the addresses that Linux has"},
	{"interface", "speed bandwidth rate", `write "capacity"`},
	{"interface", "dev device ifname interface port", `write "name"`},
	{"interface", "cost metric ospf_cost", "write ospf = { cost = 10 }"},
	{"interface", "area ospf_area", `write ospf = { area = "0.0.0.0" }`},
	{"interface", "filter acl access_group input_filter", `write "filter_in" or "filter_out"`},
	{"interface", "rp_filter rpf rpf_check", `write urpf = "strict" or "loose"`},
	{"filter", "policy default_action", `write "default"`},
	{"filter.rule", "src saddr from source_address", `write "source"`},
	{"filter.rule", "dst daddr to destination_address", `write "destination"`},
	{"filter.rule", "sport src_port", `write "source_port"`},
	{"filter.rule", "dport dst_port port ports", `write "destination_port"`},
	{"filter.rule", "state ct_state established", `filters keep no state: match tcp_flags = ["ack"], or give the traffic to the host's firewall with action = "linux"`},
	{"*", "description desc comment remark", "write it as a comment, after #"},
	{"interface.ospf", "hello_interval hellointerval hello_time", `write "hello", as in hello = "10s"`},
	{"interface.ospf", "dead_interval deadinterval router_dead_interval dead_time", `write "dead", as in dead = "40s"`},
	{"interface.ospf", "retransmit_interval rxmt_interval", `write "retransmit"`},
	{"interface.ospf", "type network_type point_to_point p2p ptp", `write "network", as in network = "point-to-point"`},
	{"interface.bfd", "min_rx min_tx rx_interval tx_interval receive_interval transmit_interval minimum_interval", `write "interval", which is for both directions`},
	{"interface.bfd", "detect_multiplier detect_mult", `write "multiplier"`},
	{". bgp ospf interface.ospf", "bfd", `give the [[interface]] a key such as bfd = { interval = "50ms", multiplier = 3 }`},
	{"interface.ospf", "metric", `write "cost"`},
	{"interface.ospf", "stub passive_interface", `write "passive"`},
	{"interface.ospf", "auth authentication authentication_key md5 message_digest_key key", `write "password", or add [[interface.ospf.keys]]`},
	{"ospf ospf.area", "network networks interface interfaces passive_interface", "give each [[interface]] that speaks OSPF a key such as ospf = { area = \"0.0.0.0\" }"},
	{"ospf", "default_information default_originate", "write default = {} under [ospf.redistribute]"},
	{"route route_file", "gateway gateways gw next_hop next_hops nexthop nexthops nh", `write "via", as in via = ["198.18.1.2"]`},
	{"route", "destination dest dst network net to cidr subnet", `write "prefix"`},
	{"route", "mask netmask length prefix_length", `write the length in the prefix, as in prefix = "198.19.0.0/16"`},
	{"route", "metric preference admin_distance ad priority cost", `write "distance": the lowest wins`},
	{"route", "dev interface device", `give a gateway in via; a link-local one names its port, as in "fe80::1%eth0"`},
	{"route", "blackhole discard reject null0", `write type = "blackhole" or "unreachable"`},
	{"route_file", "file filename name", `write "path"`},
	{"bgp", "as asn local_as local_asn remote_as peer_as neighbor neighbors neighbour neighbours peer peers global router_id policy",
		"sessions and policies go in GoBGP's own file, which config names"},
	{"bgp", "network networks prefixes", `write "announce"`},
	{".", "static static_route static_routes", "write [[route]]"},
	{".", "port ports link links iface", "write [[interface]]"},
	{".", "hostname", "Carom uses the host's name"},
	{"dataplane", "workers threads cores corelist_workers", `write "cpus", with one CPU for each worker`},
	{"service", "vip virtual_ip listen", `write "address"`},
	{"service", "servers real_servers reals members upstreams", `write "backends"`},
	{"service", "scheduler algorithm lb_algo", `write "method"`},
	{"metrics", "port address bind", `write "listen", as in listen = "127.0.0.1:9464"`},
	{"web", "port address bind", `write "listen", as in listen = "127.0.0.1:8080"`},
}

var linkName = regexp.MustCompile(`^(lo|(eth|en|wl|bond|br|veth)\w*\d)$`)

// advise says what to write in place of an unknown key, if it is such a habit.
func advise(table, name string) string {
	if table == "interface" && linkName.MatchString(name) {
		return "write [[interface]], and under it name = " + strconv.Quote(name)
	}
	if table == "" {
		table = "."
	}
	if strings.Contains(table, "ospf3") { // it has the keys of ospf
		return strings.ReplaceAll(advise(strings.ReplaceAll(table, "ospf3", "ospf"), name), "ospf", "ospf3")
	}
	for _, h := range habits {
		if (h.tables == "*" || slices.Contains(strings.Fields(h.tables), table)) && slices.Contains(strings.Fields(h.keys), name) {
			return h.advice
		}
	}
	return ""
}
