#include "textflag.h"
#include "go_asm.h"

// AX pairs   SI batch   R8 the word that each lane reads next   CX 4*n   BX 4*lane
// Y15 the nodes of a stage, ored

// AIM notes the children of nodes Y0 that the next address bits choose. Doubling
// a node drops its flag. A leaf reads word 0, and keeps its place.
#define AIM \
	VMOVDQU batch_bits(SI)(BX*1), Y1; VPSRLD $31, Y1, Y2; \
	VPADDD Y1, Y1, Y1; VMOVDQU Y1, batch_bits(SI)(BX*1); \
	VPADDD Y0, Y0, Y1; VPOR Y2, Y1, Y1; VPSRAD $31, Y0, Y2; VPAND Y2, Y1, Y1; \
	VMOVDQU Y1, (R8)(BX*1); VPOR Y0, Y15, Y15

// FOUR gathers by plain loads, of which more can be in flight than of a gather's.
#define FOUR(at, x) \
	MOVL (at)(R8)(BX*1), DX; VMOVD (AX)(DX*4), x; \
	MOVL (at+4)(R8)(BX*1), DX; VPINSRD $1, (AX)(DX*4), x, x; \
	MOVL (at+8)(R8)(BX*1), DX; VPINSRD $2, (AX)(DX*4), x, x; \
	MOVL (at+12)(R8)(BX*1), DX; VPINSRD $3, (AX)(DX*4), x, x

#define NEXT(loop) ADDQ $32, BX; CMPQ BX, CX; JB loop

// func advanceAVX2(b *batch, pairs *pair, n int) bool
TEXT ·advanceAVX2(SB), NOSPLIT, $288-25
	MOVQ  b+0(FP), SI
	MOVQ  pairs+8(FP), AX
	MOVQ  n+16(FP), CX
	SHLQ  $2, CX
	LEAQ  31(SP), R8
	ANDQ  $-32, R8
	MOVL  $const_windowBits, R9
	VPXOR Y15, Y15, Y15
	XORL  BX, BX

enter:
	VMOVDQU batch_nodes(SI)(BX*1), Y0
	AIM
	NEXT(enter)

stage:
	VMOVMSKPS Y15, R10
	TESTL     R10, R10
	JEQ       done
	DECL      R9
	JMI       done
	VPXOR     Y15, Y15, Y15
	XORL      BX, BX

lanes:
	FOUR(0, X1)
	FOUR(16, X2)
	VINSERTI128 $1, X2, Y1, Y1
	VMOVDQU     batch_nodes(SI)(BX*1), Y0
	VBLENDVPS   Y0, Y1, Y0, Y0
	VMOVDQU     Y0, batch_nodes(SI)(BX*1)
	AIM
	NEXT(lanes)
	JMP stage

done:
	TESTL R10, R10
	SETNE ret+24(FP)
	VZEROUPPER
	RET
