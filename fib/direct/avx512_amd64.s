#include "textflag.h"
#include "loads_amd64.h"

// The kernels of avx2_amd64.s with sixteen lanes, in the same registers. They
// need only AVX-512 F and BW.

#define SPLAT(value, z) MOVL $value, DX; VPBROADCASTD DX, z

#define CONSTANTS \
	SPLAT(0xffff, Z15); SPLAT(0xff, Z14); SPLAT(15, Z13); SPLAT(0x0f0f, Z12); SPLAT(0x0101, Z10); \
	MOVQ $0x0302020102010100, DX; VMOVQ DX, X11; \
	MOVQ $0x0403030203020201, DX; VPINSRQ $1, DX, X11, X11; VSHUFI32X4 $0, Z11, Z11, Z11

#define NEXT(loop) ADDQ $64, BX; CMPQ BX, CX; JB loop

#define HEADER \
	VPCMPGTD Z15, Z0, K1; VPSRLD $4, Z1, Z4; VPANDD Z13, Z4, Z4; VPADDD Z0, Z4, Z4; \
	VPXORD Z2, Z2, Z2; VPGATHERDD (AX)(Z4*4), K1, Z2

#define RUN \
	VPANDND Z13, Z1, Z3; VPANDD Z15, Z2, Z4; VPSRLVD Z3, Z4, Z4; \
	VPSRLD $4, Z4, Z5; VPANDD Z12, Z4, Z4; VPANDD Z12, Z5, Z5; \
	VPSHUFB Z4, Z11, Z4; VPSHUFB Z5, Z11, Z5; VPADDB Z5, Z4, Z4; VPMADDUBSW Z10, Z4, Z4; \
	VPSRLD $16, Z2, Z5; VPADDD Z0, Z5, Z5; VPADDD Z5, Z4, Z4; \
	VPCMPGTD Z15, Z0, K1; VPGATHERDD (AX)(Z4*4), K1, Z0

#define STORE VPMOVDW Z0, (DI); ADDQ $32, DI

#define SIXTEEN(INDEX, x, y, z) EIGHT(INDEX, 0, x, y); EIGHT(INDEX, 32, X5, Y5); VINSERTI64X4 $1, Y5, z, z

// func lookup4AVX512(words *uint32, addrs *fib.Addr4, groups *fib.Group, n int)
TEXT ·lookup4AVX512(SB), NOSPLIT, $576-32
	MOVQ words+0(FP), AX
	MOVQ addrs+8(FP), SI
	MOVQ groups+16(FP), DI
	MOVQ n+24(FP), CX
	SHLQ $2, CX
	LEAQ 63(SP), R8
	ANDQ $-64, R8
	LEAQ 256(R8), R9
	CONSTANTS
	SPLAT(3, Z9); SPLAT(5, Z8); SPLAT(31, Z7); SPLAT(32, Z6)
	XORL BX, BX

root:
	SIXTEEN(ROOT, X0, Y0, Z0)
	VMOVDQU32  (SI)(BX*1), Z1
	VMOVDQU32  Z0, (R8)(BX*1)
	VPSRLD     $8, Z1, Z1
	VPANDD     Z14, Z1, Z1
	VPANDD     Z9, Z0, Z2
	VPSRLVD    Z2, Z1, Z1
	VPSUBD     Z2, Z0, Z4
	VPCMPGTD   Z15, Z0, K1
	VPADDD.Z   Z1, Z4, K1, Z4
	VMOVDQU32  Z4, (R9)(BX*1)
	NEXT(root)
	XORL BX, BX

flat:
	SIXTEEN(FLAT, X4, Y4, Z4)
	VMOVDQU32  (R8)(BX*1), Z0
	VMOVDQU32  (SI)(BX*1), Z1
	VPCMPGTD   Z15, Z0, K1
	VPANDD.Z   Z9, Z0, K1, Z2
	VMOVDQA32  Z4, K1, Z0
	VPSRLD     $8, Z1, Z5
	VPSUBD     Z2, Z8, Z4
	VPANDND    Z14, Z5, Z5
	VPSLLVD    Z4, Z5, Z5
	VPANDD     Z7, Z5, Z5
	VPSRLVD    Z2, Z6, Z2
	VPSUBD     Z2, Z6, Z2
	VPSLLVD    Z5, Z0, Z0
	VPSRLVD    Z2, Z0, Z0
	VPCMPGTD   Z15, Z0, K1
	KORTESTW   K1, K1
	JNE        packed

