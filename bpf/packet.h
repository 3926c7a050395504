// Reading and rewriting a frame. Each function has a twin in Go, and the
// shortcut's tests compare the results. Words are little-endian unless swapped.

#define IPV4_END (ETH_HLEN + 20)
#define IPV6_END (ETH_HLEN + 40)
#define MAX_FRAME 3584
// The bytes of tags and of a tunnel's headers before a packet have only these bits.
#define SKIPS 60

enum { ECN_ECT1 = 1, ECN_ECT0, ECN_CE };

// Where the fields are in a frame.
#define ETH_TYPE offsetof(struct ethhdr, h_proto)
#define IP4(field) (ETH_HLEN + offsetof(struct iphdr, field))
#define IP6(field) (ETH_HLEN + offsetof(struct ipv6hdr, field))

// And in the transport headers.
enum { UDP_CHECKSUM = 6, TCP_CHECKSUM = 16, SCTP_CHECKSUM = 8 };

enum { ECHO_REPLY = 0, ECHO = 8, FIRST_MESSAGE6 = 128 };

#define U16(p, at) (*(__u16 *)((p) + (at)))
#define U32(p, at) (*(__u32 *)((p) + (at)))
#define U64(p, at) (*(__u64 *)((p) + (at)))
#define BE16(p, at) __builtin_bswap16(U16(p, at))

struct packet {
	// The addresses as on the wire. Both of IPv4 are in the first word.
	__u64 addrs[4];
	// What else identifies the flow.
	__u64 rest;
	// The destination as two numbers; IPv4 in its IPv4-mapped form.
	__u64 hi, lo;
	// The frame's size, and its length without padding.
	int size, length;
	__u8 is4, protocol, unfinished;
	__u8 obscure; // a fragment or an ICMP error, whose flow the above do not tell
};

static __always_inline __u16 fold(__u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return (sum & 0xffff) + (sum >> 16);
}

static __always_inline __u64 halves(__u64 word) { return (word & 0xffffffff) + (word >> 32); }

static __always_inline __u16 header_sum(__u8 *h) { return fold(halves(U64(h, ETH_HLEN)) + halves(U64(h, IP4(ttl))) + U32(h, IP4(daddr))); }

static __always_inline int martian4(__u8 *addr)
{
	return addr[0] == 0 || addr[0] == 127 || addr[0] >= 224 || BE16(addr, 0) == (169 << 8 | 254);
}

static __always_inline __u64 mapped(__be32 addr) { return 0xffffull << 32 | __builtin_bswap32(addr); }

static __always_inline int has_ports(__u8 protocol)
{
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP || protocol == IPPROTO_SCTP;
}

static __always_inline __u64 source_hi(struct packet *p) { return p->is4 ? 0 : __builtin_bswap64(p->addrs[0]); }

static __always_inline __u64 source_lo(struct packet *p) { return p->is4 ? mapped(p->addrs[0]) : __builtin_bswap64(p->addrs[1]); }

// The ports are 0 in a packet that has none.
static __always_inline __u16 source_port(struct packet *p) { return has_ports(p->protocol) ? __builtin_bswap16(p->rest >> 8) : 0; }

static __always_inline __u16 destination_port(struct packet *p) { return has_ports(p->protocol) ? __builtin_bswap16(p->rest >> 24) : 0; }

// read_transport takes the ports from a datagram that is whole, and looks for
// an unfinished checksum. It fails for one of SCTP.
static __always_inline int read_transport(struct packet *p, __u8 *at, void *end, int length)
{
	if (length < 4 || (void *)(at + 4) > end)
		return 1;
	if (!has_ports(p->protocol)) {
		p->obscure = p->is4 ? p->protocol == IPPROTO_ICMP && at[0] != ECHO && at[0] != ECHO_REPLY
				    : p->protocol == IPPROTO_FRAGMENT || (p->protocol == IPPROTO_ICMPV6 && at[0] < FIRST_MESSAGE6);
		return 1;
	}
	p->rest = (__u64)U32(at, 0) << 8 | p->protocol;
	__u16 field;
	if (p->protocol == IPPROTO_SCTP)
		return length < 12 || (void *)(at + 12) > end || U32(at, SCTP_CHECKSUM) != 0;
	else if (p->protocol == IPPROTO_UDP && length >= 8 && (void *)(at + 8) <= end)
		field = U16(at, UDP_CHECKSUM);
	else if (p->protocol == IPPROTO_TCP && length >= 20 && (void *)(at + 20) <= end)
		field = U16(at, TCP_CHECKSUM);
	else
		return 1;
	__u64 sum = halves(p->addrs[0]) + halves(p->addrs[1]) + halves(p->addrs[2]) + halves(p->addrs[3]);
	p->unfinished = field == fold(sum + (p->protocol << 8) + __builtin_bswap16(length));
	return 1;
}

