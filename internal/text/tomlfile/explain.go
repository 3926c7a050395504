package tomlfile

import (
	"bytes"
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"carom/internal/text/suggest"
)

// slips are the usual ways in which a line fails to be TOML.
var slips = []struct {
	line   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`^[^#]*[“”„‘’«»]`), `curly quotes, as a word processor makes them, are not TOML: write straight ones (")`},
	{regexp.MustCompile(`^[^#]*[\x{a0}\x{200b}\x{202f}\x{feff}]`), "the line holds an invisible character, such as a no-break space: type it again"},
	{regexp.MustCompile(`^\s*(//|;|!|/\*)`), "a comment starts with #"},
	{regexp.MustCompile(`^\s*(---|(- )?[\w-]+:(\s|$))`), "this is YAML, and the file must be TOML: write key = value, under a [table]"},
	{regexp.MustCompile(`^\s*(\{|"[\w-]+"\s*:)`), "this is JSON, and the file must be TOML: write key = value, under a [table]"},
	{regexp.MustCompile(`^\s*[\w-]+ +[^=\s][^=]*$`), "a setting is written key = value"},
	{regexp.MustCompile(`^[^#]*;\s*$`), "a line ends without a semicolon"},
	{regexp.MustCompile(`=\s*(True|False|TRUE|FALSE|(?i:yes|no|on|off))\s*([,}#]|$)`), "write true or false, or put a word in quotes"},
	{regexp.MustCompile(`^[^"#]*("[^"]*"[^"#]*)*"[^"]*$`), "a string lacks its closing quote"},
	{regexp.MustCompile(`^[^#\[{]*=\s*"[^"]*"\s*,\s*"`), `a list needs brackets, as in ["a", "b"]`},
	{regexp.MustCompile(`=\s*\[?\s*([A-Za-z/:]|\d[\d.]*[A-Za-z/:]|\d+\.\d+\.)[^"'=]*$`), "put the value in quotes"},
}

var lastKey = regexp.MustCompile(`([\w.-]+)\s*=[^=]*$`)

func explainSyntax(text []byte, offset int, message string) error {
	const longest = 1000
	start := bytes.LastIndexByte(text[:offset], '\n') + 1
	start = max(start, offset-longest)
	line, _, _ := bytes.Cut(text[start:min(len(text), offset+longest)], []byte("\n"))
	// What follows the value at fault has no bearing on it.
	value := line
	if end := bytes.IndexAny(line[offset-start:], ",}"); end >= 0 && bytes.ContainsRune(line[:offset-start], '{') {
		value = line[:offset-start+end]
	}
	for _, slip := range slips {
		if slip.line.Match(value) {
			message = slip.advice
			break
		}
	}
	if !utf8.Valid(line) && len(line) < longest {
		message = "the line is not UTF-8: save the file as UTF-8 text"
	}
	if m := lastKey.FindSubmatch(line[:offset-start]); m != nil {
		message = string(m[1]) + ": " + message
	}
	return &Error{lineAt(text, offset), message}
}

var wrongType = regexp.MustCompile(`^cannot (?:decode TOML|store an?) (\w+(?: table)?) in`)