store:
	STORE
	NEXT(flat)
	VZEROUPPER
	RET

packed:
	HEADER
	RUN
	JMP store

// QUAD loads the four addresses at, at+4, at+8 and at+12 into the lanes of z.
#define QUAD(at, x, z) \
	VMOVDQU (16*at)(SI), x; VINSERTI32X4 $1, (16*at+64)(SI), z, z; \
	VINSERTI32X4 $2, (16*at+128)(SI), z, z; VINSERTI32X4 $3, (16*at+192)(SI), z, z

// func lookup6AVX512(words *uint32, addrs *fib.Addr6, groups *fib.Group, n int) uint64
TEXT ·lookup6AVX512(SB), 0, $1024-40
	MOVQ words+0(FP), AX
	MOVQ addrs+8(FP), SI
	MOVQ groups+16(FP), DI
	MOVQ n+24(FP), CX
	SHLQ $2, CX
	LEAQ 0(SP), R8
	LEAQ 256(SP), R9
	LEAQ 512(SP), R10
	LEAQ 768(SP), R11
	CONSTANTS
	XORL BX, BX

root:
	QUAD(0, X0, Z0)
	QUAD(1, X1, Z1)
	QUAD(2, X2, Z2)
	QUAD(3, X3, Z3)
	ADDQ        $256, SI
	VPUNPCKLDQ  Z1, Z0, Z0
	VPUNPCKLDQ  Z3, Z2, Z2
	VPUNPCKHQDQ Z2, Z0, Z1
	VPUNPCKLQDQ Z2, Z0, Z2
	VMOVDQU32   Z1, (R10)(BX*1)
	VMOVDQU32   Z2, (R11)(BX*1)
	VPSRLD      $16, Z1, Z2
	KXNORW      K0, K0, K1
	VPXORD      Z0, Z0, Z0
	VPGATHERDD  (AX)(Z2*4), K1, Z0
	VPSRLD      $8, Z1, Z1
	VPANDD      Z14, Z1, Z1
	VPADDD      Z0, Z1, Z1
	VPCMPGTD    Z15, Z0, K1
	VPGATHERDD  (AX)(Z1*4), K1, Z0
	VMOVDQU32   Z0, (R8)(BX*1)
	NEXT(root)
	XORL R12, R12

level:
	VPBROADCASTD R12, Z9
	VPXORD       Z8, Z8, Z8
	XORL         BX, BX

headers:
	VMOVDQU32 (R8)(BX*1), Z0
	VMOVDQU32 (R10)(BX*1), Z1
	VPSRLVD   Z9, Z1, Z1
	HEADER
	VMOVDQU32 Z2, (R9)(BX*1)
	NEXT(headers)
	XORL BX, BX

runs:
	VMOVDQU32 (R8)(BX*1), Z0
	VMOVDQU32 (R9)(BX*1), Z2
	VMOVDQU32 (R10)(BX*1), Z1
	VPSRLVD   Z9, Z1, Z1
	RUN
	VMOVDQU32 Z0, (R8)(BX*1)
	VPORD     Z0, Z8, Z8
	NEXT(runs)
	VPCMPGTD Z15, Z8, K1
	KORTESTW K1, K1
	JEQ      done
	SUBL     $8, R12
	JGE      level
	MOVL     $24, R12
	CMPQ     R10, R11
	MOVQ     R11, R10
	JNE      level

done:
	XORL BX, BX
	XORL R13, R13

store:
	VMOVDQU32 (R8)(BX*1), Z0
	VPCMPGTD  Z15, Z0, K1
	KMOVW     K1, DX
	ORQ       DX, R13
	RORQ      $16, R13
	STORE
	NEXT(store)
	SHRQ $2, CX
	ROLQ CX, R13
	MOVQ R13, ret+32(FP)
	VZEROUPPER
	RET
