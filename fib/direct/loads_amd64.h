// Plain loads stand in for gathers where every lane reads. They take fewer
// places in the processor's queues, so more cache misses are in flight.

// FOUR fills x with the words at four indices, which INDEX reads into DX.
#define FOUR(INDEX, at, x) \
	INDEX(at); VMOVD (AX)(DX*4), x; INDEX(at+4); VPINSRD $1, (AX)(DX*4), x, x; \
	INDEX(at+8); VPINSRD $2, (AX)(DX*4), x, x; INDEX(at+12); VPINSRD $3, (AX)(DX*4), x, x

#define EIGHT(INDEX, at, x, y) FOUR(INDEX, at, x); FOUR(INDEX, at+16, X3); VINSERTI128 $1, X3, y, y

// The indices of an IPv4 address in the root and in its flat node.
#define ROOT(at) MOVWLZX (at+2)(SI)(BX*1), DX
#define FLAT(at) MOVL (at)(R9)(BX*1), DX
