package topology

import (
	"bytes"
	"fmt"
	"regexp"
)

const asList = "list its links in a CSV file with the columns from, to, cost and capacity"

// foreignFormats are those that we know but do not read.
var foreignFormats = []struct {
	mark         *regexp.Regexp
	name, advice string
}{
	{regexp.MustCompile(`<gexf\b`), "GEXF", "export it from Gephi as GraphML"},
	{regexp.MustCompile(`sndlib\.zib\.de|^\?SNDlib|(?m)^NODES \(`), "SNDlib's format", asList},
	{regexp.MustCompile(`<mxfile\b|<mxGraphModel\b`), "a draw.io diagram", asList},
	{regexp.MustCompile(`(?mi)^(strict\s+)?(di)?graph(\s+("[^"]*"|\w+))?\s*\{`), "Graphviz's DOT", "convert it with gv2gml"},
	{regexp.MustCompile(`(?mi)^\*(vertices|network)\b`), "Pajek's format", "convert it to GraphML, as with NetworkX's read_pajek and write_graphml"},
	{regexp.MustCompile(`^Topology: \( \d+ Nodes`), "BRITE's format", asList},
	{regexp.MustCompile(`^NODES \d+\n`), "REPETITA's format", asList},
	{regexp.MustCompile(`^(graph|flowchart) (TD|TB|LR|RL|BT)\b`), "a Mermaid diagram", asList},
	{regexp.MustCompile(`^(\[\s*)?\{\s*"`), "JSON", "convert it to GraphML, as with NetworkX's node_link_graph and write_graphml, or " + asList},
	{regexp.MustCompile(`(?m)^(topology|nodes|links):$`), "YAML, as of containerlab or netlab", asList},
}

// nameFormat returns an error that names the format of a file that starts so, or nil.
func nameFormat(head []byte) error {
	for _, f := range foreignFormats {
		if f.mark.Match(head) {
			return fmt.Errorf("the file is %s, which Carom does not read: %s", f.name, f.advice)
		}
	}
	return nil
}

// headOf returns the first lines that are neither blank nor comments, trimmed.
func headOf(text []byte) (head []byte) {
	const size = 16 << 10
	for len(text) > 0 && len(head) < size {
		var line []byte
		line, text, _ = bytes.Cut(bytes.TrimLeft(text, " \t\n"), []byte("\n"))
		if line = bytes.TrimSpace(line); len(line) > 0 && line[0] != '#' {
			head = append(append(head, line[:min(len(line), size)]...), '\n')
		}
	}
	return head
}
