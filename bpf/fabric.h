// The two ends of a GRE-in-UDP tunnel, as dataplane/internal/packet has them.
// route.h chooses the intermediate.

#define TUNNEL_LEN 32
#define OUTER_UDP(field) (IPV4_END + offsetof(struct udphdr, field))
#define OUTER_GRE (IPV4_END + sizeof(struct udphdr))

// Each CPU's packets by way of each intermediate.
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, ROUTERS);
	__type(key, __u32);
	__type(value, __u64);
} bounces SEC(".maps");

static __always_inline __u8 class_of(__u8 *h, int is4) { return is4 ? h[IP4(tos)] : BE16(h, ETH_HLEN) >> 4; }

static __always_inline void set_checksum4(__u8 *h)
{
	U16(h, IP4(check)) = 0;
	U16(h, IP4(check)) = ~header_sum(h);
}

// may_be_forged reports whether a packet from outside the fabric could pass for a tunnel's.
static __always_inline int may_be_forged(struct bank *b, struct packet *p, struct way *way)
{
	return p->is4 && (p->obscure || (p->protocol == IPPROTO_UDP && destination_port(p) == TUNNEL_PORT)) && is_marked(b, way, 0, p->lo, MARK_ROUTER);
}

// is_transit is steer.h's decision for the packet after so many bytes.
__noinline int is_transit(struct xdp_md *ctx, __u32 skip, int is4)
{
	__u32 zero = 0;
	struct settings *s = bpf_map_lookup_elem(&settings, &zero);
	void *ip = (void *)(long)ctx->data + (skip & SKIPS) + ETH_HLEN, *end = (void *)(long)ctx->data_end;
	return s && (is4 ? owner4(s, ip, end, 0, CAUTION_NONE) : owner6(s, ip, end, 0, CAUTION_NONE)) == CAROMS;
}

// look_inside replaces a tunnel packet's description by that of its content, if both are ordinary.
__noinline int look_inside(struct xdp_md *ctx, __u32 skip, struct packet *p, struct way *way)
{
	__u8 *h = (__u8 *)(long)ctx->data + (skip & SKIPS);
	if (!p || !way || (void *)(h + TUNNEL_LEN + IPV4_END) > (void *)(long)ctx->data_end || p->protocol != IPPROTO_UDP ||
	    destination_port(p) != TUNNEL_PORT || BE16(h, OUTER_UDP(len)) != p->length - IPV4_END || U16(h, OUTER_UDP(check)) ||
	    (U32(h, OUTER_GRE) != bpf_htonl(ETH_P_IP) && U32(h, OUTER_GRE) != bpf_htonl(ETH_P_IPV6)))
		return 0;
	// GRE's header ends with an EtherType, so the content looks like a frame.
	int room = p->length - TUNNEL_LEN, is4 = U32(h, OUTER_GRE) == bpf_htonl(ETH_P_IP);
	__u8 outer = h[IP4(tos)] & ECN_CE, inner = class_of(h + TUNNEL_LEN, is4) & ECN_CE;
	way->outer_ttl = h[IP4(ttl)];
	way->ecn = outer == ECN_CE || (outer == ECN_ECT1 && inner == ECN_ECT0) ? outer : inner; // RFC 6040 4.2
	if ((way->ecn && !inner) || !parse(ctx, skip + TUNNEL_LEN, p))
		return 0;
	p->unfinished = 0; // no host left that to its NIC
	return p->length <= room && is_transit(ctx, skip + TUNNEL_LEN, is4);
}

// inherit gives a packet that has left its tunnel the TTL and the congestion mark.
__noinline int inherit(struct xdp_md *ctx, int is4, __u32 ttl, __u32 ecn)
{
	__u8 *h = (void *)(long)ctx->data;
	if ((void *)(h + IPV4_END) > (void *)(long)ctx->data_end)
		return 0;
	if (is4) {
		h[IP4(tos)] = (h[IP4(tos)] & ~ECN_CE) | ecn;
		h[IP4(ttl)] = h[IP4(ttl)] < ttl ? h[IP4(ttl)] : ttl;
		set_checksum4(h);
	} else {
		h[ETH_HLEN + 1] = (h[ETH_HLEN + 1] & ~(ECN_CE << 4)) | ecn << 4;
		h[IP6(hop_limit)] = h[IP6(hop_limit)] < ttl ? h[IP6(hop_limit)] : ttl;
	}
	return 0;
}

// wrap puts a tunnel's headers before a packet, with the packet's own TTL.
__noinline int wrap(struct xdp_md *ctx, struct packet *p, struct way *way)
{
	if (!p || !way || bpf_xdp_adjust_head(ctx, -TUNNEL_LEN))
		return 0;
	__u8 *h = (void *)(long)ctx->data, *inner = h + TUNNEL_LEN;
	if ((void *)(inner + IPV4_END) > (void *)(long)ctx->data_end)
		return 0;
	__u16 length = p->length + TUNNEL_LEN - ETH_HLEN;
	U16(h, ETH_TYPE) = bpf_htons(ETH_P_IP);
	U32(h, ETH_HLEN) = 0x45 | class_of(inner, p->is4) << 8 | (__u32)bpf_htons(length) << 16;
	U32(h, IP4(id)) = bpf_htonl(0x4000); // don't fragment
	U16(h, IP4(ttl)) = (p->is4 ? inner[IP4(ttl)] : inner[IP6(hop_limit)]) | IPPROTO_UDP << 8;
	U64(h, IP4(saddr)) = way->ends;
	set_checksum4(h);
	U32(h, OUTER_UDP(source)) = way->ports;
	U32(h, OUTER_UDP(len)) = bpf_htons(length - 20);
	U32(h, OUTER_GRE) = p->is4 ? bpf_htonl(ETH_P_IP) : bpf_htonl(ETH_P_IPV6);
	return 1;
}
