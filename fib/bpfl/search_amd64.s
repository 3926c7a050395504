#include "textflag.h"
#include "go_asm.h"

// searchPortable in four passes over the lanes, each of which starts the reads
// that the next one needs. The two binary searches take four lanes at a time.
//
// SI batch   BX lane   R15 words, from the second pass on

#define FOUR(STEP) STEP(0, R8, AX); STEP(1, R9, CX); STEP(2, R10, DX); STEP(3, R11, DI)

// The frame has each lane's key plus one, so that a carry means "at least".
// A lane's place is its tree and then its subtree. The third pass puts the address
// of its group where the key was.
#define KEYS(lane) (8*lane)(SP)(BX*8)
#define PLACE(lane) (512+4*lane)(SP)(BX*4)

#define START(lane, key, at) \
	ANDNQ (batch_addrs+8*lane)(SI)(BX*8), R15, key; INCQ key; MOVQ key, KEYS(lane); MOVQ ranges_bounds(R14), at
#define HALVE(lane, key, at) LEAQ (at)(R13*8), R14; CMPQ (R14), key; CMOVQCS R14, at
#define SELECT(lane, key, at) \
	SUBQ R12, at; SHRQ $1, at; MOVL (R13)(at*1), at; MOVL at, PLACE(lane); \
	PREFETCHT0 (4*const_keysOffset)(R14)(at*4); PREFETCHT0 (4*const_keysOffset+64)(R14)(at*4)

// A search goes right at its own key, and from there always left, as it does at
// filler. So the only candidate is the slot of its last right turn.
#define ROOT(lane, tree, slot) MOVL PLACE(lane), tree; LEAQ (R15)(tree*4), tree; MOVL $1, slot
#define DESCEND(lane, tree, slot) MOVQ (4*const_keysOffset)(tree)(slot*8), R12; CMPQ R12, KEYS(lane); ADCL slot, slot
#define FOUND(lane, tree, slot) \
	TZCNTL slot, R12; SHRXL R12, slot, slot; SHRL $1, slot; \
	MOVQ (4*const_keysOffset)(tree)(slot*8), R12; INCQ R12; MOVL (tree)(slot*4), slot; \
	CMPQ R12, KEYS(lane); CMOVLNE R13, slot; SUBTREE(lane, slot)
#define SUBTREE(lane, ref) \
	MOVL ref, PLACE(lane); PREFETCHT0 (R15)(ref*4); PREFETCHT0 (dense_groups-8)(R15)(ref*4)

// EQUAL sets a bit for each of 32 slots of the tree AX whose narrow key is Y0.
#define EQUAL(first, bits) \
	VPCMPEQW (4*const_keysOffset+2*first)(AX), Y0, Y1; VPCMPEQW (4*const_keysOffset+2*first+32)(AX), Y0, Y2; \
	VPACKSSWB Y2, Y1, Y1; VPERMQ $0xd8, Y1, Y1; VPMOVMSKB Y1, bits

// LONGER makes DX the node at a height above the leaf CX, if that has a prefix. Its bit is in word.
#define LONGER(height, word) RORXL $height, CX, R8; MOVWLZX R8, R8; BTQ R8, word; CMOVLCS R8, DX

// func searchAVX2(words *uint32, r *ranges, keyBits int, paths *[64]uint64, b *batch, n int)
TEXT ·searchAVX2(SB), 0, $768-48
	MOVQ  b+32(FP), SI
	MOVQ  keyBits+16(FP), CX
	MOVQ  $-1, R15
	SHRQ  CX, R15 // the bits below the key
	XORL  BX, BX

ranges:
	MOVQ r+8(FP), R14
	FOUR(START)
	MOVQ (ranges_bounds+8)(R14), R12

halve:
	MOVQ R12, R13
	SHRQ $1, R13
	FOUR(HALVE)
	SUBQ R13, R12
	CMPQ R12, $1
	JA   halve
	MOVQ r+8(FP), R14
	MOVQ ranges_bounds(R14), R12
	MOVQ ranges_trees(R14), R13
	MOVQ words+0(FP), R14
	FOUR(SELECT)
	ADDQ $4, BX
	CMPQ BX, n+40(FP)
	JB   ranges

	MOVQ words+0(FP), R15
	XORL R13, R13
	XORL BX, BX
	CMPQ keyBits+16(FP), $const_narrowBits
	JA   trees

