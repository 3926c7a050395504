// parse and the flow hash, for a vector of packets at a time. The file that
// includes this one gives the registers V0 to V15 their width.
//
// Each 16 bytes of a register are read from one frame, and four such rows are
// transposed, so that a register holds the same word of every header. A test that
// fails sets the sign bit of BAD.
//
// R8 job   AX base   SI batch   DI to   R9 dst   R10 operands   BX packet   CX 16*packet

#define BAD V15
#define SIZE V14 // of the frame, and then of the packet in it
#define K(name) name(R10)

#define BEGIN \
	MOVQ checkJob_base(R8), AX; MOVQ checkJob_batch(R8), SI; MOVQ checkJob_to(R8), DI; \
	MOVQ checkJob_dst(R8), R9; MOVQ checkJob_operands(R8), R10; MOVQ checkJob_ordinary(R8), R11; \
	MOVQ checkJob_salt(R8), DX; MOVQ DX, 0(SP); ROLQ $29, DX; MOVQ DX, 8(SP); \
	XORL BX, BX; XORL CX, CX

#define NEXT(loop) \
	ADDQ $LANES, BX; ADDQ $(16*LANES), CX; CMPQ BX, (checkJob_batch+8)(R8); JB loop; VZEROUPPER

// ROWS reads 16 bytes at an offset of every frame into V0 to V3.
#define ROWS(at) ROW(at, 0, X0, V0); ROW(at, 1, X1, V1); ROW(at, 2, X2, V2); ROW(at, 3, X3, V3)

// LOW and HIGH transpose the rows' first two words, and their last two.
#define LOW(a, b) VPUNPCKLDQ V1, V0, V12; VPUNPCKLDQ V3, V2, b; VPUNPCKLQDQ b, V12, a; VPUNPCKHQDQ b, V12, b
#define HIGH(a, b) VPUNPCKHDQ V1, V0, V12; VPUNPCKHDQ V3, V2, b; VPUNPCKLQDQ b, V12, a; VPUNPCKHQDQ b, V12, b

#define DESC(row) (4*LANES*row)(SI)(CX*1)
#define SIZES \
	MOV DESC(0), V0; MOV DESC(2), V1; VSHUFPS $0xaa, DESC(1), V0, V0; VSHUFPS $0xaa, DESC(3), V1, V1; \
	VSHUFPS $0x88, V1, V0, SIZE

// TRIM stores the descriptors with SIZE for their length, and no options.
#define TRIM_ROW(row, sizes, pick) \
	MOV DESC(row), V2; VSHUFPS $pick, sizes, V2, V2; MOV V2, (parsed_descs+4*LANES*row)(DI)(CX*1)
#define TRIM \
	VPUNPCKLDQ K(constants_zero), SIZE, V0; VPUNPCKHDQ K(constants_zero), SIZE, V1; \
	TRIM_ROW(0, V0, 0x44); TRIM_ROW(1, V0, 0xe4); TRIM_ROW(2, V1, 0x44); TRIM_ROW(3, V1, 0xe4)

// The tests, for values below 1<<31. They use V0.
#define IF_BELOW(x, bound, to) VPSUBD bound, x, V0; OR V0, to, to
#define IF_ABOVE(x, bound, to) MOV bound, V0; VPSUBD x, V0, V0; OR V0, to, to
#define IF_EQUAL(x, value, to) XOR value, x, V0; IF_BELOW(V0, K(constants_one), to)
#define UNLESS_EQUAL(x, value, to) XOR value, x, V1; IF_ABOVE(V1, K(constants_zero), to)

// HAS_PORTS makes V1 all ones where a protocol has ports and the packet room for them.
#define HAS_PORTS(protocol, least) \
	XOR V1, V1, V1; IF_EQUAL(protocol, K(constants_tcp), V1); IF_EQUAL(protocol, K(constants_udp), V1); \
	IF_EQUAL(protocol, K(constants_sctp), V1); VPSUBD least, SIZE, V0; ANDN V1, V0, V1; VPSRAD $31, V1, V1