static __always_inline int parse4(struct packet *p, __u8 *h, void *end)
{
	if ((void *)(h + IPV4_END) > end || h[ETH_HLEN] != 0x45 || h[IP4(ttl)] <= 1 || martian4(h + IP4(saddr)) || martian4(h + IP4(daddr)))
		return 0;
	p->length = BE16(h, IP4(tot_len)) + ETH_HLEN;
	if (p->length < IPV4_END || p->length > p->size || header_sum(h) != 0xffff)
		return 0;
	p->is4 = 1;
	p->rest = p->protocol = h[IP4(protocol)];
	p->addrs[0] = U64(h, IP4(saddr));
	p->lo = mapped(U32(h, IP4(daddr)));
	p->obscure = (BE16(h, IP4(frag_off)) & 0x3fff) != 0;
	return p->obscure || read_transport(p, h + IPV4_END, end, p->length - IPV4_END);
}

// A source route may follow these headers of IPv6.
static __always_inline int may_hide_a_route(__u8 header)
{
	return header == IPPROTO_HOPOPTS || header == IPPROTO_ROUTING || header == IPPROTO_DSTOPTS || header == IPPROTO_AH;
}

static __always_inline int parse6(struct packet *p, __u8 *h, void *end)
{
	// First bytes from 1 to 0xfd hold no martians.
	if ((void *)(h + IPV6_END) > end || h[ETH_HLEN] >> 4 != 6 || h[IP6(hop_limit)] <= 1 || (__u8)(h[IP6(saddr)] - 1) >= 0xfd ||
	    (__u8)(h[IP6(daddr)] - 1) >= 0xfd)
		return 0;
	p->length = BE16(h, IP6(payload_len)) + IPV6_END;
	p->protocol = h[IP6(nexthdr)];
	if (p->length > p->size || may_hide_a_route(p->protocol))
		return 0;
	for (int i = 0; i < 4; i++)
		p->addrs[i] = U64(h, IP6(saddr) + 8 * i);
	p->rest = __builtin_bswap32(U32(h, ETH_HLEN)) & 0xfffff;
	p->hi = __builtin_bswap64(p->addrs[2]);
	p->lo = __builtin_bswap64(p->addrs[3]);
	return read_transport(p, h + IPV6_END, end, p->length - IPV6_END);
}

// describe reports whether an IP frame is ordinary, after so many bytes.
static __always_inline int describe(struct xdp_md *ctx, __u32 skip, struct packet *p)
{
	__u8 *h = (__u8 *)(long)ctx->data + (skip & SKIPS);
	void *end = (void *)(long)ctx->data_end;
	*p = (struct packet){.size = end - (void *)h};
	if ((void *)(h + ETH_HLEN) > end || p->size > MAX_FRAME)
		return 0;
	return U16(h, ETH_TYPE) == bpf_htons(ETH_P_IP) ? parse4(p, h, end) : parse6(p, h, end);
}

// The functions that are not static are verified once, whoever calls them.
__noinline int parse(struct xdp_md *ctx, __u32 skip, struct packet *p) { return p && describe(ctx, skip, p); }

// sum_block adds up the next 64 bytes of a frame, or its rest.
__noinline __u64 sum_block(struct xdp_md *ctx, __u32 offset)
{
	__u8 *at = (__u8 *)(long)ctx->data + (offset & 0xfff);
	void *end = (void *)(long)ctx->data_end;
	__u64 sum = 0;
	if ((void *)(at + 64) <= end) {
#pragma unroll
		for (int word = 0; word < 64; word += 4)
			sum += U32(at, word);
		return sum;
	}
#pragma nounroll
	for (int i = 0; i < 16 && (void *)(at + 4) <= end; i++, at += 4)
		sum += U32(at, 0);
	if ((void *)(at + 2) <= end) {
		sum += U16(at, 0);
		at += 2;
	}
	asm volatile("" : "+r"(at)); // the verifier must see this check on its own
	return (void *)(at + 1) <= end ? sum + at[0] : sum;
}

// finish_checksum sums a segment that ends where the frame does.
__noinline int finish_checksum(struct xdp_md *ctx, int is4, int is_tcp)
{
	__u32 start = is4 ? IPV4_END : IPV6_END, size = ctx->data_end - ctx->data;
	__u64 sum = 0;
#pragma nounroll
	for (__u32 at = start; at < MAX_FRAME && at < size; at += 64)
		sum += sum_block(ctx, at);
	__u8 *segment = (__u8 *)(long)ctx->data + start;
	void *end = (void *)(long)ctx->data_end;
	__u8 *field = segment + (is_tcp ? TCP_CHECKSUM : UDP_CHECKSUM);
	__u16 result = ~fold(sum);
	if ((void *)(field + 2) <= end)
		U16(field, 0) = result ? result : 0xffff; // 0 would tell UDP that there is no checksum
	return 0;
}

static __always_inline void rewrite(struct xdp_md *ctx, int is4, __u32 *macs)
{
	__u8 *h = (void *)(long)ctx->data;
	if ((void *)(h + IPV4_END) > (void *)(long)ctx->data_end)
		return; // for the verifier: parse has seen more
	for (int i = 0; i < 3; i++)
		U32(h, 4 * i) = macs[i];
	if (!is4) {
		h[IP6(hop_limit)]--;
		return;
	}
	__u32 sum = U16(h, IP4(check)) + 1; // RFC 1624
	U16(h, IP4(check)) = sum + ((sum + 1) >> 16);
	h[IP4(ttl)]--;
}
