#include "textflag.h"
#include "loads_amd64.h"

// Each loop takes the whole chunk through one read of the trie, so that the
// cache misses of different addresses overlap. lookup.go has the same walk in Go.
//
// AX words   SI addrs   DI groups   CX 4*n   BX 4*index
// Y15 0xffff   Y14 0xff   Y13 15   Y12 0x0f0f   Y11 popcount of a nibble   Y10 0x0101

#define SPLAT(value, x, y) MOVL $value, DX; VMOVD DX, x; VPBROADCASTD x, y

#define CONSTANTS \
	SPLAT(0xffff, X15, Y15); SPLAT(0xff, X14, Y14); SPLAT(15, X13, Y13); \
	SPLAT(0x0f0f, X12, Y12); SPLAT(0x0101, X10, Y10); \
	MOVQ $0x0302020102010100, DX; VMOVQ DX, X11; \
	MOVQ $0x0403030203020201, DX; VPINSRQ $1, DX, X11, X11; VINSERTI128 $1, X11, Y11, Y11

#define NEXT(loop) ADDQ $32, BX; CMPQ BX, CX; JB loop

// HEADER reads into Y2 the header words for entries Y0 and bytes Y1.
#define HEADER \
	VPCMPGTD Y15, Y0, Y3; VPSRLD $4, Y1, Y4; VPAND Y13, Y4, Y4; VPADDD Y0, Y4, Y4; \
	VPXOR Y2, Y2, Y2; VPGATHERDD Y3, (AX)(Y4*4), Y2

// PLACE_OF_RUN makes Y4 the places of the runs of nodes Y0, for bytes Y1 and headers Y2.
#define PLACE_OF_RUN \
	VPANDN Y13, Y1, Y3; VPAND Y15, Y2, Y4; VPSRLVD Y3, Y4, Y4; \
	VPSRLD $4, Y4, Y5; VPAND Y12, Y4, Y4; VPAND Y12, Y5, Y5; \
	VPSHUFB Y4, Y11, Y4; VPSHUFB Y5, Y11, Y5; VPADDB Y5, Y4, Y4; VPMADDUBSW Y10, Y4, Y4; \
	VPSRLD $16, Y2, Y5; VPADDD Y0, Y5, Y5; VPADDD Y5, Y4, Y4

// RUN replaces the entries Y0 that are nodes.
#define RUN PLACE_OF_RUN; VPCMPGTD Y15, Y0, Y3; VPGATHERDD Y3, (AX)(Y4*4), Y0

// AIM notes the places Y4 for the next loop to read, and asks for their memory. A leaf in Y0 reads word 0.
#define FETCH(at) FLAT(at); PREFETCHT0 (AX)(DX*4)
#define AIM \
	VPCMPGTD Y15, Y0, Y3; VPAND Y3, Y4, Y4; VMOVDQU Y4, (R9)(BX*1); \
	FETCH(0); FETCH(4); FETCH(8); FETCH(12); FETCH(16); FETCH(20); FETCH(24); FETCH(28)
#define AIM_AT_HEADER VPSRLD $4, Y1, Y4; VPAND Y13, Y4, Y4; VPADDD Y0, Y4, Y4; AIM

#define STORE VEXTRACTI128 $1, Y0, X1; VPACKUSDW X1, X0, X0; VMOVDQU X0, (DI); ADDQ $16, DI

// func lookup4AVX2(words *uint32, addrs *fib.Addr4, groups *fib.Group, n int)
TEXT ·lookup4AVX2(SB), 0, $2112-32
	MOVQ words+0(FP), AX
	MOVQ addrs+8(FP), SI
	MOVQ groups+16(FP), DI
	MOVQ n+24(FP), CX
	SHLQ $2, CX
	LEAQ 63(SP), R8
	ANDQ $-64, R8     // entries
	LEAQ 1024(R8), R9 // offsets in flat nodes
	CONSTANTS
	SPLAT(3, X9, Y9); SPLAT(5, X8, Y8); SPLAT(31, X7, Y7); SPLAT(32, X6, Y6)
	XORL BX, BX

root:
	EIGHT(ROOT, 0, X0, Y0)
	VMOVDQU    (SI)(BX*1), Y1
	VMOVDQU    Y0, (R8)(BX*1)
	VPSRLD     $8, Y1, Y1
	VPAND      Y14, Y1, Y1
	VPAND      Y9, Y0, Y2         // the width
	VPSRLVD    Y2, Y1, Y1
	VPSUBD     Y2, Y0, Y4
	VPADDD     Y1, Y4, Y4
	AIM
	NEXT(root)
	XORL BX, BX