narrow: // all nodes at once; filler comes after the real keys
	MOVL         PLACE(0), AX
	LEAQ         (R15)(AX*4), AX
	VPBROADCASTW 6(SP)(BX*8), Y0
	EQUAL(0, CX)
	EQUAL(32, DX)
	SHLQ         $32, DX
	ORQ          DX, CX
	ANDQ         $-2, CX
	TZCNTQ       CX, CX
	ANDL         $(const_treeSlots-1), CX
	MOVL         (AX)(CX*4), CX
	SUBTREE(0, CX)
	INCQ         BX
	CMPQ         BX, n+40(FP)
	JB           narrow
	JMP          found

trees:
	FOUR(ROOT)
	FOUR(DESCEND); FOUR(DESCEND); FOUR(DESCEND); FOUR(DESCEND); FOUR(DESCEND); FOUR(DESCEND)
	FOUR(FOUND)
	ADDQ $4, BX
	CMPQ BX, n+40(FP)
	JB   trees

found:
	MOVQ         paths+24(FP), R14
	MOVL         $56, R12
	SUBQ         keyBits+16(FP), R12
	MOVL         $15, AX
	VMOVD        AX, X4
	VPBROADCASTD X4, Y4
	XORL         BX, BX

subtrees:
	SHRXQ   R12, batch_addrs(SI)(BX*8), CX
	MOVBLZX CX, CX
	ORL     $256, CX // the leaf
	MOVL    PLACE(0), AX
	TESTL   $const_denseFlag, AX
	JEQ     sparse
	LEAQ    (-4*const_denseFlag)(R15)(AX*4), AX

	// The words of the bitmap are read from the longest prefixes to the shortest.
	MOVL   CX, DI
	SHRL   $6, DI
	MOVQ   (AX)(DI*8), R9
	SHRL   $1, DI
	MOVQ   (AX)(DI*8), R10
	MOVQ   8(AX), R11
	MOVL   CX, DI
	SHRL   $3, DI
	MOVQ   (AX), DX
	ANDQ   (R14)(DI*8), DX
	ORQ    $1, DX
	BSRQ   DX, DX
	LONGER(2, R11)
	LONGER(1, R10)
	BTQ     CX, R9
	CMOVLCS CX, DX // the node, or 0

	MOVL    DX, DI
	SHRL    $2, DI // its page
	BZHIQ   DI, dense_present(AX), R8
	SUBL    $64, DI
	CMOVLCS R13, DI
	BZHIQ   DI, (dense_present+8)(AX), R9
	POPCNTQ R8, R8
	POPCNTQ R9, R9
	ADDL    R9, R8
	LEAQ    dense_groups(AX)(R8*8), AX
	MOVL    DX, DI
	ANDL    $3, DI
	LEAQ    (AX)(DI*2), AX
	TESTL   DX, DX
	CMOVQEQ R15, AX // word 0 is NoRoute
	PREFETCHT0 (AX)

matched:
	MOVQ AX, KEYS(0)
	INCQ BX
	CMPQ BX, n+40(FP)
	JB   subtrees

	XORL BX, BX

groups:
	MOVQ    KEYS(0), AX
	MOVWLZX (AX), AX
	MOVW    AX, batch_groups(SI)(BX*2)
	INCQ    BX
	CMPQ    BX, n+40(FP)
	JB      groups
	VZEROUPPER
	RET

sparse: // all eight entries at once; the greatest that covers the leaf wins
	VMOVDQU      (R15)(AX*4), Y0
	VMOVD        CX, X1
	VPBROADCASTD X1, Y1
	VPSRLD       $const_heightShift, Y0, Y2
	VPAND        Y4, Y2, Y2
	VPSRLVD      Y2, Y1, Y1
	VPSRLD       $const_nodeShift, Y0, Y2
	VPCMPEQD     Y2, Y1, Y1
	VPAND        Y1, Y0, Y0
	VEXTRACTI128 $1, Y0, X1
	VPMAXUD      X1, X0, X0
	VPSHUFD      $0x4e, X0, X1
	VPMAXUD      X1, X0, X0
	VPSHUFD      $0xb1, X0, X1
	VPMAXUD      X1, X0, X0
	LEAQ         PLACE(0), AX
	VMOVD        X0, (AX)
	JMP          matched
