#include "textflag.h"
#include "go_asm.h"

// DI p   SI from   BX the packet's place   R8 its address   R9 its length

// Unless frames are staggered, all headers share a few sets of the first
// cache. If the reads ran twenty packets ahead of the writes, each line would be
// evicted between the two, which doubles the loop's time. PACE prevents that, by
// filling the processor's queue of stores.
#define PACE MOVQ BX, (SP); MOVQ BX, (SP); MOVQ BX, (SP); MOVQ BX, (SP); MOVQ BX, (SP); MOVQ BX, (SP)

// PICK makes AX the index of a packet's adjacency, and ONLY does if no group has several.
#define ONLY MOVWLZX Pipeline_answers(DI)(BX*2), AX; CMPQ AX, R12; JAE done
#define PICK \
	ONLY; MOVL choice_count(R11)(AX*8), DX; MOVL parsed_hashes(SI)(BX*8), CX; IMULQ CX, DX; SHRQ $32, DX; \
	MOVL choice_first(R11)(AX*8), AX; ADDL DX, AX

#define FITS(mtu) MOVWLZX mtu(R13)(AX*8), DX; MOVL 8(R15), R9; ADDL $const_ethLen, DX; CMPL R9, DX; JA done

// HOP makes Y1 the frame's start, with one hop less.
#define HOP \
	MOVQ (R15), R8; VMOVDQU (R10)(R8*1), Y1; VPSUBUSW Y5, Y1, Y3; VPMINUW Y6, Y3, Y3; VPADDW Y4, Y1, Y1; VPADDW Y3, Y1, Y1

#define NEXT(loop) ADDQ $16, R15; INCQ BX; CMPQ BX, R14; JB loop

#define REWRITE \
	ADDQ AX, AX; FITS(Adjacency_MTU); VMOVDQU (R13)(AX*8), X2; VPEXTRW $(Adjacency_Slot/2), X2, Pipeline_slots(DI)(BX*2); \
	HOP; VPBLENDD $7, Y2, Y1, Y1; VMOVDQU Y1, (R10)(R8*1)

// TAG is REWRITE by a lowered adjacency. BP has the counters.
#define TAG \
	SHLQ $2, AX; FITS(lowered_MTU); MOVWLZX lowered_Slot(R13)(AX*8), DX; MOVW DX, Pipeline_slots(DI)(BX*2); \
	HOP; VMOVDQU lowered_header(R13)(AX*8), X2; VMOVDQU Y1, (R10)(R8*1); VMOVDQU X2, -4(R10)(R8*1); \
	IMUL3Q $traffic__size, lowered_counted(R13)(AX*8), DX; \
	INCQ (Counters_ports+traffic_txPackets)(BP)(DX*1); ADDQ R9, (Counters_ports+traffic_txBytes)(BP)(DX*1); \
	MOVL lowered_grows(R13)(AX*8), DX; SUBQ DX, (R15); ADDL DX, 8(R15)

// func sendAVX2(p *Pipeline, base unsafe.Pointer, from *parsed, i, n int, edit *hopEdit, lower, pace bool) int
TEXT ·sendAVX2(SB), NOSPLIT, $8-64
	MOVQ     p+0(FP), DI
	MOVQ     base+8(FP), R10
	MOVQ     from+16(FP), SI
	MOVQ     i+24(FP), BX
	MOVQ     n+32(FP), R14
	MOVQ     edit+40(FP), AX
	VMOVDQU  hopEdit_step(AX), Y4
	VMOVDQU  hopEdit_limit(AX), Y5
	VPCMPEQW Y6, Y6, Y6
	VPSRLW   $15, Y6, Y6 // ones
	MOVQ     Pipeline_Snapshot(DI), AX
	MOVQ     Snapshot_choices(AX), R11
	MOVQ     (Snapshot_choices+8)(AX), R12
	MOVQ     Snapshot_adjacencies(AX), R13
	MOVQ     BX, R15
	SHLQ     $4, R15
	LEAQ     parsed_descs(SI)(R15*1), R15
	CMPB     lower+48(FP), $0
	JNE      vlans
	CMPB     Snapshot_multipath(AX), $0
	JNE      groups
	CMPB     pace+49(FP), $0
	JNE      pacedSingle

single:
	ONLY; REWRITE; NEXT(single)

done:
	MOVQ BX, ret+56(FP)
	VZEROUPPER
	RET

pacedSingle:
	ONLY; REWRITE; PACE; NEXT(pacedSingle)
	JMP done

groups:
	CMPB pace+49(FP), $0
	JNE  pacedMultipath

multipath:
	PICK; REWRITE; NEXT(multipath)
	JMP done

pacedMultipath:
	PICK; REWRITE; PACE; NEXT(pacedMultipath)
	JMP done

vlans:
	MOVQ Snapshot_lowered(AX), R13
	MOVQ Pipeline_Counters(DI), BP
	CMPB Snapshot_multipath(AX), $0
	JNE  taggedMultipath

taggedSingle:
	ONLY; TAG; NEXT(taggedSingle)
	JMP done

