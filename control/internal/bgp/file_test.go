package bgp

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"carom/internal/lab/labtest"
)

const global = "[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\nport = -1\n"

func neighbor(n, as int, more string) string {
	return fmt.Sprintf("[[neighbors]]\nconfig = { neighbor-address = \"198.18.%d.2\", peer-as = %d%s }\ntransport.config.passive-mode = true\n", n, as, more)
}

func read(t *testing.T, name, text string) (*File, error) {
	path := filepath.Join(t.TempDir(), name)
	labtest.Check(t, os.WriteFile(path, []byte(text), 0o600))
	return ReadFile(path)
}

func TestFileForms(t *testing.T) {
	for name, text := range map[string]string{
		"gobgpd.conf": "\ufeff" + strings.ReplaceAll(global, "\n", "\r\n"),
		"g.yaml":      "global:\n  config:\n    as: 64500\n    router-id: 198.18.255.1\n",
		"g.json":      `{"global": {"config": {"as": 64500, "router-id": "198.18.255.1"}}}`,
	} {
		if f, err := read(t, name, text); err != nil || f.set.Global.Config.As != 64500 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestBadFiles(t *testing.T) {
	policy := "[[policy-definitions]]\nname = \"p\"\nstatements = [{ %s }]\n"
	for text, want := range map[string]string{
		"":                        "needs as and router-id",
		global + "as 5":           "g.conf:5:",
		global + "prot = 5":       "prot",
		strings.Repeat("[", 1000): "nested deeper",
		strings.Replace(global, "198.18.255.1", "one", 1):                                 "router-id",
		global + neighbor(1, 1, "") + neighbor(1, 2, ""):                                  "198.18.1.2",
		global + neighbor(1, 1, `, peer-group = "absent"`):                                "absent",
		global + "[[neighbors]]\nconfig.neighbor-address = \"198.18.1\"":                  "198.18.1",
		global + "[global.apply-policy.config]\nexport-policy-list = [\"absent\"]":        "absent",
		global + "[global.apply-policy.config]\ndefault-import-policy = \"deny\"":         "deny",
		global + fmt.Sprintf(policy, `conditions.match-prefix-set.prefix-set = "absent"`): "absent",
	} {
		if _, err := read(t, "g.conf", text); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.200s\ngave %v, want %q", text, err, want)
		}
	}
}

func TestUpdateReachesEveryNeighbor(t *testing.T) {
	const group = "[[peer-groups]]\nconfig = { peer-group-name = \"g\", peer-as = 3 }\n[[dynamic-neighbors]]\nconfig = { prefix = \"198.19.0.0/16\", peer-group = \"g\" }\n"
	first, errFirst := read(t, "a", global+group+neighbor(1, 1, "")+neighbor(2, 2, "")+neighbor(3, 3, `, peer-group = "g"`))
	second, errSecond := read(t, "b", global+neighbor(1, 11, "")+neighbor(2, 12, "")+neighbor(4, 4, ""))
	labtest.Check(t, errFirst, errSecond)
	e, err := Start(first, "unix://"+filepath.Join(t.TempDir(), "api"), false, quiet)
	labtest.Check(t, err)
	defer e.Close()
	if _, err := Start(first, e.address, false, quiet); !strings.Contains(fmt.Sprint(err), "in use") {
		t.Errorf("a second speaker on one socket: %v", err)
	}
	labtest.Check(t, e.CanUpdate(second), e.Update(second))
	peers, err := e.peers(t.Context())
	var numbers []uint32
	for _, p := range peers {
		numbers = append(numbers, p.Conf.PeerAsn)
	}
	if slices.Sort(numbers); !slices.Equal(numbers, []uint32{4, 11, 12}) {
		t.Errorf("peers %v, %v", numbers, err)
	}
}
