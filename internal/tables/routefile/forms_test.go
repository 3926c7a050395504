package routefile

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
)

// outcome gives the table that a text leaves and its warnings, or its error.
func outcome(text string) string {
	routes, err := Read(strings.NewReader(text), "f", Options{})
	if err != nil {
		return err.Error()
	}
	table := map[string]string{}
	for prefix, target := range routes.All() {
		if delete(table, prefix.String()); target != nil {
			table[prefix.String()] = fmt.Sprint(prefix, " ", target)
		}
	}
	return strings.Join(append(slices.Sorted(maps.Values(table)), routes.Warnings...), "; ")
}

func TestMasksAndQuoting(t *testing.T) {
	for _, text := range []string{
		"10.1.0.0 255.255.0.0 1.1.1.1", "10.1.0.0/255.255.0.0 1.1.1.1", "10.1.0.0 /16 via 1.1.1.1", "10.1.0.0,16,1.1.1.1", "10.1.0.0 / 16 1.1.1.1",
		"10.1.0.0 1.1.1.1 255.255.0.0", "10.1.0.0 0.0.255.255 1.1.1.1", "10.1.0.0 0xffff0000 1.1.1.1", "10.1.0.0/16 255.255.0.0 1.1.1.1",
		"ip route 10.1.0.0 255.255.0.0 1.1.1.1", "route add -net 10.1.0.0 netmask 255.255.0.0 gw 1.1.1.1 dev eth0",
		"route -p ADD 10.1.0.0 MASK 255.255.0.0 1.1.1.1", "ip route add 10.1.0.0/16 via 1.1.1.1",
		"Network,Subnet Mask,Next Hop IP\n10.1.0.0,255.255.0.0,1.1.1.1", "Network;Prefix;Gateway\n10.1.0.0;16;1.1.1.1",
		"IP address,Subnet,Gateway\n10.1.0.0,255.255.0.0,1.1.1.1", "CIDR,Network,gw\n/16,10.1.0.0,1.1.1.1",
		"Network,CIDR,gw\n10.1.0.0,10.1.0.0/16,1.1.1.1", "dest,Wildcard mask,gw\n10.1.0.0,0.0.255.255,1.1.1.1",
		"Destination Subnet Mask Next Hop Metric\n10.1.0.0 255.255.0.0 1.1.1.1 4", "Subnet Mask Gateway\n10.1.0.0 16 1.1.1.1",
		"Destination/Mask,gw\n10.1.0.0 255.255.0.0,1.1.1.1", "Route list\nnetwork,length (bits),gw\n10.1.0.0,16.0,1.1.1.1",
		"prefix,note,gw\n10.1.0.0/16,ticket #4,1.1.1.1", "note,prefix,gw\n\"#4, \"\"a\"\"\n\n# b\",10.1.0.0/16,1.1.1.1",
		"prefix,note,gw\n10.1.0.0/16,19\" rack,1.1.1.1 # a, b", "#,prefix,gw\n1,10.1.0.0/16,1.1.1.1", "Ticket #,prefix,gw\n1,10.1.0.0/16,1.1.1.1",
		"\"a, b\";prefix;\"next\nhop\"\nx;10.1.0.0/16;1.1.1.1", "prefix,gw # of ours, today\n10.1.0.0/16,1.1.1.1",
		"prefix,gw,metric\n10.1.0.0/16,2.2.2.2,20\n10.1.0.0/16,1.1.1.1,3\n10.1.0.0/16,3.3.3.3,100",
		"prefix,gw,metric,distance\n10.1.0.0/16,1.1.1.1,20,1\n10.1.0.0/16,2.2.2.2,3,110",
		"Network\n10.1.0.0/16,1.1.1.1", "prefix,next_hop\n10.1.0.0/16,via 1.1.1.1 dev eth0",
		"$ ip route\n10.1.0.0/16 via 1.1.1.1 dev e", "root@r1:~# route -n\n10.1.0.0 1.1.1.1 255.255.0.0 UG 0 0 0 eth1",
		"prefix,gw\n10.1.0.0/16,1.1.1.1 # a,\"b",
		"| prefix | gw |\n|---|---|\n| 10.1.0.0/16 | 1.1.1.1 |",
	} {
		if got := outcome(text); got != "10.1.0.0/16 1.1.1.1" {
			t.Errorf("%q gives %s", text, got)
		}
	}
}

func TestAFormIsNamedOnlyWhenItIsOne(t *testing.T) {
	if got := outcome("default via 1.1.1.1 dev e\nnonsense"); strings.Contains(got, "seems") {
		t.Error(got)
	}
}

func TestAnIgnoredAddressIsNamed(t *testing.T) {
	routes, err := Read(strings.NewReader("Destination,Target\n10.0.0.0/8,1.1.1.1"), "f", Options{NoNextHops: true})
	if err != nil || len(routes.Warnings) != 1 || !strings.Contains(routes.Warnings[0], "no column is titled next_hop") {
		t.Error(routes, err)
	}
}

