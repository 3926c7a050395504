// Command digest prints a hash of the exact bits of many plans.
package main

import (
	"context"
	"fmt"
	"hash/fnv"
	"log"

	"carom/balancer/energy"
	"carom/balancer/internal/randomnet"
	"carom/balancer/plan"
	"carom/balancer/topology"
)

func main() {
	dragonfly, _, err := topology.Load("dragonfly:a=3,h=3")
	check(err)
	networks := []*topology.Topology{dragonfly}
	for seed := range uint64(6) {
		networks = append(networks, randomnet.New(seed, randomnet.Shape{Routers: 24, Unbalanced: seed%2 == 1, Segments: int(seed % 3)}))
	}
	for i, t := range networks {
		for _, scheme := range append(plan.Schemes(), plan.LBPair) {
			p, err := plan.Solve(context.Background(), t, scheme)
			check(err)
			hash := fnv.New64a()
			fmt.Fprintf(hash, "%x %x %x %x %x %v %v", p.Weights, p.Loads, p.Throughput, p.Bound, p.Stretch, p.CriticalLink, p.CriticalMatrix)
			fmt.Fprint(hash, p.Pairs)
			fmt.Println(i, scheme, hash.Sum64())
		}
		p, err := energy.Solve(context.Background(), t, energy.Options{WholeCables: true, Load: 0.01})
		check(err)
		fmt.Println(i, *p)
	}
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
