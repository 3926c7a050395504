package typed

import "testing"

func TestNamesAreFoundHoweverTheyWereTyped(t *testing.T) {
	var x Index
	for _, name := range []string{"Zürich Nord", "St. John's", "r1-1", "r11", "ams"} {
		if earlier := x.Add(name); earlier != "" {
			t.Errorf("%q is taken for %q", name, earlier)
		}
	}
	if earlier := x.Add("AMS"); earlier != "ams" {
		t.Errorf("AMS is taken for %q", earlier)
	}
	for _, c := range []struct{ typed, same, like string }{
		{"Zu\u0308rich\u00a0 Nord\u200b ", "Zürich Nord", "Zürich Nord"},
		{"ZURICH_nord", "ZURICH_nord", "Zürich Nord"},
		{"St. John’s", "St. John’s", "St. John's"},
		{"ｒ1–1", "ｒ1–1", "r1-1"},
		{"AMS ", "AMS", "AMS"},
		{"Ams", "Ams", "Ams"}, // it could be either
		{"r12", "r12", "r12"},
	} {
		if same, like := x.Same(c.typed), x.Like(c.typed); same != c.same || like != c.like {
			t.Errorf("%q is the same as %q and like %q, want %q and %q", c.typed, same, like, c.same, c.like)
		}
	}
}
