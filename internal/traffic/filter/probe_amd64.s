// probePortable on eight keys at a time, with AVX2.

#include "go_asm.h"
#include "textflag.h"

// DI batch   SI slots   BX the first of eight keys   CX keys left   R10 work
// Y15 and Y14 the table's masks   Y13 to Y10 the two factors, and each with its halves swapped

// AVX2 multiplies only 32 bits by 32. PRODUCTS makes low the sum of the products of
// the low halves for four keys, and cross the two sums that add to its upper half.
#define PRODUCTS(at, low, cross) \
	VPAND (Batch_Addresses+at)(DI)(BX*8), Y15, Y0; VPAND (Batch_Numbers+at)(DI)(BX*8), Y14, Y1; \
	VPMULUDQ Y0, Y13, low; VPMULLD Y0, Y12, cross; VPMULUDQ Y1, Y11, Y0; VPMULLD Y1, Y10, Y1; \
	VPADDQ Y0, low, low; VPADDD Y1, cross, cross

#define FACTOR(value, x, y, swapped) MOVQ $value, AX; VMOVQ AX, x; VPBROADCASTQ x, y; VPSHUFD $0xb1, y, swapped

#define PLACE(key) MOVL (Batch_places+4*key)(DI)(BX*4), AX
#define FOUR(key, x) \
	PLACE(key); VMOVD (SI)(AX*4), x; PLACE((key+1)); VPINSRD $1, (SI)(AX*4), x, x; \
	PLACE((key+2)); VPINSRD $2, (SI)(AX*4), x, x; PLACE((key+3)); VPINSRD $3, (SI)(AX*4), x, x

// func probeAVX2(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int
TEXT ·probeAVX2(SB), NOSPLIT, $0-48
	MOVQ         b+0(FP), DI
	MOVQ         n+8(FP), CX
	MOVQ         t+16(FP), DX
	MOVQ         slots+24(FP), SI
	MOVQ         work+32(FP), R10
	VPBROADCASTQ table_addresses(DX), Y15
	VPBROADCASTQ table_numbers(DX), Y14
	FACTOR(const_mixFirst, X13, Y13, Y12)
	FACTOR(const_mixSecond, X11, Y11, Y10)
	MOVL         table_shift(DX), AX
	SUBL         $32, AX
	VMOVD        AX, X9
	VPBROADCASTD X9, Y9
	XORL         BX, BX

	// The keys past the last are old ones. Their places are within the table too.
hash:
	PRODUCTS(0, Y2, Y3)
	PRODUCTS(32, Y4, Y5)
	VSHUFPS $0xdd, Y4, Y2, Y2
	VPHADDD Y5, Y3, Y3
	VPADDD  Y3, Y2, Y2
	VPSRLVD Y9, Y2, Y2
	VPERMQ  $0xd8, Y2, Y2
	VMOVDQU Y2, Batch_places(DI)(BX*4)
	ADDQ    $8, BX
	CMPQ    BX, CX
	JB      hash

	LEAQ      ·everyKey(SB), R8
	LEAQ      ·chosenLanes(SB), R9
	VPXOR     Y8, Y8, Y8
	XORL      BX, BX

read:
	FOUR(0, X0)
	FOUR(4, X1)
	VINSERTI128 $1, X1, Y0, Y0
	VPCMPGTD    Y8, Y0, Y1
	VMOVMSKPS   Y1, AX
	CMPQ        CX, $8
	JB          last

keep:
	VPMOVZXBD (R8)(BX*1), Y2
	VPSLLD    $8, Y0, Y0
	VPOR      Y2, Y0, Y0
	VPMOVZXBD (R9)(AX*8), Y1
	VPERMD    Y0, Y1, Y0
	VMOVDQU   Y0, Batch_tasks(DI)(R10*4)
	POPCNTL   AX, AX
	ADDQ      AX, R10
	ADDQ      $8, BX
	SUBQ      $8, CX
	JGT       read
	MOVQ      R10, ret+40(FP)
	VZEROUPPER
	RET

last:
	BZHIL CX, AX, AX
	JMP   keep
