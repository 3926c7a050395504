package fabriclab

import (
	"errors"
	"fmt"
	"net"
	"slices"
)

// SetCables cuts or mends every cable between two sites.
func (f *Fabric) SetCables(a, b int, whole bool) error {
	var results []error
	for i, l := range f.Network.Links {
		if l.From == a && l.To == b || l.From == b && l.To == a {
			results = append(results, f.Sites[l.From].Node.SetUp(f.Ports[i], whole))
		}
	}
	if len(results) == 0 {
		return fmt.Errorf("no cable joins %s and %s", f.Sites[a].Name, f.Sites[b].Name)
	}
	return errors.Join(results...)
}

// Cut returns the links of the cables that have an end down.
func (f *Fabric) Cut() (links []int, _ error) {
	for _, cable := range f.Network.Cables {
		down := false
		for _, l := range cable {
			port, err := f.Sites[f.Network.Links[l].From].Node.Link(f.Ports[l])
			if err != nil {
				return nil, err
			}
			down = down || port.Flags&net.FlagUp == 0
		}
		if down {
			links = append(links, cable...)
		}
	}
	return links, nil
}

// partitioned reports whether some site is out of the first one's reach without some links.
func (f *Fabric) partitioned(cut []int) bool {
	reached := []int{0}
	for i := 0; i < len(reached); i++ {
		for index, l := range f.Network.Links {
			if l.From == reached[i] && !slices.Contains(cut, index) && !slices.Contains(reached, l.To) {
				reached = append(reached, l.To)
			}
		}
	}
	return len(reached) < len(f.Sites)
}