// explain places the decoder's error, and rewrites it for someone who has not seen our types.
func explain(text []byte, root *key, err error) error {
	message, offset := strings.TrimPrefix(err.Error(), "toml: "), len(text)
	placed, isPlaced := errors.AsType[*toml.DecodeError](err)
	if isPlaced {
		line, column := placed.Position()
		for offset = 0; line > 1; line-- {
			offset += bytes.IndexByte(text[offset:], '\n') + 1
		}
		offset = min(offset+column-1, len(text))
	}
	// The decoder leaves inline tables out of its keys, and gives no place at
	// all when a type that reads text refuses a number.
	found, foundAt, stop := root, 0, errors.New("found")
	end := walk[*key]{
		key: func(parent *key, name []byte, at int) (*key, error) {
			// A dotted key or a header counts whole, wherever in it the decoder points.
			if at > offset && (parent != found || bytes.ContainsAny(text[foundAt:at], "=\n")) {
				return nil, stop
			}
			found, foundAt = parent.below[string(name)], at
			return found, nil
		},
		value: func(k *key, node *unstable.Node) error {
			if k.kind != nil && node.Kind != unstable.String && isText(element(k.kind)) {
				refusal := reflect.New(element(k.kind)).Interface().(encoding.TextUnmarshaler).UnmarshalText(node.Data)
				if refusal != nil && strings.Contains(message, refusal.Error()) {
					offset = foundAt
					return stop
				}
			}
			return nil
		},
	}.run(new(unstable.Parser), text, root)
	if !isPlaced && end == nil {
		return errors.New(message)
	}
	if m := wrongType.FindStringSubmatch(message); m != nil && found.kind != nil {
		message = fmt.Sprintf("this %s is the wrong kind of value: write %s", m[1], describe(found.kind))
	} else if rest, ok := strings.CutPrefix(message, "ParseAddr("); ok {
		value, _, _ := strings.Cut(rest, "):")
		message = value + " is not an address such as \"198.18.255.1\""
	}
	if found != root {
		message = found.String() + ": " + message
	}
	return &Error{lineAt(text, offset), message}
}

func describe(t reflect.Type) string {
	isList, inner := t.Kind() == reflect.Slice || t.Kind() == reflect.Array, element(t)
	one, many := "a string in quotes", `a list of strings, such as ["a", "b"]`
	switch value := reflect.Zero(inner); {
	case isText(inner):
	case inner.Kind() == reflect.Struct:
		one, many = "a table, under [single brackets] or in { braces }", "a list of tables, each under [[double brackets]]"
	case inner.Kind() == reflect.Bool:
		one = "true or false, without quotes"
	case value.CanInt() || value.CanUint():
		one, many = "a whole number, without quotes", "a list of numbers, such as [1, 2]"
	case value.CanFloat():
		one, many = "a number, without quotes", "a list of numbers, such as [1, 2]"
	}
	if isList {
		return many
	}
	return one
}

// hint says what may have been meant by an unknown key, or nothing.
func hint(root, k *key, advise func(table, name string) string) string {
	table, name := strings.ToLower(k.parent.String()), strings.ReplaceAll(strings.ToLower(k.name), "-", "_")
	siblings, _ := fields(k.parent.kind)
	if siblings[name] != nil {
		return fmt.Sprintf("; did you mean %q?", name)
	}
	if advice := advise(table, name); advice != "" {
		return "; " + advice
	}
	homes := homesOf(root.kind, "", name)
	if len(homes) > 0 && homes[0] == "" {
		if top, _ := fields(root.kind); isText(element(top[name])) || element(top[name]).Kind() != reflect.Struct {
			return "; move it above the first [table], since a key belongs to the table before it"
		}
		homes[0] = "the top level, as a [table] of its own"
	}
	near := suggest.Hint(name, slices.Sorted(maps.Keys(siblings)))
	if len(homes) == 0 || len(homes) > 3 {
		return near
	}
	return cmp.Or(near, "; it belongs under "+strings.Join(homes, " or "))
}

// homesOf lists the headers of the tables that take a key, with "" for the top.
func homesOf(t reflect.Type, path, name string) (homes []string) {
	known, _ := fields(t)
	switch {
	case known[name] == nil || known[name].Kind() == reflect.Interface:
	case path == "":
		homes = []string{""}
	case t.Kind() == reflect.Slice:
		homes = []string{"[[" + path + "]]"}
	default:
		homes = []string{"[" + path + "]"}
	}
	for _, inner := range slices.Sorted(maps.Keys(known)) {
		homes = append(homes, homesOf(known[inner], strings.TrimPrefix(path+"."+inner, "."), name)...)
	}
	return homes
}
