#include "textflag.h"
#include "go_asm.h"

#define LANES 8

#define V0 Y0
#define V1 Y1
#define V2 Y2
#define V3 Y3
#define V4 Y4
#define V5 Y5
#define V6 Y6
#define V7 Y7
#define V8 Y8
#define V9 Y9
#define V10 Y10
#define V11 Y11
#define V12 Y12
#define V13 Y13
#define V14 Y14
#define V15 Y15

#define MOV VMOVDQU
#define AND VPAND
#define ANDN VPANDN
#define OR VPOR
#define XOR VPXOR

#define FRAME(row, lane) MOVQ (32*row+16*lane)(SI)(CX*1), DX
#define ROW(at, row, x, v) \
	FRAME(row, 0); VMOVDQU at(AX)(DX*1), x; FRAME(row, 1); VINSERTI128 $1, at(AX)(DX*1), v, v

#define ORDER_WORDS(v) MOV K(constants_words8), V0; VPERMD v, V0, v
#define ORDER_LONGS(v) VPERMQ $0xd8, v, v
#define STORE_ORDINARY ORDER_WORDS(BAD); VMOVMSKPS BAD, DX; NOTL DX; MOVB DX, (R11); INCQ R11

#include "check_amd64.h"

// func check4AVX2(job *checkJob)
TEXT ·check4AVX2(SB), NOSPLIT, $16-8
	MOVQ job+0(FP), R8
	KERNEL4
	RET

// func check6AVX2(job *checkJob)
TEXT ·check6AVX2(SB), NOSPLIT, $16-8
	MOVQ job+0(FP), R8
	KERNEL6
	RET

// func keysAVX2(job *checkJob)
TEXT ·keysAVX2(SB), NOSPLIT, $16-8
	MOVQ job+0(FP), R8
	KERNEL_KEYS
	RET