// FOLD multiplies long words a and b, whose top half is bh, and xors the halves
// of the product into a. It uses V0 to V3.
#define FOLD(a, b, bh) \
	VPSRLQ $32, a, V0; VPMULUDQ b, a, V1; VPMULUDQ bh, a, a; VPMULUDQ b, V0, V2; VPMULUDQ bh, V0, V0; \
	VPSRLQ $32, V1, V3; VPADDQ V3, V2, V2; AND K(constants_wordMask), V2, V3; VPADDQ V3, a, a; \
	VPSRLQ $32, V2, V2; VPADDQ V2, V0, V0; VPSRLQ $32, a, V2; VPADDQ V2, V0, V0; \
	VPSLLQ $32, a, a; AND K(constants_wordMask), V1, V1; XOR V1, V0, V0; XOR V0, a, a

// KEYS puts in V12 and V13 what packet.Mix xors its two words with.
#define KEYS \
	VPBROADCASTQ 0(SP), V12; VPBROADCASTQ 8(SP), V13; \
	XOR K(constants_mixFirst), V12, V12; XOR K(constants_mixSecond), V13, V13

// MIX is packet.Mix, into a.
#define MIX(a, b) \
	XOR V12, a, a; XOR V13, b, b; VPSRLQ $32, b, V15; FOLD(a, b, V15); \
	FOLD(a, K(constants_mixFinal), K(constants_mixFinalHigh))

#define STORE_HASHES(a, half) ORDER_LONGS(a); MOV a, (parsed_hashes+4*LANES*half)(DI)(BX*8)

#define MARTIAN4(addr) \
	AND K(constants_byteMask), addr, V2; IF_BELOW(V2, K(constants_one), BAD); \
	IF_EQUAL(V2, K(constants_loopback), BAD); IF_ABOVE(V2, K(constants_lastUnicast4), BAD); \
	AND K(constants_halfMask), addr, V2; IF_EQUAL(V2, K(constants_linkLocal), BAD)

#define SUM(word) VPADDD word, V2, V2; VPSRLD $16, word, V0; VPADDD V0, V3, V3

// V4 EtherType   V5 version and length   V6 fragment   V7 TTL, protocol and checksum
// V8 source   V9 destination   V10 ports
#define READ4 \
	ROWS(10); LOW(V4, V5); HIGH(V6, V7); ROWS(26); LOW(V8, V9); HIGH(V10, V11); SIZES

#define CHECK4 \
	VPSHUFB K(constants_length4), V5, V2; VPSUBD K(constants_headerLen4), V2, BAD; \
	VPADDD K(constants_ethLen), V2, V2; IF_BELOW(SIZE, V2, BAD); MOV V2, SIZE; \
	VPSRLD $16, V4, V4; AND K(constants_byteMask), V5, V2; VPSLLD $16, V2, V2; OR V2, V4, V4; \
	UNLESS_EQUAL(V4, K(constants_plain4), BAD); \
	AND K(constants_byteMask), V7, V2; IF_BELOW(V2, K(constants_two), BAD); \
	MOV V5, V2; VPSRLD $16, V5, V3; SUM(V6); SUM(V7); SUM(V8); SUM(V9); \
	VPSLLD $16, V3, V0; VPSUBD V0, V2, V2; VPADDD V3, V2, V2; \
	VPSRLD $16, V2, V3; AND K(constants_halfMask), V2, V2; VPADDD V3, V2, V2; \
	UNLESS_EQUAL(V2, K(constants_halfMask), BAD); \
	MARTIAN4(V8); MARTIAN4(V9); \
	VPSRLD $8, V7, V7; AND K(constants_byteMask), V7, V7; \
	VPSHUFB K(constants_swap32), V9, V11

// GUARD4 fails ICMP, the tunnel's port and the router's address. V7 is now the
// protocol, and V11 the destination as a number.
#define GUARD4 \
	IF_EQUAL(V7, K(constants_one), BAD); VPSRLD $16, V10, V2; IF_EQUAL(V2, K(constants_tunnelPort), BAD); \
	VPBROADCASTD checkJob_self(R8), V2; VPSUBD V11, V2, V3; VPSUBD V2, V11, V2; OR V3, V2, V2; \
	ANDN K(constants_ones), V2, V2; OR V2, BAD, BAD