taggedMultipath:
	PICK; TAG; NEXT(taggedMultipath)
	JMP done

// The places in a tunnel's headers.
#define IP const_ethLen
#define UDP (IP+20)
#define INNER (IP+const_tunnelLen)

#define BALANCER(field) (Pipeline_balancer+field)(DI)

// TAKE makes BX the place of a mask's first packet.
#define TAKE(mask) TZCNTQ mask, BX; ADDQ first-56(SP), BX

// COUNT counts so many packets by way of an intermediate of the area in R12.
#define COUNT(owner, n) \
	MOVWLZX owner(R12), CX; IMUL3Q $intermediate__size, CX, CX; ADDQ area_intermediates(R12), CX; \
	MOVQ intermediate_bounceStats(CX), CX; MOVQ bounceStats_packets(CX), CX; ADDQ worker-64(SP), CX; ADDQ n, (CX)

// func divideAVX2(p *Pipeline, base unsafe.Pointer, a *area, from *parsed, i, kept, n int, is4 bool) (stop, nowKept int)
//
// No processor can predict whether a flow takes a tunnel. So for up to 64 packets, the first
// loop only notes that in masks, and each kind of packet then has a loop of its own.
TEXT ·divideAVX2(SB), NOSPLIT, $96-80
	MOVQ    p+0(FP), DI
	MOVQ    from+24(FP), SI
	MOVQ    i+32(FP), BX
	MOVQ    kept+40(FP), AX
	MOVQ    AX, nowKept+72(FP)
	MOVQ    $0, sent-48(SP)
	IMUL3Q  $paddedCounter__size, Pipeline_worker(DI), AX
	MOVQ    AX, worker-64(SP)
	MOVQ    BALANCER(balancerState_turn), AX
	SUBQ    BX, AX
	MOVQ    AX, turn-16(SP) // less the packet's place
	MOVQ    Pipeline_Snapshot(DI), AX
	MOVQ    Snapshot_fabric(AX), AX
	VMOVDQU fabric_draws(AX), X0
	VMOVDQU X0, draws-32(SP)
	MOVQ    $-const_tunnelLen, AX
	VMOVQ   AX, X4
	NEGQ    AX
	VPINSRQ $1, AX, X4, X4 // what a tunnel adds to a descriptor

chunk:
	MOVQ    BX, AX
	ANDQ    $-64, AX
	MOVQ    AX, first-56(SP)
	ADDQ    $64, AX
	CMPQ    AX, n+48(FP)
	CMOVQGT n+48(FP), AX
	MOVQ    AX, end-8(SP)
	MOVQ    a+16(FP), R12
	MOVWLZX area_firstDirect(R12), R8
	MOVWLZX area_lastDirect(R12), R9
	MOVQ    area_stride(R12), R11
	XORL    R13, R13 // the packets of lastDirect
	XORL    R14, R14 // all packets
	XORL    R15, R15 // those of firstDirect
	MOVL    $1, AX
	SHLXQ   BX, AX, AX // the packet's bit

packet:
	MOVWLZX Pipeline_answers(DI)(BX*2), R10
	CMPQ    R10, groups-24(SP)
	JAE     sorted
	IMUL3Q  $draw__size, R10, R10
	ADDQ    draws-32(SP), R10
	CMPQ    R12, draw_area(R10)
	JNE     sorted
	LEAQ    (BX)(BX*1), CX
	MOVL    (parsed_descs+8)(SI)(CX*8), CX
	CMPL    CX, draw_maxFrame(R10)
	JA      sorted
	MOVQ    parsed_hashes(SI)(BX*8), DX
	SHRQ    $const_bucketShift, DX
	TESTQ   R11, R11
	JNE     inTurn

bucket:
	MOVL    draw_shift(R10), CX
	SHRXL   CX, DX, DX
	MOVQ    draw_buckets(R10), CX
	MOVWLZX (CX)(DX*2), DX
	MOVW    DX, BALANCER(balancerState_owners)(BX*2)
	LEAQ    (R15)(AX*1), CX
	CMPL    DX, R8
	CMOVQEQ CX, R15
	LEAQ    (R13)(AX*1), CX
	CMPL    DX, R9
	CMOVQEQ CX, R13
	ADDQ    AX, R14
	ADDQ    AX, AX
	INCQ    BX
	CMPQ    BX, end-8(SP)
	JB      packet

sorted:
	MOVQ  BX, stop+64(FP)
	MOVQ  R13, last-72(SP)
	ORQ   R13, R15
	MOVQ  R15, direct-40(SP)
	MOVQ  area_ways(R12), AX
	MOVQ  AX, ways-80(SP)
	MOVQ  area_legs(R12), AX
	MOVQ  AX, legs-88(SP)
	MOVQ  sent-48(SP), R12
	XORQ  R15, R14
	JEQ   tunnelled
	MOVQ  base+8(FP), R15

	// R12 counts the tunnelled packets   R13 the hash   AX the leg   R11 its statistics
