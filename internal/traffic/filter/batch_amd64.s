// probePortable and comparePortable, on eight keys at a time.

#include "go_asm.h"
#include "textflag.h"

DATA indices<>+0(SB)/8, $0x0706050403020100
DATA indices<>+8(SB)/8, $0x0d0c050409080100
DATA indices<>+16(SB)/8, $0x0f0e07060b0a0302
GLOBL indices<>(SB), RODATA|NOPTR, $24

#define FILL(value, Z) MOVQ $value, AX; VPBROADCASTQ AX, Z

// LIVE sets K1 for the lanes that are within a count.
#define LIVE(count) MOVL $8, AX; CMPQ count, AX; CMOVQLT count, AX; MOVL $255, R9; BZHIL AX, R9, R9; KMOVB R9, K1

// KEEP appends the lanes of a mask to an array of the batch.
#define KEEP(V, K, array, at) VPCOMPRESSQ.Z V, K, V; VMOVDQU64 V, array(DI)(at*8)
#define ADVANCE(K, at) KMOVB K, AX; POPCNTL AX, AX; ADDQ AX, at

// func probeAVX512(b *Batch, n int, t *table, slots unsafe.Pointer, work int) int
TEXT ·probeAVX512(SB), NOSPLIT, $0-48
	MOVQ b+0(FP), DI
	MOVQ n+8(FP), CX
	MOVQ t+16(FP), BX
	MOVQ slots+24(FP), SI
	MOVQ work+32(FP), DX
	VPBROADCASTQ table_addresses(BX), Z16
	VPBROADCASTQ table_numbers(BX), Z17
	VMOVD        table_shift(BX), X14
	FILL(const_mixFirst, Z18)
	FILL(const_mixSecond, Z19)
	FILL(8<<32, Z20)
	VPMOVZXBQ indices<>(SB), Z21
	VPSLLQ    $32, Z21, Z21
	XORL      BX, BX

next:
	LIVE(CX)
	VMOVDQU64  Batch_Addresses(DI)(BX*8), Z0
	VMOVDQU64  Batch_Numbers(DI)(BX*8), Z1
	VPMOVZXDQ  Batch_Bits(DI)(BX*4), Z2
	VPANDQ     Z0, Z16, Z3
	VPANDQ     Z1, Z17, Z4
	VPMULLQ    Z3, Z18, Z3
	VPMULLQ    Z4, Z19, Z4
	VPADDQ     Z3, Z4, Z3
	VPSRLQ     X14, Z3, Z3
	VPXOR      Y4, Y4, Y4
	VPGATHERQD (SI)(Z3*4), K1, Y4
	VPTESTMD   Y4, Y4, K2
	VPMOVZXDQ  Y4, Z4
	VPSLLQ     $40, Z4, Z4
	VPTERNLOGQ $0xfe, Z4, Z21, Z2
	KEEP(Z0, K2, Batch_vectorAddresses, DX)
	KEEP(Z1, K2, Batch_vectorNumbers, DX)
	KEEP(Z2, K2, Batch_vectorTasks, DX)
	ADVANCE(K2, DX)
	VPADDQ Z20, Z21, Z21
	ADDQ   $8, BX
	SUBQ   $8, CX
	JGT    next
	MOVQ   DX, ret+40(FP)
	VZEROUPPER
	RET

// PAIR loads the entries of tasks i and i+4, their first halves into one register and their second into another.
#define PAIR(i, Y1, Z1, Y2, Z2) \
	MOVL (Batch_vectorTasks+8*i+4)(DI)(BX*8), R10  \
	MOVL (Batch_vectorTasks+8*i+36)(DI)(BX*8), R11 \
	ANDL $~255, R10                                \
	ANDL $~255, R11                                \
	SHRL $2, R10                                   \
	SHRL $2, R11                                   \
	VMOVDQU      (SI)(R10*1), Y1                   \
	VMOVDQU      32(SI)(R10*1), Y2                 \
	VINSERTI64X4 $1, (SI)(R11*1), Z1, Z1           \
	VINSERTI64X4 $1, 32(SI)(R11*1), Z2, Z2

