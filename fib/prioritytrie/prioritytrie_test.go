package prioritytrie

import (
	"testing"

	"carom/fib/fibtest"
)

func TestConformance(t *testing.T) { fibtest.Run(t, New) }
