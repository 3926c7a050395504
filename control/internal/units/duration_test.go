package units

import (
	"strings"
	"testing"
	"time"

	"github.com/pelletier/go-toml/v2"
)

func TestDurationInTOML(t *testing.T) {
	var file struct{ D Duration }
	for text, want := range map[string]time.Duration{`"1s"`: time.Second, `" 50 MS "`: 50 * time.Millisecond, `"1m30s"`: 90 * time.Second, `"0"`: 0} {
		if err := toml.Unmarshal([]byte("d = "+text), &file); err != nil || file.D.Duration != want {
			t.Errorf("%s: got %v, %v; want %v", text, file.D, err, want)
		}
	}
	for text, want := range map[string]string{`10`: "a number and a unit", `"10"`: "a number and a unit", `"-1s"`: "negative"} {
		if err := toml.Unmarshal([]byte("d = "+text), &file); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got error %v, want one with %q", text, err, want)
		}
	}
}
