// Package tomlfile reads the TOML that users write: within limits, and with
// errors that name the line, the key and the mend.
package tomlfile

import (
	"bytes"
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

const (
	// maxKeys bounds the different keys of a file, since the decoder compares each
	// with all the others. A key that every table of a list has counts once.
	maxKeys      = 4096
	maxKeyLength = 256
	maxNesting   = 16
)

// Error is a fault on a line.
type Error struct {
	Line    int
	Message string
}

func (e *Error) Error() string { return fmt.Sprintf("line %d: %s", e.Line, e.Message) }

// In returns an error that starts with a file's name, and the line if err has one.
func In(path string, err error) error {
	if e, ok := errors.AsType[*Error](err); ok {
		return fmt.Errorf("%s:%d: %s", path, e.Line, e.Message)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// key is a node of the tree of a file's different keys.
type key struct {
	name   string
	parent *key
	below  map[string]*key
	offset int          // of its first use
	kind   reflect.Type // what it is decoded into, or nil if anything goes
}

func (k *key) String() string {
	if k.parent == nil {
		return ""
	}
	return strings.TrimPrefix(k.parent.String()+"."+k.name, ".")
}

// Check refuses a text that is not TOML, or is past the limits.
func Check(text []byte) error {
	_, err := scan(text, &key{})
	return err
}

// scan grows the tree of keys, and returns them in the order of their first use.
func scan(text []byte, root *key) (keys []*key, err error) {
	if line := tooDeep(text); line != 0 {
		return nil, &Error{line, fmt.Sprintf("nested deeper than the limit of %d levels", maxNesting)}
	}
	var p unstable.Parser
	err = walk[*key]{key: func(parent *key, name []byte, offset int) (*key, error) {
		switch k := parent.below[string(name)]; {
		case k != nil:
			return k, nil
		case len(keys) == maxKeys:
			return nil, &Error{lineAt(text, offset), fmt.Sprintf("more than the limit of %d different keys", maxKeys)}
		case len(name) > maxKeyLength:
			return nil, &Error{lineAt(text, offset), fmt.Sprintf("a key is longer than the limit of %d bytes", maxKeyLength)}
		case parent.below == nil:
			parent.below = map[string]*key{}
		}
		k := &key{name: string(name), parent: parent, offset: offset}
		parent.below[k.name], keys = k, append(keys, k)
		return k, nil
	}}.run(&p, text, root)
	if syntax, ok := errors.AsType[*unstable.ParserError](err); ok {
		// The highlight is a part of the text, so the capacities give its place.
		offset := min(max(cap(text)-cap(syntax.Highlight), 0), len(text))
		return nil, explainSyntax(text, offset, syntax.Message)
	}
	return keys, err
}

// Decode reads a text into the struct that v points to, and refuses keys that
// the struct lacks. advise may say what to do about such a key.
func Decode[T any](text []byte, v *T, advise func(table, name string) string) error {
	root := &key{kind: reflect.TypeFor[T]()}
	keys, err := scan(text, root)
	if err != nil {
		return err
	}
	// The decoder would find these too, but takes a pass over the text for each.
	for _, k := range keys {
		known, closed := fields(k.parent.kind)
		if k.kind = known[strings.ToLower(k.name)]; closed && len(known) == 0 {
			return &Error{lineAt(text, k.offset), fmt.Sprintf("%s: a table is the wrong kind of value: write %s", k.parent, describe(k.parent.kind))}
		} else if closed && k.kind == nil {
			return &Error{lineAt(text, k.offset), fmt.Sprintf("unknown key %q%s", k, hint(root, k, advise))}
		}
	}
	if err := toml.NewDecoder(bytes.NewReader(text)).Decode(v); err != nil {
		return explain(text, root, err)
	}
	return nil
}

// element returns the type behind pointers and lists.
func element(t reflect.Type) reflect.Type {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice || t.Kind() == reflect.Array {
		t = t.Elem()
	}
	return t
}

func isText(t reflect.Type) bool {
	return reflect.PointerTo(t).Implements(reflect.TypeFor[encoding.TextUnmarshaler]())
}

// fields returns the keys that a type takes, and whether it takes no others.
func fields(t reflect.Type) (known map[string]reflect.Type, closed bool) {
	if t == nil {
		return nil, false
	}
	if t = element(t); t.Kind() != reflect.Struct || isText(t) {
		return nil, t.Kind() != reflect.Interface && t.Kind() != reflect.Map
	}
	known = map[string]reflect.Type{}
	for _, field := range reflect.VisibleFields(t) {
		name, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		if name == "" && !field.Anonymous {
			name = strings.ToLower(field.Name)
		}
		if field.IsExported() && !slices.Contains([]string{"", "-"}, name) {
			known[name] = field.Type
		}
	}
	return known, true
}
