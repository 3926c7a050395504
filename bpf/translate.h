// Forwarding a packet of a connection, with the translation that Linux chose.
// connections.go in dataplane/internal/pipeline has the twin.

enum { TCP_FLAGS = 13, TCP_FIN = 1, TCP_SYN = 2, TCP_RST = 4, TCP_ACK = 16 };

// aim gives a packet its translated destination. It fails for one that a worker must see: that
// may open or close its connection, or is cut short.
__noinline int aim(struct xdp_md *ctx, __u32 skip, struct packet *p)
{
	struct match *m = match_now();
	if (!m || !p)
		return 0;
	__u32 start = p->is4 ? IPV4_END : IPV6_END;
	__u8 *segment = (__u8 *)(long)ctx->data + (skip & SKIPS) + start;
	if (p->length < start + (p->protocol == IPPROTO_TCP ? 20 : 8))
		return 0;
	if (p->protocol == IPPROTO_TCP && ((void *)(segment + 20) > (void *)(long)ctx->data_end ||
					   (segment[TCP_FLAGS] & (TCP_FIN | TCP_SYN | TCP_RST | TCP_ACK)) != TCP_ACK))
		return 0;
	p->hi = p->is4 ? 0 : __builtin_bswap64(m->other.addrs[0]);
	p->lo = p->is4 ? mapped(m->other.addrs[0]) : __builtin_bswap64(m->other.addrs[1]);
	return 1;
}

// leaves_as_before reports whether a route leads out by the interface that Linux's rules have seen.
static __always_inline int leaves_as_before(struct way *way)
{
	struct match *m = match_now();
	return m && way->hop.ifindex == m->out && !way->hop.filtered && !way->ends;
}

// replace writes a word, and returns what that adds to a sum (RFC 1624).
static __always_inline __u64 replace(__u64 *word, __u64 value)
{
	__u64 change = halves(~*word) + halves(value);
	*word = value;
	return change;
}

static __always_inline __u16 adjusted(__u16 checksum, __u64 change) { return ~fold((__u16)~checksum + change); }

static __always_inline void translate_ports(__u8 *segment, void *end, struct match *m, __u64 change)
{
	int is_tcp = (__u8)m->other.rest == IPPROTO_TCP;
	__u32 ports = m->other.rest >> 8;
	if ((void *)(segment + 8) > end)
		return;
	change += (__u32)~U32(segment, 0) + (__u64)ports;
	U32(segment, 0) = ports << 16 | ports >> 16;
	if (is_tcp && (void *)(segment + 20) <= end)
		U16(segment, TCP_CHECKSUM) = adjusted(U16(segment, TCP_CHECKSUM), change);
	if (!is_tcp && U16(segment, UDP_CHECKSUM)) // 0 means that there is none
		U16(segment, UDP_CHECKSUM) = adjusted(U16(segment, UDP_CHECKSUM), change) ?: 0xffff;
}

// translate rewrites an untagged frame that aim has passed.
__noinline int translate(struct xdp_md *ctx, int is4)
{
	struct match *m = match_now();
	__u8 *h = (void *)(long)ctx->data;
	void *end = (void *)(long)ctx->data_end;
	__u64 change = 0;
	if (!m || (void *)(h + IPV4_END) > end)
		return 0;
	if (is4) {
		change = replace(&U64(h, IP4(saddr)), m->other.addrs[0] << 32 | m->other.addrs[0] >> 32);
		U16(h, IP4(check)) = adjusted(U16(h, IP4(check)), change);
		translate_ports(h + IPV4_END, end, m, change);
	} else if ((void *)(h + IPV6_END) <= end) {
#pragma unroll
		for (int i = 0; i < 4; i++)
			change += replace(&U64(h, IP6(saddr) + 8 * i), m->other.addrs[i ^ 2]);
		translate_ports(h + IPV6_END, end, m, change);
	}
	return 0;
}
