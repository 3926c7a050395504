package config

import (
	"bytes"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strings"
	"time"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"carom/internal/text/suggest"
	"carom/internal/text/textfile"
)

const (
	maxFileSize = 4 << 20
	maxNesting  = 16

	defaultStaleTime = time.Minute
)

var (
	indices       = regexp.MustCompile(`\[\d+\]`)
	onlyPort      = regexp.MustCompile(`^:\d{1,5}$`)
	interfaceName = regexp.MustCompile(`^[^\s/:\x00]+$`)
	wrongType     = regexp.MustCompile(`^cannot decode TOML (\w+(?: table)?) into .*?(?:of type )?(\S+)$`)
)

// Load reads and checks a file. It needs no privileges, and looks at nothing
// but the file and those that it names.
func Load(path string) (*Config, error) {
	text, err := textfile.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

func parse(path string, text []byte) (*Config, error) {
	c := Default()
	c.path = path
	if line := tooDeep(text); line != 0 {
		return nil, fmt.Errorf("%s:%d: nested deeper than the limit of %d levels", path, line, maxNesting)
	}
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(c)
	c.lines = keyLines(text)
	if err != nil {
		return nil, c.explain(err)
	}
	if err := c.validate(); err != nil {
		return nil, err
	}
	return c, nil
}

// tooDeep returns the line on which brackets, or the dots of a key, nest too
// deep, or 0. It runs before the parser, which recurses.
func tooDeep(text []byte) int {
	line, depth, dots := 1, 0, 0
	for i := 0; i < len(text); i++ {
		switch c := text[i]; c {
		case '"', '\'', '#':
			end := i + skipQuoted(text[i:])
			line, i = line+bytes.Count(text[i:end], []byte("\n")), end-1
		case '[', '{':
			depth++
		case ']', '}':
			depth = max(depth-1, 0)
		case '.':
			dots++
		case '\n':
			line, dots = line+1, 0
		case '=', ',':
			dots = 0
		}
		if depth > maxNesting || dots > maxNesting {
			return line
		}
	}
	return 0
}

// skipQuoted returns the length of the string or comment that text starts with.
func skipQuoted(text []byte) int {
	quote := text[:1]
	if text[0] != '#' && bytes.HasPrefix(text, bytes.Repeat(quote, 3)) {
		quote = text[:3]
	}
	for i := len(quote); i < len(text); i++ {
		switch {
		case text[i] == '\n' && len(quote) == 1:
			return i
		case text[i] == '\\' && text[0] == '"':
			i++
		case text[0] != '#' && bytes.HasPrefix(text[i:], quote):
			return i + len(quote)
		}
	}
	return len(text)
}

// keyLines finds the line of each key, as far as the text parses.
func keyLines(text []byte) map[string]int {
	var p unstable.Parser
	p.Reset(text)
	lines, counts := map[string]int{}, map[string]int{}
	line, counted := 1, 0
	extend := func(path string, node *unstable.Node) string {
		for keys := node.Key(); keys.Next(); {
			if n := counts[path]; n > 0 {
				path = fmt.Sprintf("%s[%d]", path, n-1)
			}
			path = strings.TrimPrefix(path+"."+strings.ToLower(string(keys.Node().Data)), ".")
			if at := int(keys.Node().Raw.Offset); at > counted {
				line, counted = line+bytes.Count(text[counted:at], []byte("\n")), at
			}
			if lines[path] == 0 {
				lines[path] = line
			}
		}
		return path
	}
	var visit func(path string, node *unstable.Node)
	visit = func(path string, node *unstable.Node) {
		switch node.Kind {
		case unstable.KeyValue:
			visit(extend(path, node), node.Value())
		case unstable.InlineTable, unstable.Array:
			for i, children := 0, node.Children(); children.Next(); i++ {
				if node.Kind == unstable.InlineTable {
					visit(path, children.Node())
				} else if children.Node().Kind == unstable.InlineTable {
					visit(fmt.Sprintf("%s[%d]", path, i), children.Node())
				}
			}
		}
	}
	for table := ""; p.NextExpression(); {
		switch node := p.Expression(); node.Kind {
		case unstable.Table:
			table = extend("", node)
		case unstable.ArrayTable:
			table = extend("", node)
			counts[table]++
			lines[fmt.Sprintf("%s[%d]", table, counts[table]-1)] = line
		default:
			visit(table, node)
		}
	}
	return lines
}

// explain rewrites the decoder's error for someone who has not seen our types.
func (c *Config) explain(err error) error {
	if missing, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		first := missing.Errors[0]
		line, _ := first.Position()
		key := c.fullKey(line, first.Key())
		return fmt.Errorf("%s:%d: unknown key %q%s", c.path, line, strings.Join(key, "."), suggestKey(key))
	}
	decode, ok := errors.AsType[*toml.DecodeError](err)
	message := strings.TrimPrefix(err.Error(), "toml: ")
	if !ok {
		return fmt.Errorf("%s: %s", c.path, message)
	}
	if m := wrongType.FindStringSubmatch(message); m != nil {
		message = fmt.Sprintf("this %s is the wrong kind of value: write %s", m[1], describeType(m[2]))
	} else if rest, ok := strings.CutPrefix(message, "ParseAddr("); ok {
		value, _, _ := strings.Cut(rest, "):")
		message = value + " is not an address such as \"198.18.255.1\""
	}
	line, _ := decode.Position()
	if key := decode.Key(); len(key) > 0 {
		message = strings.Join(c.fullKey(line, key), ".") + ": " + message
	}
	return fmt.Errorf("%s:%d: %s", c.path, line, message)
}

// fullKey completes a key, from which the decoder may omit inline tables.
func (c *Config) fullKey(line int, key []string) []string {
	best := strings.Join(key, ".")
	for path, at := range c.lines {
		path = indices.ReplaceAllString(path, "")
		if at == line && strings.HasSuffix(path, "."+strings.ToLower(key[len(key)-1])) && (len(path) > len(best) || len(path) == len(best) && path < best) {
			best = path
		}
	}
	return strings.Split(best, ".")
}

func describeType(goType string) string {
	switch {
	case goType == "[]int":
		return "a list of numbers, such as [1, 2]"
	case goType == "[]string":
		return `a list of strings, such as ["a", "b"]`
	case strings.HasPrefix(goType, "[]"):
		return "a list of tables, each under [[double brackets]]"
	case goType == "bool":
		return "true or false, without quotes"
	case strings.Contains(goType, "int") && !strings.Contains(goType, "."), goType == "float64":
		return "a number, without quotes"
	}
	return "a string in quotes, or a table if the reference shows one"
}

// suggestKey names the known key that is nearest to the first unknown part.
func suggestKey(key []string) string {
	t := reflect.TypeFor[Config]()
	for _, part := range key {
		for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
			t = t.Elem()
		}
		if t.Kind() != reflect.Struct {
			break
		}
		var known []string
		var next reflect.Type
		for field := range t.Fields() {
			if name, _, _ := strings.Cut(field.Tag.Get("toml"), ","); name != "" && name != "-" {
				if known = append(known, name); strings.EqualFold(name, part) {
					next = field.Type
				}
			}
		}
		if t = next; t == nil {
			return fmt.Sprintf("; did you mean %q?", suggest.Nearest(part, known))
		}
	}
	return ""
}
