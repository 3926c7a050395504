package tomlfile

import "bytes"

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
