package tomlfile

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// walk takes a state from the root down to each key, in the order of the text.
type walk[S any] struct {
	key func(parent S, name []byte, offset int) (S, error)
	// element, if set, enters a table of a list. That of a [[header]] has no index.
	element func(list S, index, offset int) S
	// value, if set, sees each value that holds no others.
	value func(key S, node *unstable.Node) error
}

func (w walk[S]) run(p *unstable.Parser, text []byte, root S) (err error) {
	p.Reset(text)
	for table := root; err == nil && p.NextExpression(); {
		var offset int
		if node := p.Expression(); node.Kind == unstable.KeyValue {
			err = w.visit(table, node)
		} else if table, offset, err = w.descend(root, node); node.Kind == unstable.ArrayTable && w.element != nil {
			table = w.element(table, -1, offset)
		}
	}
	if err == nil {
		err = p.Error()
	}
	return err
}

func (w walk[S]) descend(at S, node *unstable.Node) (_ S, offset int, err error) {
	for keys := node.Key(); err == nil && keys.Next(); {
		offset = int(keys.Node().Raw.Offset)
		at, err = w.key(at, keys.Node().Data, offset)
	}
	return at, offset, err
}

func (w walk[S]) visit(at S, node *unstable.Node) (err error) {
	switch node.Kind {
	case unstable.KeyValue:
		if at, _, err = w.descend(at, node); err == nil {
			err = w.visit(at, node.Value())
		}
	case unstable.InlineTable, unstable.Array:
		for i, children := 0, node.Children(); err == nil && children.Next(); i++ {
			inner, child := at, children.Node()
			if child.Kind == unstable.InlineTable && w.element != nil {
				inner = w.element(at, i, int(child.Raw.Offset))
			}
			err = w.visit(inner, child)
		}
	default:
		if w.value != nil {
			err = w.value(at, node)
		}
	}
	return err
}

// Lines finds the line of each key, as in "interface[1].ospf.cost", as far as
// the text parses. The text must have passed Check.
func Lines(text []byte) map[string]int {
	lines, counts := map[string]int{}, map[string]int{}
	line, counted := 1, 0
	mark := func(path string, offset int) string {
		if offset > counted {
			line, counted = line+bytes.Count(text[counted:offset], []byte("\n")), offset
		}
		if lines[path] == 0 {
			lines[path] = line
		}
		return path
	}
	_ = walk[string]{
		key: func(path string, name []byte, offset int) (string, error) {
			if n := counts[path]; n > 0 {
				path = fmt.Sprintf("%s[%d]", path, n-1)
			}
			return mark(strings.TrimPrefix(path+"."+strings.ToLower(string(name)), "."), offset), nil
		},
		element: func(path string, index, offset int) string {
			if index < 0 {
				index = counts[path]
				counts[path]++
			}
			return mark(fmt.Sprintf("%s[%d]", path, index), offset)
		},
	}.run(new(unstable.Parser), text, "")
	return lines
}

func lineAt(text []byte, offset int) int { return 1 + bytes.Count(text[:offset], []byte("\n")) }
