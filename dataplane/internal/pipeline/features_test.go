package pipeline

import "testing"

// A feature without a row would never be compiled, and runStages would run past the table.
func TestEveryFeatureHasOneRow(t *testing.T) {
	for i, row := range &features {
		if row.Features != 1<<i || row.subject == "" || (row.stage == nil) != (row.lap == "") {
			t.Errorf("row %d is %+v", i, row)
		}
	}
	if last := features[len(features)-1].Features; last<<1 != noFeature {
		t.Errorf("the table ends at %b, and the features before %b", last, noFeature)
	}
}

func TestNoPathTakesAFeatureThatItHasNotDeclared(t *testing.T) {
	for _, path := range []Path{batchPath, assemblyPath, taggingPath, edgePath, mixedVLANPath, untaggedPath} {
		if !path.Covers(Features(path)) || path.Covers(Features(path)|noFeature) || path.Lacks(HeldRoute) == "" {
			t.Errorf("path %b", path)
		}
	}
}