#define STORE4 ORDER_WORDS(V11); MOV V11, (R9)(BX*4); TRIM; STORE_ORDINARY

#define HASH4 \
	HAS_PORTS(V7, K(constants_withPorts4)); AND V1, V10, V10; \
	VPSRLD $16, V6, V6; AND K(constants_fragment), V6, V6; VPSUBD K(constants_one), V6, V6; \
	VPSRAD $31, V6, V6; AND V6, V10, V10; \
	VPSLLD $8, V10, V6; OR V7, V6, V6; VPSRLD $24, V10, V10; KEYS; \
	VPUNPCKLDQ V9, V8, V4; VPUNPCKLDQ V10, V6, V5; MIX(V4, V5); STORE_HASHES(V4, 0); \
	VPUNPCKHDQ V9, V8, V4; VPUNPCKHDQ V10, V6, V5; MIX(V4, V5); STORE_HASHES(V4, 1)

#define MARTIAN6(word) \
	AND K(constants_byteMask), word, V2; IF_BELOW(V2, K(constants_one), BAD); IF_ABOVE(V2, K(constants_lastUnicast6), BAD)

#define STORE_DST6(row, v) VPSHUFB K(constants_swap64), v, v; MOV v, (4*LANES*row)(R9)(CX*1)

// V4 EtherType   V5 version and label   V6 length, next header and hop limit
// V7 the source's first word   V8 the destination's
#define READ6 \
	ROWS(10); LOW(V4, V5); HIGH(V6, V7); ROWS(38); LOW(V8, V9); \
	STORE_DST6(0, V0); STORE_DST6(1, V1); STORE_DST6(2, V2); STORE_DST6(3, V3); SIZES

#define CHECK6 \
	VPSHUFB K(constants_length6), V6, V2; VPADDD K(constants_frameLen6), V2, V2; \
	VPSUBD V2, SIZE, BAD; MOV V2, SIZE; \
	VPSRLD $16, V4, V4; AND K(constants_versionMask), V5, V2; VPSLLD $16, V2, V2; OR V2, V4, V4; \
	UNLESS_EQUAL(V4, K(constants_plain6), BAD); \
	VPSRLD $24, V6, V2; IF_BELOW(V2, K(constants_two), BAD); \
	MARTIAN6(V7); MARTIAN6(V8); \
	VPSRLD $16, V6, V6; AND K(constants_byteMask), V6, V6; IF_BELOW(V6, K(constants_one), BAD); \
	IF_EQUAL(V6, K(constants_routing), BAD); IF_EQUAL(V6, K(constants_authentication), BAD); \
	IF_EQUAL(V6, K(constants_options), BAD); \
	TRIM; STORE_ORDINARY

// ADDRESS mixes, into a, the halves of the address at an offset of half the frames.
#define ADDRESS(at, half, a) \
	ROW(at, (2*half), X0, V0); ROW(at, (2*half+1), X1, V1); VPUNPCKLQDQ V1, V0, a; VPUNPCKHQDQ V1, V0, V9; MIX(a, V9)
#define INVERT_KEYS XOR K(constants_ones), V12, V12; XOR K(constants_ones), V13, V13
#define HASH6_HALF(half, UNPACK) \
	ADDRESS(22, half, V7); INVERT_KEYS; ADDRESS(38, half, V8); INVERT_KEYS; \
	XOR V8, V7, V7; UNPACK V10, V6, V8; MIX(V7, V8); STORE_HASHES(V7, half)

// V6 is now the next header. It and V10 become the halves of the flow's last word.
#define HASH6 \
	ROWS(54); LOW(V10, V11); HAS_PORTS(V6, K(constants_withPorts6)); AND V1, V10, V10; AND V1, V6, V6; \
	VPSHUFB K(constants_flowLabel), V5, V5; AND K(constants_labelMask), V5, V5; ANDN V5, V1, V5; \
	OR V5, V6, V6; VPSLLD $8, V10, V5; OR V5, V6, V6; VPSRLD $24, V10, V10; KEYS; \
	HASH6_HALF(0, VPUNPCKLDQ); HASH6_HALF(1, VPUNPCKHDQ)

