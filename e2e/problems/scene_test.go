package problems

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"carom/dataplane"
	. "carom/e2e/internal/harness"
	"carom/internal/api"
	"carom/internal/lab"
	"carom/internal/lab/fabriclab"
	"carom/internal/lab/labtest"
	"carom/internal/lab/peers"
)

// scene is the network in which one cure is tried.
type scene struct {
	t *testing.T
	// One of star and fabric is set.
	star   *Star
	fabric *Fabric
	// r is the router that has the problem, and node is where it runs.
	r    *Router
	node *lab.Node
	// peer is a router on the star's second host.
	peer *Router
	// binary, if set, is what starts the router again.
	binary string
	// text is what the problems said before the cure.
	text string
	// undo ends what the cause has begun outside the router.
	undo   func()
	bird   *peers.BIRD
	gobgpd *peers.GoBGP
	// lingering means that the test does not wait for the problem to be forgotten.
	lingering bool
}

// step is something that the operator or the network does.
type step func(*scene)

func steps(all ...step) step {
	return func(s *scene) {
		for _, do := range all {
			do(s)
		}
	}
}

// onStar starts a router with the ports p1 and p2. The steps come before its start.
func onStar(mode dataplane.Mode, settings string, before ...step) step {
	return func(s *scene) {
		s.star = NewLine(s.t)
		s.node = s.star.R
		steps(before...)(s)
		s.r = s.star.Start(mode, s.expand(settings))
	}
}

// expand fills in the lab's folder and gobgpd's address.
func (s *scene) expand(text string) string {
	if s.gobgpd != nil {
		text = strings.ReplaceAll(text, "$GOBGPD", s.gobgpd.API)
	}
	if s.star != nil {
		text = strings.ReplaceAll(text, "$DIR", s.star.Dir)
	}
	return text
}

// speaking starts a router with a file for BGP. It uses NFQUEUE, which starts fastest.
func speaking(file, settings string) step {
	return onStar(dataplane.NFQueue, "bgp.config = \"gobgpd.conf\"\n"+settings, writeBGP(file))
}

func writeBGP(file string) step {
	return func(s *scene) { s.star.Embed(GoBGPGlobal(64500, 9) + s.expand(file)) }
}

// onFabric starts two routers, or a triangle, with edges and links of so many Mbit/s.
func onFabric(routers int, edges, links float64, ipv6 bool, settings string) step {
	return func(s *scene) {
		cables := [][2]int{{0, 1}, {1, 2}, {2, 0}}[:routers*(routers-1)/2]
		s.fabric = BuildFabricWith(s.t, routers, func(n *fabriclab.Network) {
			n.IPv6, n.MTU = ipv6, 1532
			for i := range n.Routers {
				n.Routers[i].Ingress, n.Routers[i].Egress = edges*1e6, edges*1e6
			}
			for i := range n.Links {
				n.Links[i].Capacity = links * 1e6
			}
		}, cables...)
		s.fabric.StartAll(settings)
		at(0)(s)
	}
}

// at has the further steps act on a router of the fabric.
func at(site int) step {
	return func(s *scene) { s.r, s.node = s.fabric.Routers[site], s.fabric.Sites[site].Node }
}

// atPeer takes steps on the second router.
func atPeer(all ...step) step { return steps(at(1), steps(all...), at(0)) }

// everywhere takes steps on each router, and last on the first.
func everywhere(all ...step) step {
	return func(s *scene) {
		for site := range slices.Backward(s.fabric.Routers) {
			steps(at(site), steps(all...))(s)
		}
	}
}

func sh(script string) step {
	return func(s *scene) { labtest.Run(s.t, s.node, "sh", "-ec", s.expand(script)) }
}

// onPeer runs a script on the star's second host.
func onPeer(script string) step {
	return func(s *scene) { labtest.Run(s.t, s.star.Hosts[2], "sh", "-ec", script) }
}

func carom(command string) step { return func(s *scene) { s.r.CLI(strings.Fields(command)...) } }

var quotedCommand = regexp.MustCompile("run `([^`]+)`")

// obey runs the very commands that the problems gave.
func obey(s *scene) {
	commands := quotedCommand.FindAllStringSubmatch(s.text, -1)
	Check(s.t, Expect(commands != nil, "there is no command in %q", s.text))
	for _, command := range commands {
		if args, isOurs := strings.CutPrefix(command[1], "carom "); isOurs {
			carom(args)(s)
		} else {
			sh(command[1])(s)
		}
	}
}

// rewrite replaces a text in the router's files, which must have it.
func rewrite(old, next string) step {
	return func(s *scene) {
		found := false
		for _, path := range []string{s.r.ConfigPath, filepath.Join(filepath.Dir(s.r.ConfigPath), "gobgpd.conf")} {
			if text, err := os.ReadFile(path); err == nil && strings.Contains(string(text), s.expand(old)) {
				found = true
				Check(s.t, os.WriteFile(path, []byte(strings.ReplaceAll(string(text), s.expand(old), next)), 0o600))
			}
		}
		Check(s.t, Expect(found, "no file has %q", old))
	}
}

func edit(old, next string) step { return steps(rewrite(old, next), carom("reload")) }

func unset(text string) step { return edit(text, "") }

// set adds top-level keys.
func set(keys string) step {
	return func(s *scene) {
		text, err := os.ReadFile(s.r.ConfigPath)
		Check(s.t, err)
		Check(s.t, s.r.Reload(s.expand(keys)+"\n"+string(text)))
	}
}

// setOn adds keys to a port.
func setOn(port, keys string) step {
	name := fmt.Sprintf("name = %q\n", port)
	return edit(name, name+keys+"\n")
}

func acknowledge(names ...string) step {
	return set(`status.acknowledge = ["` + strings.Join(names, `", "`) + `"]`)
}

// startAgain starts the router once it has ended.
func startAgain(s *scene) {
	text, err := os.ReadFile(s.r.ConfigPath)
	Check(s.t, err)
	if s.binary == "" {
		s.r = StartRouter(s.t, s.node, string(text))
		return
	}
	s.r.Router, err = s.node.StartRouter(s.t.Context(), s.binary, string(text))
	Check(s.t, err)
}

func kill(s *scene) { s.r.Kill() }

func restart(s *scene) {
	Check(s.t, s.r.Stop())
	startAgain(s)
}

func undo(s *scene) { s.undo() }

// problems returns the names of those that count, in order, and their texts.
func (s *scene) problems() (names []string, text string) {
	status := Get[api.Status](s.r, "/status")
	for _, p := range status.Named {
		if !p.Acknowledged {
			names = append(names, p.Name)
		}
	}
	return slices.Compact(slices.Sorted(slices.Values(names))), strings.Join(status.Problems, "\n")
}

// has waits until exactly the named problems count, and they say some words.
func has(names, words string) step {
	return func(s *scene) {
		s.t.Helper()
		want := slices.Sorted(slices.Values(strings.Fields(s.expand(names))))
		Eventually(s.t, func() error {
			var got []string
			got, s.text = s.problems()
			return Expect(slices.Equal(got, want) && strings.Contains(s.text, words),
				"the problems are %q, want %q with %q:\n%s", got, want, words, s.text)
		})
	}
}
