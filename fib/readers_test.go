package fib

import "testing"

func TestOnlyReadersInsideHoldAMarkUp(t *testing.T) {
	var readers Readers
	early, late, idle := readers.NewReader(), readers.NewReader(), readers.NewReader()
	defer idle.Close()
	early.Enter()
	mark := readers.Mark()
	if late.Enter(); readers.Passed(mark) {
		t.Error("passed while an earlier reader is inside")
	}
	if early.Leave(); !readers.Passed(mark) {
		t.Error("held up by a later or an idle reader")
	}
	late.Close()
	readers.Wait()
}
