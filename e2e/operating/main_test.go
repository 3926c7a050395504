// Package operating tests what an operator does and sees: reloads, problems, samples, the web page and the tools.
package operating

import (
	"testing"

	"carom/e2e/internal/harness"
)

func TestMain(m *testing.M) { harness.Main(m) }
