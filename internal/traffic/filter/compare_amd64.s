// The loops of batch.go, a key at a time. AVX2's vectors of four would take as
// many instructions to gather the entries as they save.

#include "go_asm.h"
#include "textflag.h"

// DI batch   SI lines   R8 the next task   R9 the end of the tasks   R10 tasks left   R11 the spare bits
// AX task   BX key   CX entry   DX and R13 differences

#define BEGIN \
	LEAQ Batch_tasks(DI), R8; LEAQ (R8)(R9*4), R9; XORL R10, R10; MOVQ $const_keySpares, R11

#define TAKE_TASK MOVL (R8), AX; MOVBLZX AX, BX; MOVL AX, CX; SUBL BX, CX; SHRL $2, CX; ADDQ SI, CX

// COMPARE has the key's first address word in R12.
#define COMPARE \
	ANDQ Entry_mask(CX), R12; XORQ Entry_value(CX), R12; \
	MOVQ Batch_Numbers(DI)(BX*8), R14; LEAQ (R14)(R11*1), DX; SUBQ Entry_low(CX), DX; \
	MOVQ Entry_high(CX), R13; SUBQ R14, R13; ANDQ R13, DX; ANDNQ R11, DX, DX; ORQ R12, DX; \
	MOVL Batch_Bits(DI)(BX*4), R13; ANDL (Entry_bits+Bits_Mask)(CX), R13; XORL (Entry_bits+Bits_Value)(CX), R13

// SETTLE takes the entry if it matches and is better than the best so far. If it is better and
// does not match, the slot's next entry becomes a task. That lies so many lines on.
#define SETTLE(lines) \
	MOVL Entry_Rule(CX), R12; SHLQ $32, R12; ORQ AX, R12; \
	MOVQ Batch_best(DI)(BX*8), R14; MOVBLZX Entry_more(CX), R15; \
	CMPQ R12, R14; CMOVQCC R14, R12; SBBL CX, CX; ANDL CX, R15; \
	ORQ R13, DX; CMOVQEQ R12, R14; CMOVLEQ DX, R15; MOVQ R14, Batch_best(DI)(BX*8); \
	ADDL $(lines<<8), AX; MOVL AX, Batch_tasks(DI)(R10*4); ADDQ R15, R10

#define NEXT(loop) ADDQ $4, R8; CMPQ R8, R9; JB loop

// func compare4BMI(b *Batch, work int, lines unsafe.Pointer) (left int)
TEXT ·compare4BMI(SB), NOSPLIT, $0-32
	MOVQ b+0(FP), DI
	MOVQ work+8(FP), R9
	MOVQ lines+16(FP), SI
	BEGIN

next:
	TAKE_TASK
	MOVQ Batch_Addresses(DI)(BX*8), R12
	COMPARE
	SETTLE(1)
	NEXT(next)
	MOVQ R10, left+24(FP)
	RET

// WIDE adds to DX the differences of a further word of the addresses at R15.
#define WIDE(word) \
	MOVQ (8+8*word)(R15), R12; ANDQ (64+wide_mask+8*word)(CX), R12; XORQ (64+wide_value+8*word)(CX), R12; ORQ R12, DX

// func compare6BMI(b *Batch, work int, lines unsafe.Pointer) (left int)
TEXT ·compare6BMI(SB), NOSPLIT, $0-32
	MOVQ b+0(FP), DI
	MOVQ work+8(FP), R9
	MOVQ lines+16(FP), SI
	BEGIN

next:
	TAKE_TASK
	LEAQ (BX*4), R15
	LEAQ Batch_Addresses6(DI)(R15*8), R15
	MOVQ (R15), R12
	COMPARE
	WIDE(0)
	WIDE(1)
	WIDE(2)
	SETTLE(2)
	NEXT(next)
	MOVQ R10, left+24(FP)
	RET

// FOLD adds a further word of the addresses to AX, as foldAddresses does.
#define FOLD(word) \
	MOVQ (8*word)(R8), DX; ANDQ (table_addresses+8*word)(R9), DX; IMULQ R13, DX; ROLQ $(16*word), DX; XORQ DX, AX

// func probe6BMI(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int
TEXT ·probe6BMI(SB), NOSPLIT, $0-48
	MOVQ b+0(FP), DI
	MOVQ t+16(FP), R9
	MOVQ slots+24(FP), SI
	MOVQ work+32(FP), R10
	LEAQ Batch_Addresses6(DI), R8
	MOVL table_shift(R9), CX
	MOVQ $const_mixFirst, R11
	MOVQ $const_mixSecond, R12
	MOVQ $const_mixFinal, R13
	XORL BX, BX

next:
	MOVQ  (R8), AX
	ANDQ  table_addresses(R9), AX
	FOLD(1)
	FOLD(2)
	FOLD(3)
	IMULQ R11, AX
	MOVQ  Batch_Numbers(DI)(BX*8), DX
	ANDQ  table_numbers(R9), DX
	IMULQ R12, DX
	ADDQ  DX, AX
	SHRXQ CX, AX, AX
	MOVL  (SI)(AX*4), AX
	SHLL  $8, AX
	LEAL  (AX)(BX*1), DX
	MOVL  DX, Batch_tasks(DI)(R10*4)
	CMPL  AX, $1
	SBBQ  $-1, R10 // one more, unless the slot is empty
	ADDQ  $32, R8
	INCQ  BX
	CMPQ  BX, n+8(FP)
	JB    next
	MOVQ  R10, ret+40(FP)
	RET