tunnel:
	TAKE(R14)
	MOVWLZX BALANCER(balancerState_owners)(BX*2), DX
	MOVQ    parsed_hashes(SI)(BX*8), R13
	MOVQ    ways-80(SP), CX
	MOVL    (CX)(DX*4), DX
	MOVL    DX, AX
	ANDL    $((1<<const_legBits)-1), AX
	MOVL    R13, CX
	IMULQ   CX, AX
	SHRQ    $32, AX
	SHRL    $const_legBits, DX
	ADDL    DX, AX
	IMUL3Q  $leg__size, AX, AX
	ADDQ    legs-88(SP), AX
	MOVQ    leg_bounceStats(AX), R11
	LEAQ    (BX)(BX*1), CX
	MOVQ    parsed_descs(SI)(CX*8), R8
	MOVL    (parsed_descs+8)(SI)(CX*8), R9
	CMPL    R9, leg_maxFrame(AX)
	JA      unfit
	CMPL    bounceStats_pathMTU(R11), $0
	JNE     unfit
	VPADDQ  parsed_descs(SI)(CX*8), X4, X0
	LEAQ    (R12)(R12*1), CX
	VMOVDQU X0, BALANCER(balancerState_descs)(CX*8)
	MOVWLZX Adjacency_Slot(AX), CX
	MOVW    CX, Pipeline_slots(DI)(R12*2)
	MOVQ    bounceStats_packets(R11), CX
	ADDQ    worker-64(SP), CX
	INCQ    (CX)

	// The leg's headers go before the packet. DX becomes the class and CX the TTL.
	LEAQ    -const_tunnelLen(R15)(R8*1), R8
	VMOVDQU leg_headers(AX), Y1
	VMOVDQU (leg_headers+INNER-16)(AX), X2
	CMPB    is4+56(FP), $0
	JEQ     inner6
	MOVBLZX (INNER+1)(R8), DX
	MOVBLZX (INNER+8)(R8), CX
	VMOVDQU X2, (INNER-16)(R8)

outer:
	VMOVDQU Y1, (R8)
	ADDL    $(const_tunnelLen-IP), R9
	LEAL    -20(R9), R10
	ROLW    $8, R9
	SHLL    $8, DX
	DECL    CX
	LEAL    (R9)(DX*1), R11
	ADDL    CX, R11
	ADDL    leg_sum(AX), R11
	RORXL   $16, R11, AX
	ADDL    AX, R11 // the folded sum is now in the top half
	NOTL    R11
	ANDL    $0xffff0000, R11
	LEAL    (17<<8)(R11)(CX*1), R11
	MOVL    R11, (IP+8)(R8)
	SHLL    $16, R9
	LEAL    0x45(R9)(DX*1), R9
	MOVL    R9, IP(R8)
	SHRQ    $32, R13
	ORL     $0xc000, R13
	ROLW    $8, R13
	MOVW    R13, UDP(R8)
	ROLW    $8, R10
	MOVW    R10, (UDP+4)(R8)
	INCQ    R12
	BLSRQ   R14, R14
	JNE     tunnel

tunnelled:
	MOVQ  R12, sent-48(SP)
	MOVQ  nowKept+72(FP), AX
	MOVQ  direct-40(SP), R15
	TESTQ R15, R15
	JEQ   next
	MOVQ    a+16(FP), R12
	POPCNTQ R15, R8
	ANDQ    R15, last-72(SP)
	POPCNTQ last-72(SP), R9
	SUBQ    R9, R8
	COUNT(area_firstDirect, R8)
	COUNT(area_lastDirect, R9)

keep:
	TAKE(R15)
	MOVWLZX Pipeline_answers(DI)(BX*2), DX
	MOVQ    parsed_hashes(SI)(BX*8), R13
	ADDQ    BX, BX
	VMOVDQU parsed_descs(SI)(BX*8), X0
	MOVW    DX, Pipeline_answers(DI)(AX*2)
	MOVQ    R13, parsed_hashes(SI)(AX*8)
	LEAQ    (AX)(AX*1), CX
	VMOVDQU X0, parsed_descs(SI)(CX*8)
	INCQ    AX
	BLSRQ   R15, R15
	JNE     keep
	MOVQ    AX, nowKept+72(FP)

next:
	MOVQ stop+64(FP), BX
	CMPQ BX, end-8(SP)
	JB   done
	CMPQ BX, n+48(FP)
	JB   chunk

done:
	VZEROUPPER
	RET

inTurn:
	MOVQ  turn-16(SP), DX
	ADDQ  BX, DX
	IMULQ R11, DX
	ANDL  $(const_Buckets-1), DX
	JMP   bucket

unfit: // this packet and those after it are the caller's
	MOVQ  BX, stop+64(FP)
	ANDL  $63, BX
	BZHIQ BX, direct-40(SP), AX
	MOVQ  AX, direct-40(SP)
	JMP   tunnelled

inner6:
	MOVWLZX INNER(R8), DX
	ROLW    $4, DX
	MOVBLZX DX, DX
	MOVBLZX (INNER+7)(R8), CX
	VMOVDQU X2, (INNER-16)(R8)
	MOVW    $0xdd86, (INNER-2)(R8)
	JMP     outer