#define KERNEL4 \
	BEGIN; \
loop: \
	READ4; CHECK4; CMPL checkJob_self(R8), $0; JEQ store; GUARD4; \
store: \
	STORE4; CMPB checkJob_hashing(R8), $0; JEQ next; HASH4; \
next: \
	NEXT(loop)

// A filter's key, as in packet/key.go. R9 is the filter.Batch, and V11 the word with TCP's flags.
#define STORE_LONGS(UNPACK, high, low, array, half) UNPACK high, low, V3; ORDER_LONGS(V3); MOV V3, (array+4*LANES*half)(R9)(BX*8)
#define STORE_BOTH(high, low, array) STORE_LONGS(VPUNPCKLDQ, high, low, array, 0); STORE_LONGS(VPUNPCKHDQ, high, low, array, 1)

#define HAS_KEY4 \
	VPSHUFB K(constants_length4), V5, V13; VPADDD K(constants_ethLen), V13, V2; VPSUBD V2, SIZE, BAD; \
	VPSRLD $16, V4, V4; AND K(constants_byteMask), V5, V2; VPSLLD $16, V2, V2; OR V2, V4, V4; \
	UNLESS_EQUAL(V4, K(constants_plain4), BAD); \
	VPSRLD $16, V6, V6; AND K(constants_fragment), V6, V2; IF_ABOVE(V2, K(constants_zero), BAD); \
	VPSRLD $8, V7, V7; AND K(constants_byteMask), V7, V7; \
	XOR V4, V4, V4; IF_EQUAL(V7, K(constants_tcp), V4); VPSRAD $31, V4, V4; \
	MOV V4, V1; IF_EQUAL(V7, K(constants_udp), V1); ANDN K(constants_ones), V1, V1; OR V1, BAD, BAD; \
	AND K(constants_tcpMore), V4, V2; VPADDD K(constants_leastUDP), V2, V2; IF_BELOW(V13, V2, BAD); \
	VPSHUFB K(constants_length4), V10, V12; VPBROADCASTD checkJob_self(R8), V2; IF_EQUAL(V12, V2, BAD)

// V4 is now all ones for TCP, V12 the destination port and V13 the length.
#define KEY4 \
	STORE_BOTH(V9, V8, const_keyAddresses); \
	VPSHUFB K(constants_length6), V10, V10; VPSLLD $const_keyDestinationPort, V12, V2; OR V2, V10, V10; \
	VPSRLD $(32-const_keyDestinationPort), V12, V12; VPSLLD $(const_keyLength-32), V13, V13; OR V13, V12, V12; \
	VPSLLD $(const_keyProtocol-32), V7, V7; OR V7, V12, V12; STORE_BOTH(V12, V10, const_keyNumbers); \
	VPSHUFB K(constants_length6), V11, V11; AND K(constants_tcpFlags), V11, V11; AND V4, V11, V11; \
	VPSLLD $16, V5, V5; VPSRLD $26, V5, V5; VPSLLD $const_keyDSCP, V5, V5; OR V5, V11, V11; \
	VPSLLD $(const_keyDontFragment-6), V6, V6; AND K(constants_dontFragment), V6, V6; OR V6, V11, V11; \
	OR K(constants_hasPorts), V11, V11; ORDER_WORDS(V11); MOV V11, const_keyBits(R9)(BX*4)

#define KERNEL_KEYS \
	BEGIN; \
loop: \
	READ4; ROWS(46); LOW(V11, V13); HAS_KEY4; KEY4; STORE_ORDINARY; NEXT(loop)

#define KERNEL6 \
	BEGIN; \
loop: \
	READ6; CHECK6; CMPB checkJob_hashing(R8), $0; JEQ next; HASH6; \
next: \
	NEXT(loop)
