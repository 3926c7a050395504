// What the program does, without its process, with a packet that it cannot
// forward. The next run's workers get it if they are there, and otherwise Linux may.

// glance reads the addresses of any IP packet, however odd it is otherwise.
__noinline int glance(struct xdp_md *ctx, __u32 skip, struct packet *p)
{
	__u8 *h = (__u8 *)(long)ctx->data + (skip & SKIPS);
	void *end = (void *)(long)ctx->data_end;
	if (!p || (void *)(h + IPV4_END) > end)
		return 0;
	*p = (struct packet){.is4 = U16(h, ETH_TYPE) == bpf_htons(ETH_P_IP), .obscure = 1};
	if (p->is4) {
		p->addrs[0] = U64(h, IP4(saddr));
		p->lo = mapped(U32(h, IP4(daddr)));
		p->rest = h[IP4(protocol)];
		return 1;
	}
	if ((void *)(h + IPV6_END) > end)
		return 0;
	for (int i = 0; i < 4; i++)
		p->addrs[i] = U64(h, IP6(saddr) + 8 * i);
	p->hi = __builtin_bswap64(p->addrs[2]);
	p->lo = __builtin_bswap64(p->addrs[3]);
	return 1;
}

// passes_learned reports whether a port's first filter surely lets an ordinary packet go on. A mark is left to the heir.
__noinline int passes_learned(struct xdp_md *ctx, __u32 skip, struct packet *p, struct way *way)
{
	struct bank *b = way ? bank_of(way->generation) : 0;
	struct scratch *s = scratch_now();
	if (!b || !s || !p || !read_key(ctx, skip, p, &s->search.key, b->has_fabric))
		return 0;
	s->search.array = b->filters;
	s->hits.count = 0;
	judge(&s->search, b->guards[bounded(way->in, PORTS)].in[0], &s->hits);
	__u8 action = s->hits.verdicts[0].action;
	return s->hits.count && (action == RULE_ACCEPT || action == RULE_POLICE || action == RULE_MARK) && settle_hits(p->length - ETH_HLEN);
}

// recall says what only this run knows of a packet: its route, and what the
// reverse-path check and the learned rules make of it. It fills p and way anew.
__noinline int recall(struct xdp_md *ctx, __u32 skip, struct packet *p, struct way *way)
{
	struct bank *b = way ? bank_of(way->generation) : 0;
	if (!b || !p)
		return HELD_FILTERED;
	*way = (struct way){.in = way->in, .generation = way->generation, .shortest = 1};
	struct guard *g = &b->guards[bounded(way->in, PORTS)];
	int learned = g->learned, unknown = learned ? HELD_FILTERED : HELD_NO_ROUTE;
	int ordinary = parse(ctx, skip, p);
	if (!b->stands_by || (!ordinary && !glance(ctx, skip, p)))
		return unknown;
	if (b->address && p->is4 && p->addrs[0] >> 32 == b->address) {
		if (!ordinary || !look_inside(ctx, skip, p, way))
			return unknown;
		skip += TUNNEL_LEN;
	}
	route(p, way);
	if (g->reverse && check_source(b, p, way->in, g->reverse) == FATE_REVERSE)
		return HELD_REVERSED;
	if (learned && !(ordinary && passes_learned(ctx, skip, p, way)))
		return HELD_FILTERED;
	if (way->hop.discards)
		return HELD_BLACKHOLE;
	return way->hop.mtu && !is_avoided(way) ? HELD_FORWARD : HELD_NO_ROUTE;
}

// add_held puts before a frame what recall has said of it.
__noinline int add_held(struct xdp_md *ctx, int verdict, struct way *way)
{
	if (!way || bpf_xdp_adjust_head(ctx, -(int)sizeof(struct held)))
		return 0;
	struct held *held = (void *)(long)ctx->data;
	if ((void *)(held + 1) > (void *)(long)ctx->data_end)
		return 0;
	*held = (struct held){.mark = HELD_MARK, .verdict = verdict, .ifindex = way->hop.ifindex, .mtu = way->hop.mtu};
	__builtin_memcpy(held->mac, way->hop.macs, sizeof(held->mac));
	return 1;
}

static __always_inline int has_socket(struct xdp_md *ctx)
{
	__u32 queue = ctx->rx_queue_index;
	return bpf_map_lookup_elem(&sockets, &queue) != 0;
}

static __always_inline int to_heir(struct xdp_md *ctx, struct ingress *in, struct packet *p, struct way *to)
{
	struct life *l = life_now();
	int verdict = recall(ctx, in->tag_bytes, p, to), reads = l && is_heir(l, l->reader);
	if (!reads && verdict != HELD_FORWARD && verdict != HELD_NO_ROUTE)
		return XDP_DROP;
	if (to_worker(ctx, in) != XDP_REDIRECT) // the heir has just died
		return XDP_DROP;
	return !reads || add_held(ctx, verdict, to) ? XDP_REDIRECT : XDP_DROP;
}

// unattended gives Linux a packet only if nothing could have stopped it, whichever way Linux sends it.
static __always_inline int unattended(struct xdp_md *ctx, struct ingress *in, struct bank *b, struct packet *p, struct way *to)
{
	struct guard *g = &b->guards[bounded(to->in, PORTS)];
	if (to->hop.discards || !(g->covers & COVERS_LINUX))
		return XDP_DROP;
	if (g->checks)
		return to->admitted && settle_hits(p->length - ETH_HLEN) ? XDP_PASS : XDP_DROP;
	return recall(ctx, in->tag_bytes, p, to) == HELD_BLACKHOLE ? XDP_DROP : XDP_PASS;
}
