package labowner

import (
	"encoding/json"
	"errors"
	"os"
	"strings"

	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/fabriclab"
)

// record is what a lab's file holds: its State, and what Attach needs beside that.
type record struct {
	State
	Network fabriclab.Network `json:"network"`
	Ports   []string          `json:"ports"`
}

// Attach returns the fabric of a lab that another process owns. Closing it leaves the lab up.
func (l Lab) Attach() (*fabriclab.Fabric, State, error) {
	r, err := l.read()
	if err != nil {
		return nil, r.State, err
	}
	if len(r.Network.Routers) == 0 {
		return nil, r.State, errors.New("an older release started this lab: run `carom lab down`, and start it again")
	}
	f := &fabriclab.Fabric{Lab: &lab.Lab{}, Network: r.Network, Ports: r.Ports}
	for _, n := range r.Nodes {
		node, err := f.Enter(n.Name, n.Namespace)
		if err != nil {
			f.Close()
			return nil, r.State, err
		}
		if n.Socket != "" {
			router := &lab.Router{API: api.Client(n.Socket), ConfigPath: n.Config}
			f.Sites = append(f.Sites, &fabriclab.Site{Name: n.Router, ID: n.Address, Node: node, Router: router})
		} else { // a host follows its router
			site := f.Sites[len(f.Sites)-1]
			site.Host, site.HostAddr, site.HostAddr6 = node, n.Address, n.Address6
		}
	}
	return f, r.State, nil
}

func (l Lab) marksPath() string { return strings.TrimSuffix(string(l), ".json") + ".counts" }

// Mark remembers the links' counters, for later commands to count from.
func (l Lab) Mark(counts []fabriclab.Count) error {
	text, err := json.Marshal(counts)
	if err != nil {
		return err
	}
	return os.WriteFile(l.marksPath(), text, 0o600)
}

// Marks returns the counters of so many links as last remembered, or zeros.
func (l Lab) Marks(links int) (counts []fabriclab.Count) {
	text, _ := os.ReadFile(l.marksPath()) // there is none before the first Mark
	if json.Unmarshal(text, &counts) != nil || len(counts) != links {
		return make([]fabriclab.Count, links)
	}
	return counts
}
