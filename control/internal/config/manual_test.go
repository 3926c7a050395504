package config

import (
	"encoding/pem"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"carom/balancer/topology"
	"carom/control/internal/bgp/conf"
	"carom/internal/lab/labtest"
)

var tomlBlock = regexp.MustCompile("(?s)```toml\n(.*?)```")

// Each TOML block of the manual is a GoBGP file, a topology, or all or part of a configuration.
func TestManualsConfigurationsAreValid(t *testing.T) {
	pages, err := filepath.Glob("../../../docs/*.md")
	labtest.Check(t, err)
	_, beside := reference(t) // its folder has the files that configurations name
	path, blocks := filepath.Join(filepath.Dir(beside.path), "block.toml"), 0
	for _, page := range append(pages, "../../../README.md") {
		text, err := os.ReadFile(page)
		labtest.Check(t, err)
		for _, match := range tomlBlock.FindAllStringSubmatch(string(text), -1) {
			blocks++
			block := match[1]
			if strings.HasPrefix(block, "# in gobgpd.conf") {
				block = "[global.config]\nas = 64500\nrouter-id = \"198.18.255.1\"\n" + block
			}
			labtest.Check(t, os.WriteFile(path, []byte(block), 0o600))
			switch {
			case strings.Contains(block, "[global.config]"):
				_, err = conf.Read(path)
			case strings.Contains(block, "[[link]]"):
				_, _, err = topology.Load(path)
			default:
				_, err = parse(path, []byte(complete(t, filepath.Dir(path), block)))
			}
			if err != nil {
				t.Errorf("%s: %v\n%s", page, err, block)
			}
		}
	}
	if blocks < 10 {
		t.Errorf("only %d blocks were found", blocks)
	}
}

// complete adds what a part of a configuration takes for granted.
func complete(t *testing.T, dir, block string) string {
	if !strings.Contains(block, "router_id") {
		block = "router_id = \"198.18.255.1\"\n" + block
	}
	if !strings.Contains(block, "interface = [") {
		block += "\n[[interface]]\nname = \"spare\"\nospf = {}\n"
	}
	if strings.Contains(block, "ca.pem") {
		server := httptest.NewTLSServer(nil)
		defer server.Close()
		labtest.Check(t, os.WriteFile(filepath.Join(dir, "ca.pem"), pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
	}
	return block
}
