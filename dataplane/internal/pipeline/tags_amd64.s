#include "textflag.h"
#include "go_asm.h"

// SI the next descriptor   DI the end of the batch   R10 base   R11 the table   R12 the ports' counters

// func skipVLANsBMI(base unsafe.Pointer, table *vlans, ports *traffic, batch []Desc) int
TEXT ·skipVLANsBMI(SB), NOSPLIT, $0-56
	MOVQ    base+0(FP), R10
	MOVQ    table+8(FP), R11
	MOVQ    ports+16(FP), R12
	MOVQ    batch_base+24(FP), SI
	MOVQ    batch_len+32(FP), DI
	SHLQ    $4, DI
	JEQ     done
	ADDQ    SI, DI

next:
	MOVQ    (SI), R8
	MOVL    8(SI), R9
	SUBL    $const_tagLen, R9
	CMPL    R9, $const_ethLen
	JLT     done
	CMPW    12(R10)(R8*1), $const_wireVLAN
	JNE     done
	MOVWLZX 16(R10)(R8*1), AX
	CMPL    AX, $const_wireVLAN
	JEQ     done
	CMPL    AX, $const_wireQinQ
	JEQ     done
	MOVWLZX 14(R10)(R8*1), AX
	ROLW    $8, AX
	ANDL    $0xfff, AX
	MOVQ    (R11)(AX*8), DX
	TESTQ   DX, DX
	JPL     done // knownVLAN is the sign
	RORXQ   $48, DX, CX
	XORQ    (R10)(R8*1), DX
	SHLQ    $16, DX
	JNE     done
	ANDL    $(const_MaxPorts-1), CX
	IMUL3L  $traffic__size, CX, CX
	INCQ    traffic_rxPackets(R12)(CX*1)
	ADDQ    R9, traffic_rxBytes(R12)(CX*1)
	ADDQ    $const_tagLen, (SI)
	MOVL    R9, 8(SI)
	ADDQ    $16, SI
	CMPQ    SI, DI
	JB      next

done:
	SUBQ batch_base+24(FP), SI
	SHRQ $4, SI
	MOVQ SI, ret+48(FP)
	RET
