package problem

import (
	"os"
	"strings"
	"testing"
)

func TestTheManualHasEveryKind(t *testing.T) {
	page, err := os.ReadFile("../../../docs/problems.md")
	for _, kind := range Kinds {
		if !strings.Contains(string(page), "`"+string(kind)+"`") {
			t.Errorf("it lacks %s: %v", kind, err)
		}
	}
}
