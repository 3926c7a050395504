// The loops of plain4.go. Each also asks for the memory that a later step will read, a line
// for each packet, so that the wait for it passes while other packets are worked on.

#include "go_asm.h"
#include "textflag.h"

// DI job   BX the packet's index   R8 its slice   R9 the batch's notes   SI its bytes

#define BEGIN \
	MOVQ j+0(FP), DI; MOVQ i+8(FP), BX; MOVQ job_notes(DI), R9; \
	LEAQ (BX)(BX*2), R8; SHLQ $3, R8; ADDQ job_packets(DI), R8

#define NEXT(loop) ADDQ $24, R8; INCQ BX; CMPQ BX, (job_packets+8)(DI); JB loop; JMP done

// CLASSIFY takes the places of the client's address and port, and those of the endpoint's.
// R10 shortcuts   R11 heads   R12 the rest of an item   R13 to R15 factors and seeds
#define CLASSIFY(client, clientPort, endpoint, endpointPort) \
	MOVQ (R8), SI; CMPQ 8(R8), $28; JB done; CMPB (SI), $0x45; JNE done; \
	MOVWLZX 6(SI), AX; TESTL $0xff3f, AX; JNE done; \
	MOVWLZX 2(SI), AX; ROLW $8, AX; CMPQ AX, 8(R8); JA done; \
	MOVBLZX 9(SI), CX; LEAQ ·leastLength(SB), DX; CMPL AX, (DX)(CX*4); JB done; \
	MOVL endpoint(SI), AX; SHLQ $32, AX; MOVWLZX endpointPort(SI), DX; SHLL $16, DX; ORQ DX, AX; \
	MOVQ AX, DX; IMULQ R13, DX; SHRQ $const_shortcutShift, DX; ANDL $1, CX; XORL CX, DX; \
	XORQ (R10)(DX*8), AX; LEAQ -1(AX), DX; CMPQ DX, $0xffff; JAE done; \
	MOVWLZX clientPort(SI), CX; SHLL $16, AX; ORL CX, AX; ORQ R12, AX; MOVQ AX, batch_items(R9)(BX*8); \
	IMULQ R14, CX; XORQ job_seed(DI), CX; MOVL client(SI), DX; SHLQ $32, DX; XORQ R15, DX; \
	MULXQ CX, AX, DX; SHRQ $32, AX; XORL DX, AX; ANDL job_bucketMask(DI), AX; \
	MOVL AX, batch_places(R9)(BX*4); PREFETCHT0 (R11)(AX*4)

// func classify4BMI(j *job, i int) int
TEXT ·classify4BMI(SB), NOSPLIT, $0-24
	BEGIN
	MOVQ    job_shortcuts(DI), R10
	MOVQ    job_heads(DI), R11
	MOVQ    $const_shortcutFactor, R13
	MOVQ    (job_seed+8)(DI), R14
	MOVL    $0xffff0000, R15 // what packet.Addr4 adds to an address
	XORQ    R14, R15
	MOVQ    $(const_plain4<<(8*item_kind)), R12
	CMPB    batch_direction(R9), $0
	JNE     backend

request:
	CLASSIFY(12, 20, 16, 22); NEXT(request)

backend:
	BTSQ $(8*item_direction), R12

reply:
	CLASSIFY(16, 22, 12, 20); NEXT(reply)

done:
	MOVQ BX, ret+16(FP)
	RET

// ADJUST is adjust, for the checksum in AX and the change in R14.
#define ADJUST XORL $0xffff, AX; ADDL R14, AX; RORXL $16, AX, DX; ADDL DX, AX; NOTL AX; SHRL $16, AX

// FIND goes along the bucket until the entry R12 has the packet's tag and client.
#define FIND(direction, client, again) \
	CMPL CX, (const_entryTags+4*direction)(R12); JNE again; \
	MOVL client(SI), AX; CMPL AX, (const_entryLo+4)(R12); JNE again

#define FOLLOW(find) MOVL const_entryNext(R12), R12; SHLQ $6, R12; JEQ done; ADDQ R10, R12; JMP find

// STEADY loads the packet's target into R13 and its flow's state into R15, and leaves unless steady holds.
// A flow from a client may also be in the other state.
#define STEADY(direction, other, tcp, ok) \
	MOVWLZX (const_entryTags+4*(1-direction)+2)(R12), R13; MOVQ (R11)(R13*8), R13; \
	MOVL const_entryState(R12), R15; CMPL R15, $const_openStream; JEQ tcp; \
	TESTL $const_targetDown, R13; JNE done; CMPL R15, $const_openDatagrams; JEQ ok; CMPL R15, $other; JEQ ok; JMP done; \
tcp: \
	CMPQ 8(R8), $40; JB done; TESTB $const_unsteadyFlags, 33(SI); JNE done; \
ok:

// REPLACE writes the target over an address and a port, and mends the header's checksum.
// R14 becomes the change to the transport's.
#define REPLACE(direction, address, port) \
	INCQ (const_entryPackets+8*direction)(R12); \
	MOVL address(SI), R14; NOTL R14; RORXQ $32, R13, AX; MOVL AX, AX; MOVL AX, address(SI); ADDQ AX, R14; \
	MOVWLZX R14, AX; SHRQ $16, R14; ADDL AX, R14; \
	MOVWLZX 10(SI), AX; ADJUST; MOVW AX, 10(SI); \
	MOVWLZX port(SI), AX; XORL $0xffff, AX; ADDL AX, R14; SHRL $16, R13; MOVW R13, port(SI); ADDL R13, R14

// func rewrite4BMI(j *job, i int) int
//
// R10 entries   R11 targets   CX the packet's item
TEXT ·rewrite4BMI(SB), NOSPLIT, $0-24
	BEGIN
	MOVQ job_entries(DI), R10
	MOVQ job_targets(DI), R11

packet:
	MOVL       (batch_places+4*const_lookAhead)(R9)(BX*4), AX
	SHLQ       $6, AX
	PREFETCHT0 (R10)(AX*1)
	CMPB       (batch_items+item_kind)(R9)(BX*8), $const_plain4
	JNE        done
	MOVQ       (R8), SI
	MOVL       batch_items(R9)(BX*8), CX
	MOVL       batch_places(R9)(BX*4), R12
	SHLQ       $6, R12
	ADDQ       R10, R12
	CMPB       (batch_items+item_direction)(R9)(BX*8), $0
	JNE        reply

request:
	FIND(0, 12, nextRequest); STEADY(0, const_unanswered, requestOfStream, steadyRequest); REPLACE(0, 16, 22)

transport:
	CMPL    R15, $const_openStream
	JEQ     stream
	MOVWLZX 26(SI), AX
	TESTL   AX, AX
	JEQ     translated // UDP may have no checksum
	ADJUST
	JEQ     allOnes

datagram:
	MOVW AX, 26(SI)

translated:
	NEXT(packet)

stream:
	MOVWLZX 36(SI), AX
	ADJUST
	MOVW    AX, 36(SI)
	NEXT(packet)

allOnes:
	MOVL $0xffff, AX
	JMP  datagram

reply:
	FIND(1, 16, nextReply); STEADY(1, const_openDatagrams, replyOfStream, steadyReply); REPLACE(1, 12, 20)
	JMP transport

nextRequest:
	FOLLOW(request)

nextReply:
	FOLLOW(reply)

done:
	MOVQ BX, ret+16(FP)
	RET
