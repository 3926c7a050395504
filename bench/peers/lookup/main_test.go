package main

import (
	"strings"
	"testing"

	"carom/bench/internal/lookupload"
	"carom/internal/lab/labtest"
	"carom/internal/tables/tablegen"
)

func TestPeersAgree(t *testing.T) {
	labtest.Library(t, "libdpdk")
	w := lookupload.New(tablegen.Generate(1, 2000, 500), 10_001)
	w.Groups = 1000
	c, err := compare(t.Context(), w, contenders)
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	if err := c.print(&text); err != nil || strings.Count(text.String(), "\ndpdk-scalar") != 2 {
		t.Errorf("%v:\n%s", err, &text)
	}
	if c.IPv6[len(c.IPv6)-1].Checksum++; agree(c.IPv6) == nil {
		t.Error("a wrong checksum went unnoticed")
	}
}