// COLUMNS turns four such registers into one for each of the four words.
#define COLUMNS(A, B, C, D) \
	VPUNPCKLQDQ B, A, Z24 \
	VPUNPCKHQDQ B, A, Z25 \
	VPUNPCKLQDQ D, C, Z26 \
	VPUNPCKHQDQ D, C, Z27 \
	VMOVDQA64 Z24, A      \
	VMOVDQA64 Z25, B      \
	VMOVDQA64 Z24, C      \
	VMOVDQA64 Z25, D      \
	VPERMT2Q Z26, Z16, A  \
	VPERMT2Q Z27, Z16, B  \
	VPERMT2Q Z26, Z17, C  \
	VPERMT2Q Z27, Z17, D

// func compareAVX512(b *Batch, work int, lines unsafe.Pointer) (left int)
TEXT ·compareAVX512(SB), NOSPLIT, $0-32
	MOVQ b+0(FP), DI
	MOVQ work+8(FP), CX
	MOVQ lines+16(FP), SI
	VPMOVZXBQ indices<>+8(SB), Z16
	VPMOVZXBQ indices<>+16(SB), Z17
	FILL(const_keySpares, Z18)
	FILL(1<<40, Z19)
	FILL(1<<56, Z20)       // Entry.more
	FILL(0xffffffff, Z21)
	VPXORQ    Z0, Z0, Z0   // the lanes past the end read line 0
	VMOVDQU64 Z0, Batch_vectorTasks(DI)(CX*8)
	XORL      BX, BX
	XORL      DX, DX       // tasks left
	XORL      R8, R8       // results

next:
	LIVE(CX)
	PAIR(0, Y0, Z0, Y4, Z4)
	PAIR(1, Y1, Z1, Y5, Z5)
	PAIR(2, Y2, Z2, Y6, Z6)
	PAIR(3, Y3, Z3, Y7, Z7)
	COLUMNS(Z0, Z1, Z2, Z3)  // value, mask, low, high
	COLUMNS(Z4, Z5, Z6, Z7)  // bits, rule, cost, the rest
	VMOVDQU64  Batch_vectorAddresses(DI)(BX*8), Z8
	VMOVDQU64  Batch_vectorNumbers(DI)(BX*8), Z9
	VMOVDQU64  Batch_vectorTasks(DI)(BX*8), Z10
	VPTERNLOGQ $0x78, Z8, Z1, Z0  // value ^ mask & addresses
	VPADDQ     Z9, Z18, Z1
	VPSUBQ     Z2, Z1, Z1
	VPSUBQ     Z9, Z3, Z3
	VPTERNLOGQ $0x2a, Z18, Z3, Z1 // the spare bits that either has lost
	VPSRLQ     $32, Z4, Z2
	VPTERNLOGQ $0x78, Z10, Z2, Z4
	VPTERNLOGQ $0xf8, Z21, Z4, Z0
	VPORQ      Z1, Z0, Z0
	VPTESTNMQ  Z0, Z0, K1, K2     // matched
	KANDNB     K1, K2, K3
	VPTESTMQ   Z20, Z7, K3, K3    // failed, and the slot has more
	VPSLLQ     $32, Z5, Z5
	VPSRLQ     $32, Z10, Z6
	VPORQ      Z6, Z5, Z5
	KEEP(Z5, K2, Batch_results, R8)
	ADVANCE(K2, R8)
	VPADDQ Z19, Z10, Z10
	KEEP(Z8, K3, Batch_vectorAddresses, DX)
	KEEP(Z9, K3, Batch_vectorNumbers, DX)
	KEEP(Z10, K3, Batch_vectorTasks, DX)
	ADVANCE(K3, DX)
	ADDQ $8, BX
	SUBQ $8, CX
	JGT  next

	// Two lanes may be of one key, so the results are taken in one by one.
result:
	DECQ    R8
	JLT     done
	MOVQ    Batch_results(DI)(R8*8), AX
	MOVBLZX AX, BX
	CMPQ    AX, Batch_best(DI)(BX*8)
	CMOVQHI Batch_best(DI)(BX*8), AX
	MOVQ    AX, Batch_best(DI)(BX*8)
	JMP     result

done:
	MOVQ DX, left+24(FP)
	VZEROUPPER
	RET
