package demo

import (
	"context"
	"fmt"
	"io"
	"net"

	"carom/balancer/plan"
	"carom/balancer/topology"
	"carom/internal/lab/fabriclab"
	"carom/internal/web"
)

// Page is the web page of a lab, which shows any of its routers.
type Page struct {
	listener net.Listener
	stop     func()
}

// NewPage takes the page's address, so that a bad one fails before any router starts. It returns nil for "".
func NewPage(listen string) (*Page, error) {
	if listen == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", listen)
	if err != nil {
		return nil, fmt.Errorf("--web takes a free address and port, such as 127.0.0.1:8080: %w", err)
	}
	return &Page{listener: listener, stop: func() { _ = listener.Close() }}, nil
}

// Show serves a fabric until Close. A nil page shows nothing.
func (p *Page) Show(f *fabriclab.Fabric, log io.Writer) {
	if p == nil {
		return
	}
	var site web.Site
	for _, s := range f.Sites {
		site.Routers = append(site.Routers, web.Router{Name: s.Name, ID: s.ID, API: s.Router.API})
	}
	p.stop = web.Serve(p.listener, site)
	fmt.Fprintf(log, "Watch the fabric at http://%s/#fabric. The page has no login.\n", p.listener.Addr())
}

// Close ends the page.
func (p *Page) Close() {
	if p != nil {
		p.stop()
	}
}

// SchemeSetting returns the keys that make a router run a scheme. Routers measure their links only
// while balancing is on. For a page, ECMP is therefore a scheme that only advises.
func (p *Page) SchemeSetting(scheme string) string {
	switch {
	case scheme != string(plan.ECMP):
		return fmt.Sprintf("balance.scheme = %q", scheme)
	case p == nil:
		return `balance.scheme = "off"`
	}
	return fmt.Sprintf("balance.scheme = %q\nbalance.advise = true", plan.LBECR)
}

// A demo that is watched has links so slow that one machine can fill them.
const (
	// watchedRate is what all hosts together may send, in bit/s.
	watchedRate = 40e6
	// watchedShare of that is sent. The rest is room for the headers of Ethernet and of the tunnel,
	// and for a sender that catches up after a stall.
	watchedShare = 0.8
	watchedSize  = 1500
)

// slowDown scales a topology's demands so that its ingress adds up to watchedRate.
// It gives the links just the capacity with which balancing guarantees those demands.
func slowDown(ctx context.Context, t *topology.Topology) error {
	balanced, err := plan.Solve(ctx, t, plan.LBECR)
	if err != nil {
		return err
	}
	ingress := 0.0
	for _, r := range t.Routers {
		ingress += r.Ingress
	}
	scale := watchedRate / ingress
	for i := range t.Routers {
		t.Routers[i].Ingress *= scale
		t.Routers[i].Egress *= scale
	}
	// The margin covers the rounding of rates in the routers' files and LSAs.
	const margin = 1.001
	for i := range t.Links {
		t.Links[i].Capacity *= margin * scale * balanced.Utilisation
	}
	return nil
}

// paced returns the traffic that sends a matrix of a slowed topology at its own rates, for so many seconds.
func paced(t fabriclab.Traffic, matrix []plan.Demand, seconds float64) fabriclab.Traffic {
	t.Size, t.Rate = watchedSize, 0
	for _, d := range matrix {
		if d.From != d.To {
			t.Rate += watchedShare * d.Rate
		}
	}
	t.Packets = int(t.Rate * seconds / 8 / watchedSize)
	return t
}
