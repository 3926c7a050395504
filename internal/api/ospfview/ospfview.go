// Package ospfview holds what "carom show ospf" and "carom show ospf3" report, as JSON and as rows of
// tab-separated text.
package ospfview

import (
	"cmp"
	"fmt"
	"io"
	"strings"
)

// Neighbor is a neighbour or, in state Down, a router whose packets are refused.
type Neighbor struct {
	RouterID  string `json:"router_id"`
	Address   string `json:"address"`
	Interface string `json:"interface"`
	Area      string `json:"area"`
	State     string `json:"state"`
	// Role is DR, Backup or DROther on a broadcast network.
	Role            string `json:"role,omitempty"`
	Priority        int    `json:"priority"`
	StateSeconds    int    `json:"state_seconds"`
	DeadSeconds     int    `json:"dead_seconds"`
	Requests        int    `json:"requests"`
	Retransmissions int    `json:"retransmissions"`
	// Restarting means that we help it through a graceful restart, for DeadSeconds more.
	Restarting bool `json:"restarting,omitempty"`
	// Problem says why the adjacency is stuck.
	Problem string `json:"problem,omitempty"`
}

// Interface is an interface with OSPF configured.
type Interface struct {
	Name           string `json:"name"`
	Address        string `json:"address,omitempty"`
	Area           string `json:"area"`
	Network        string `json:"network"`
	State          string `json:"state"`
	Cost           int    `json:"cost"`
	Priority       int    `json:"priority"`
	MTU            int    `json:"mtu"`
	HelloSeconds   int    `json:"hello_seconds"`
	DeadSeconds    int    `json:"dead_seconds"`
	DR             string `json:"dr,omitempty"`
	BDR            string `json:"bdr,omitempty"`
	Authentication string `json:"authentication"`
	KeyID          *int   `json:"key_id,omitempty"`
	Neighbors      int    `json:"neighbors"`
	// Hidden means that the link is left out of our router-LSA, and StubRouter
	// that it is advertised at the highest cost.
	Hidden     bool   `json:"hidden,omitempty"`
	StubRouter bool   `json:"stub_router,omitempty"`
	Problem    string `json:"problem,omitempty"`
}

// LSA is an entry of the database. One of AS scope has no area, and only one of
// link scope has an interface.
type LSA struct {
	Area       string `json:"area,omitempty"`
	Interface  string `json:"interface,omitempty"`
	Type       string `json:"type"`
	ID         string `json:"id"`
	Router     string `json:"router"`
	AgeSeconds int    `json:"age_seconds"`
	Sequence   string `json:"sequence"`
	Checksum   string `json:"checksum"`
	Length     int    `json:"length"`
	Content    string `json:"content"`
}

// Route is an entry of the OSPF routing table.
type Route struct {
	Prefix    string    `json:"prefix"`
	Type      string    `json:"type"`
	Area      string    `json:"area,omitempty"`
	Cost      uint32    `json:"cost"`
	Type2Cost *uint32   `json:"type2_cost,omitempty"`
	NextHops  []NextHop `json:"next_hops"`
	// Discard marks a range that this router advertises.
	Discard bool `json:"discard,omitempty"`
}

// NextHop has no address when the network is directly attached.
type NextHop struct {
	Address   string `json:"address,omitempty"`
	Interface string `json:"interface"`
}

func dash(s string) string { return cmp.Or(s, "-") }

// WriteNeighbors writes a heading and a row for each neighbour.
func WriteNeighbors(w io.Writer, neighbors []Neighbor) {
	fmt.Fprintln(w, "NEIGHBOR\tADDRESS\tINTERFACE\tSTATE\tROLE\tFOR\tDEAD IN\tPROBLEM")
	for _, n := range neighbors {
		if n.Restarting {
			n.State += ", restarting"
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%ds\t%ds\t%s\n",
			n.RouterID, n.Address, n.Interface, n.State, dash(n.Role), n.StateSeconds, n.DeadSeconds, dash(n.Problem))
	}
}

// WriteInterfaces writes a heading and a row for each interface.
func WriteInterfaces(w io.Writer, interfaces []Interface) {
	fmt.Fprintln(w, "INTERFACE\tADDRESS\tAREA\tSTATE\tCOST\tMTU\tHELLO/DEAD\tDR\tAUTH\tNEIGHBORS\tPROBLEM")
	for _, i := range interfaces {
		cost, auth := fmt.Sprint(i.Cost), i.Authentication
		if i.Hidden {
			cost += " (hidden)"
		} else if i.StubRouter {
			cost += " (stub router)"
		}
		if i.KeyID != nil {
			auth += fmt.Sprintf(" key %d", *i.KeyID)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\t%d\t%ds/%ds\t%s\t%s\t%d\t%s\n",
			i.Name, dash(i.Address), i.Area, i.State, cost, i.MTU, i.HelloSeconds, i.DeadSeconds, dash(i.DR), auth, i.Neighbors, dash(i.Problem))
	}
}

// WriteDatabase writes a heading and a row for each LSA.
func WriteDatabase(w io.Writer, lsas []LSA) {
	fmt.Fprintln(w, "SCOPE\tTYPE\tID\tROUTER\tAGE\tSEQUENCE\tCHECKSUM\tCONTENT")
	for _, l := range lsas {
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%d\t%s\t%s\t%s\n",
			cmp.Or(l.Interface, l.Area, "AS"), l.Type, l.ID, l.Router, l.AgeSeconds, l.Sequence, l.Checksum, l.Content)
	}
}

// WriteRoutes writes a heading and a row for each route.
func WriteRoutes(w io.Writer, routes []Route) {
	fmt.Fprintln(w, "PREFIX\tTYPE\tAREA\tCOST\tNEXT HOPS")
	for _, r := range routes {
		cost := fmt.Sprint(r.Cost)
		if r.Type2Cost != nil {
			cost += fmt.Sprintf("/%d", *r.Type2Cost)
		}
		var hops []string
		if r.Discard {
			hops = []string{"discard"}
		}
		for _, h := range r.NextHops {
			hops = append(hops, cmp.Or(h.Address, "attached")+" on "+h.Interface)
		}
		fmt.Fprintf(w, "%s\t%s\t%s\t%s\t%s\n", r.Prefix, r.Type, dash(r.Area), cost, cmp.Or(strings.Join(hops, ", "), "local"))
	}
}
