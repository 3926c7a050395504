#include "textflag.h"
#include "go_asm.h"

#define LANES 16

#define V0 Z0
#define V1 Z1
#define V2 Z2
#define V3 Z3
#define V4 Z4
#define V5 Z5
#define V6 Z6
#define V7 Z7
#define V8 Z8
#define V9 Z9
#define V10 Z10
#define V11 Z11
#define V12 Z12
#define V13 Z13
#define V14 Z14
#define V15 Z15

#define MOV VMOVDQU32
#define AND VPANDD
#define ANDN VPANDND
#define OR VPORD
#define XOR VPXORD

#define FRAME(row, lane) MOVQ (64*row+16*lane)(SI)(CX*1), DX
#define ROW(at, row, x, v) \
	FRAME(row, 0); VMOVDQU at(AX)(DX*1), x; FRAME(row, 1); VINSERTI32X4 $1, at(AX)(DX*1), v, v; \
	FRAME(row, 2); VINSERTI32X4 $2, at(AX)(DX*1), v, v; FRAME(row, 3); VINSERTI32X4 $3, at(AX)(DX*1), v, v

#define ORDER_WORDS(v) MOV K(constants_words16), V0; VPERMD v, V0, v
#define ORDER_LONGS(v) MOV K(constants_longs8), V0; VPERMQ v, V0, v
#define STORE_ORDINARY ORDER_WORDS(BAD); VPMOVD2M BAD, K1; KNOTW K1, K1; KMOVW K1, (R11); ADDQ $2, R11

#include "check_amd64.h"

// func check4AVX512(job *checkJob)
TEXT ·check4AVX512(SB), NOSPLIT, $16-8
	MOVQ job+0(FP), R8
	KERNEL4
	RET

// func check6AVX512(job *checkJob)
TEXT ·check6AVX512(SB), NOSPLIT, $16-8
	MOVQ job+0(FP), R8
	KERNEL6
	RET

// func keysAVX512(job *checkJob)
TEXT ·keysAVX512(SB), NOSPLIT, $16-8
	MOVQ job+0(FP), R8
	KERNEL_KEYS
	RET