func TestClassicTools(t *testing.T) {
	for text, want := range map[string]string{
		`Kernel IP routing table
Destination     Gateway         Genmask         Flags Metric Ref    Use Iface
0.0.0.0         1.1.1.1         0.0.0.0         UG    0      0        0 e1
0.0.0.0         2.2.2.2         0.0.0.0         UG    0      0        0 e2
1.1.1.0         0.0.0.0         255.255.255.0   U     0      0        0 e1
10.0.0.0        -               255.0.0.0       !     0      -        0 -
Kernel IPv6 routing table
Destination     Next Hop        Flag Met Ref  Use If
2001:db8::/48   fe80::1         UG   1024 3     0 e1
2001:db8::/48   fe80::1         UG   1024 1     0 e2
[::]/0          [::]            U    1024 1     0 e1`: "0.0.0.0/0 1.1.1.1; 1.1.1.0/24 e1; 10.0.0.0/8 unreachable; 2001:db8::/48 fe80::1%e1,fe80::1%e2; ::/0 e1",
		`Routing tables

Internet:
Destination   Gateway   Flags   Netif Expire
default       1.1.1.1   UGScg   en0
10/8          1.1.1.2   UGS     en0
192.168.1     link#4    UCS     en0   !
192.168.1.7   0:1b:2:a3:4:5 UHLW en0  1180

Internet6:
Destination   Gateway   Flags   Netif Expire
default       link#5    UCS     tun0`: "0.0.0.0/0 1.1.1.1; 10.0.0.0/8 1.1.1.2; 192.168.1.0/24 en0; 192.168.1.7/32 en0; ::/0 tun0",
		`=====
Interface List
  1...........................Software Loopback Interface 1
=====
IPv4 Route Table
Active Routes:
Network Destination        Netmask          Gateway       Interface  Metric
          0.0.0.0          0.0.0.0          2.2.2.2         2.2.2.9     50
          0.0.0.0          0.0.0.0          1.1.1.1         1.1.1.9     25
Persistent Routes:
  None
IPv6 Route Table
Active Routes:
 If Metric Network Destination      Gateway
  4    281 2001:db8:1111:2222:3333::/80
                                    2001:db8::1`: "0.0.0.0/0 1.1.1.1; 2001:db8:1111:2222:3333::/80 2001:db8::1",
	} {
		if got := outcome(text); got != want {
			t.Errorf("%s\ngives %s\n want %s", text, got, want)
		}
	}
}

func TestNothingIsLostWithoutAWord(t *testing.T) {
	for text, want := range map[string]string{
		"0.0.0.0 0.0.0.0 1.1.1.1":                                    "0.0.0.0/0 1.1.1.1",
		"10.0.0.0/8,\"1.1.1.1\n2.2.2.2\"":                            "10.0.0.0/8 1.1.1.1,2.2.2.2",
		"10.0.0.0 255.0.255.0 1.1.1.1":                               `f:1: "255.0.255.0" is not a netmask`,
		"10.0.0.0/8 255.255.0.0 1.1.1.1":                             "f:1: 10.0.0.0/8 and the mask 255.255.0.0 disagree",
		"net,mask,gw\n10.0.0.0,0.0.0.255,1.1.1.1":                    `f:2: "0.0.0.255" is a wildcard mask`,
		"net,x,gw\n10.0.0.0,255.0.0.0,1.1.1.1":                       `10.0.0.0/8 1.1.1.1; f:2: the column "x" is taken as the netmask`,
		"net,size,gw\n10.0.0.0,8,1.1.1.1":                            "f:2: an address without a mask or length is read as a host route",
		"net,gw,Weight\n10.0.0.0/8,1.1.1.1,4":                        `f:1: the column "Weight" is ignored`,
		"net,gw\n10.0.0.0/8,1.1.1.1\n10.0.0.0/8,2.2.2.2":             "10.0.0.0/8 2.2.2.2; f:3: a prefix is listed again",
		"10.0.0.0/8 1.1.1.1\n10.0.0.0/8 2.2.2.2":                     "f:2: a prefix is listed again",
		"10.0.0.0/8 via 1.1.1.1 dev e cost 5":                        `f:1: "cost" is not an attribute`,
		`[{"dst":"10.0.0.0","netmask":"255.0.0.0"}]`:                 "another program's",
		"x,net,gw\n#4,10.0.0.0/8,1.1.1.1":                            "f:2: a row that starts with #",
		"net,gw,x\n10.0.0.0/8,1.1.1.1,\"a\n11.0.0.0/8,1.1.1.1,\"b\"": "f:2: a quoted cell has no closing quote",
		"net,gw,x\n10.0.0.0/8,1.1.1.1,\"a\nb\"\nbad,1.1.1.1,":        `f:4: "bad" is not a prefix`,
		"net,gw,x\n10.0.0.0/8,1.1.1.1,\ntbd,,network":                `f:3: "tbd" is not a prefix`,
		"net,gw\n#N/A,1.1.1.1\n10.0.0.0/8,#REF!":                     `f:3: next hop "#REF!"`,
		"10.0.0.0/8 tos 0x10 via 1.1.1.1 dev e table 7":              "f:1: routes of other tables than main are left out",
		"local 10.0.0.1 dev lo\nlocal 10.0.0.2 dev lo":               "f:1: local, broadcast and multicast routes are left out (2 such in all)",
		"10.0.0.0/8 nhid 3":                                          "nexthop_compat_mode",
		"10.0.0.0/8 nhid 3\n\tnh_info id 3 via 1.1.1.1 dev e":        "10.0.0.0/8 1.1.1.1",
		"[{\"dst\":\"default\",\"dev\":\"e\"},\n{\"dst\":\"x\"}]":    `f:2: route 2: "x" is not a prefix`,
		`[{"dst":"default","dev":"e"}`:                               "cut short",
		`[{"prefix":"10.0.0.0/8"}]`:                                  "ip -j route",
		`{"10.0.0.0/8":[]}`:                                          "JSON",
		"BIRD 2.0.12 ready.\nTable master4:\n":                       "birdc",
		"B>* 10.0.0.0/8 [20/0] via 1.1.1.1, eth1, weight 1":          "FRR",
		"inet.0: 5 destinations, 5 routes":                           "Junos",
		"PK\x03\x04":                                                 "save the sheet as CSV",
	} {
		if got := outcome(text); !strings.Contains(got, want) {
			t.Errorf("%q gives %s, want %s", text, got, want)
		}
	}
}
