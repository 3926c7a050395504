#include "textflag.h"

// func Items(base unsafe.Pointer, size uintptr, indices []uint32)
TEXT ·Items(SB), NOSPLIT, $0-40
	MOVQ base+0(FP), AX
	MOVQ size+8(FP), BX
	MOVQ indices_base+16(FP), SI
	MOVQ indices_len+24(FP), CX
	JMP  test

next:
	MOVL       (SI), DX
	IMULQ      BX, DX
	PREFETCHT0 (AX)(DX*1)
	ADDQ       $4, SI

test:
	DECQ CX
	JGE  next
	RET
