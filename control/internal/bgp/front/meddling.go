package front

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
)

// meddling counts the calls since the last reload that have changed something, by what they were about.
type meddling struct {
	mu    sync.Mutex
	calls map[string]int
}

// subjects says what the calls with a word in their names change. The first that fits counts.
var subjects = [][2]string{
	{"AddPath", "routes"}, {"Polic", "policies"}, {"DefinedSet", "policies"}, {"Statement", "policies"},
	{"Peer", "neighbours"}, {"Neighbor", "neighbours"}, {"Rpki", "RPKI caches"}, {"Bmp", "BMP stations"},
	{"Mrt", "MRT dumps"}, {"Vrf", "VRFs"}, {"Zebra", "zebra"}, {"Bgp", "the global settings"},
}

func (m *meddling) note(method string) {
	for _, passing := range []string{"List", "Get", "Reset", "Shutdown"} {
		if strings.HasPrefix(method, passing) {
			return
		}
	}
	if i := slices.IndexFunc(subjects, func(s [2]string) bool { return strings.Contains(method, s[0]) }); i >= 0 {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.calls == nil {
			m.calls = map[string]int{}
		}
		m.calls[subjects[i][1]]++
	}
}

func (m *meddling) forget() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.calls = nil
}

// Meddling describes what clients have changed since the last reload, which the next undoes.
func (s *Server) Meddling() (lines []string) {
	s.meddled.mu.Lock()
	calls := maps.Clone(s.meddled.calls)
	s.meddled.mu.Unlock()
	if o := s.now.Load().own; o != nil && calls["routes"] > 0 {
		delete(calls, "routes")
		if count, some := o.countAdded(); count > 0 {
			lines = append(lines, fmt.Sprintf("the routes that were added with gobgp (%d): %s", count, strings.Join(some, ", ")))
		}
	}
	for _, subject := range slices.Sorted(maps.Keys(calls)) {
		lines = append(lines, fmt.Sprintf("the changes to %s that were made with gobgp (%d)", subject, calls[subject]))
	}
	return lines
}