flat:
	EIGHT(FLAT, 0, X4, Y4)
	VMOVDQU    (R8)(BX*1), Y0
	VMOVDQU    (SI)(BX*1), Y1
	VPCMPGTD   Y15, Y0, Y3
	VPAND      Y9, Y0, Y2
	VPAND      Y3, Y2, Y2
	VPBLENDVB  Y3, Y4, Y0, Y0
	VPSRLD     $8, Y1, Y5
	VPSUBD     Y2, Y8, Y4
	VPANDN     Y14, Y5, Y5
	VPSLLVD    Y4, Y5, Y5
	VPAND      Y7, Y5, Y5         // the bits above the slot
	VPSRLVD    Y2, Y6, Y2
	VPSUBD     Y2, Y6, Y2         // the bits beside it
	VPSLLVD    Y5, Y0, Y0
	VPSRLVD    Y2, Y0, Y0
	VPTEST     Y0, Y15
	JCC        packed             // some bit above 0xffff is set

store:
	STORE
	NEXT(flat)
	VZEROUPPER
	RET

packed:
	HEADER
	RUN
	JMP store

// func lookup6AVX2(words *uint32, addrs *fib.Addr6, groups *fib.Group, n int) uint64
TEXT ·lookup6AVX2(SB), 0, $1024-40
	MOVQ words+0(FP), AX
	MOVQ addrs+8(FP), SI
	MOVQ groups+16(FP), DI
	MOVQ n+24(FP), CX
	SHLQ $2, CX
	LEAQ 0(SP), R8    // entries
	LEAQ 256(SP), R9  // the places that the next loop reads
	LEAQ 512(SP), R10 // address bits 0 to 31
	LEAQ 768(SP), R11 // address bits 32 to 63
	CONSTANTS
	XORL BX, BX

root:
	VMOVDQU     0(SI), X0
	VMOVDQU     16(SI), X1
	VMOVDQU     32(SI), X2
	VMOVDQU     48(SI), X3
	VINSERTI128 $1, 64(SI), Y0, Y0
	VINSERTI128 $1, 80(SI), Y1, Y1
	VINSERTI128 $1, 96(SI), Y2, Y2
	VINSERTI128 $1, 112(SI), Y3, Y3
	ADDQ        $128, SI
	VPUNPCKLDQ  Y1, Y0, Y0
	VPUNPCKLDQ  Y3, Y2, Y2
	VPUNPCKHQDQ Y2, Y0, Y1
	VPUNPCKLQDQ Y2, Y0, Y2
	VMOVDQU     Y1, (R10)(BX*1)
	VMOVDQU     Y2, (R11)(BX*1)
	VPSRLD      $16, Y1, Y2
	VPCMPEQD    Y3, Y3, Y3
	VPXOR       Y0, Y0, Y0
	VPGATHERDD  Y3, (AX)(Y2*4), Y0
	VPSRLD      $8, Y1, Y1
	VPAND       Y14, Y1, Y1
	VPADDD      Y0, Y1, Y1
	VPCMPGTD    Y15, Y0, Y3
	VPGATHERDD  Y3, (AX)(Y1*4), Y0
	VMOVDQU     Y0, (R8)(BX*1)
	VMOVDQU     (R10)(BX*1), Y1
	AIM_AT_HEADER
	NEXT(root)
	XORL R12, R12 // where the byte is in the words at R10

level:
	VMOVD        R12, X9
	VPBROADCASTD X9, Y9
	VPXOR        Y8, Y8, Y8
	XORL         BX, BX

headers:
	EIGHT(FLAT, 0, X2, Y2)
	VMOVDQU (R8)(BX*1), Y0
	VMOVDQU (R10)(BX*1), Y1
	VPSRLVD Y9, Y1, Y1
	PLACE_OF_RUN
	AIM
	NEXT(headers)

	// The next byte is 8 bits lower, or else at the top of the next words.
	MOVQ         R10, R14
	MOVL         $24, BX
	MOVL         R12, DX
	SUBL         $8, DX
	CMOVLLT      BX, DX
	CMOVQLT      R11, R14
	VMOVD        DX, X9
	VPBROADCASTD X9, Y9
	XORL         BX, BX

runs:
	EIGHT(FLAT, 0, X2, Y2)
	VMOVDQU   (R8)(BX*1), Y0
	VPCMPGTD  Y15, Y0, Y3
	VPBLENDVB Y3, Y2, Y0, Y0
	VMOVDQU   Y0, (R8)(BX*1)
	VPOR      Y0, Y8, Y8
	VMOVDQU   (R14)(BX*1), Y1
	VPSRLVD   Y9, Y1, Y1
	AIM_AT_HEADER
	NEXT(runs)
	VPTEST Y8, Y15
	JCS    done
	SUBL   $8, R12
	JGE    level
	MOVL   $24, R12
	CMPQ   R10, R11
	MOVQ   R11, R10
	JNE    level

done:
	XORL BX, BX
	XORL R13, R13

store:
	VMOVDQU   (R8)(BX*1), Y0
	VPCMPGTD  Y15, Y0, Y3
	VMOVMSKPS Y3, DX
	ORQ       DX, R13
	RORQ      $8, R13
	STORE
	NEXT(store)
	SHRQ $2, CX
	ROLQ CX, R13
	MOVQ R13, ret+32(FP)
	VZEROUPPER
	RET
