// Forwarding on when the process has gone. internal/linux/pinned has the same
// structures. A later version reads them, so a change other than an addition needs a new layout number there.

struct life {
	__u32 layout;
	// Robust futexes: the kernel clears the thread's id when that dies. The
	// runner made these tables, and the heir waits to replace them.
	volatile __u32 runner, heir;
	volatile __u32 heir_speaks; // BFD
	volatile __u64 deadline;    // 0 without nonstop forwarding
	__u64 router, salt;
	// Each of these counts only while it has the heir's id. The heir then reads
	// struct held, and wants every packet because it has decided something new.
	volatile __u32 reader, judge;
};

// held comes before each frame that such an heir gets.
struct held {
	__u8 mark, verdict;
	// With HELD_FORWARD, the rest is the next hop.
	__u8 mac[6];
	__u32 ifindex;
	__u16 mtu, unused;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__type(value, struct life);
} life SEC(".maps");

struct neighbor {
	__u32 ifindex;
	__u16 mac[3], unused;
};

// What the heir knows to have failed. A MAC address of 0 stands for the whole link.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 2 * PORTS);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct neighbor);
	__type(value, __u8);
} avoided SEC(".maps");

#define BFD_PORT 3784
enum { BFD_MINE = 1, BFD_YOURS, BFD_DESIRED_TX, BFD_REQUIRED_RX, BFD_WORDS = 6 };
#define BFD_UP 0xc0
#define BFD_POLL 0x20
#define BFD_FINAL 0x10

struct answer {
	__u32 ours[BFD_WORDS], theirs[BFD_WORDS];
	__u32 peer[4]; // IPv4 in its IPv4-mapped form
	__u32 ifindex, port;
};

// The BFD sessions that are up, by our discriminator as on the wire.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 2048);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct answer);
} answers SEC(".maps");

// When each of them may next be answered. No later run reads this.
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 2048);
	__type(key, __u32);
	__type(value, __u64);
} quiet_until SEC(".maps");

// The process lives, or it has gone and: an heir lives, that heir judges every packet, none lives, or the deadline has passed.
enum era { LIVING, INHERITED, OVERRULED, ORPHANED, EXPIRED };

static __always_inline int alive(__u32 futex) { return futex & 0x3fffffff; }

static __always_inline struct life *life_now(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&life, &zero);
}

static __always_inline int is_heir(struct life *l, __u32 id) { return id && id == alive(l->heir); }

static __always_inline int era_now(void)
{
	struct life *l = life_now();
	if (!l || !l->deadline || alive(l->runner))
		return LIVING;
	if (alive(l->heir))
		return is_heir(l, l->judge) ? OVERRULED : INHERITED;
	return bpf_ktime_get_ns() < l->deadline ? ORPHANED : EXPIRED;
}

__noinline int is_avoided(struct way *to)
{
	if (!to)
		return 0;
	struct neighbor wire = {to->wire.ifindex}, port = {to->hop.ifindex}, one = port;
	__builtin_memcpy(one.mac, to->hop.macs, sizeof(one.mac));
	return bpf_map_lookup_elem(&avoided, &wire) || bpf_map_lookup_elem(&avoided, &port) || bpf_map_lookup_elem(&avoided, &one);
}

static __always_inline void swap_words(__u16 *a, int words)
{
#pragma unroll
	for (int i = 0; i < words; i++) {
		__u16 first = a[i];
		a[i] = a[words + i];
		a[words + i] = first;
	}
}

// is_due keeps answers half of the agreed interval apart. If the peer's process has gone too,
// it answers our answer, and one packet would bounce as fast as the link allows.
static __always_inline int is_due(struct answer *a)
{
	__u64 now = bpf_ktime_get_ns(), *until = bpf_map_lookup_elem(&quiet_until, &a->ours[BFD_MINE]);
	if (until && now < *until)
		return 0;
	__u32 ours = bpf_ntohl(a->ours[BFD_DESIRED_TX]), theirs = bpf_ntohl(a->theirs[BFD_REQUIRED_RX]);
	now += (ours > theirs ? ours : theirs) * (1000ull / 2);
	bpf_map_update_elem(&quiet_until, &a->ours[BFD_MINE], &now, BPF_ANY);
	return 1;
}

// answer turns a peer's BFD packet into ours. Its addresses are so many 16-bit words each.
static __always_inline int answer(__u8 *frame, __u16 *addrs, int words, struct udphdr *udp, void *end)
{
	__u32 *bfd = (void *)(udp + 1), *from = (void *)addrs;
	if ((void *)(bfd + BFD_WORDS) > end || udp->dest != bpf_htons(BFD_PORT) || udp->len != bpf_htons(sizeof(*udp) + 4 * BFD_WORDS))
		return 0;
	__u32 ours = bfd[BFD_YOURS];
	__u8 flags = ((__u8 *)bfd)[1];
	struct answer *a = bpf_map_lookup_elem(&answers, &ours);
	if (!a || (flags & BFD_UP) != BFD_UP || bfd[BFD_MINE] != a->ours[BFD_YOURS])
		return 0;
#pragma unroll
	for (int i = 0; i < words / 2; i++)
		if (from[i] != a->peer[4 - words / 2 + i])
			return 0;
	if (!(flags & BFD_POLL) && !is_due(a))
		return 0;
	swap_words((__u16 *)frame, 3);
	swap_words(addrs, words);
	udp->source = bpf_htons(a->port);
	__builtin_memcpy(bfd, a->ours, sizeof(a->ours));
	if (flags & BFD_POLL)
		((__u8 *)bfd)[1] |= BFD_FINAL;
	__u64 sum = (IPPROTO_UDP << 8) + 2 * udp->len + udp->source + udp->dest;
#pragma unroll
	for (int i = 0; i < 2 * words; i++)
		sum += addrs[i];
#pragma unroll
	for (int i = 0; i < BFD_WORDS; i++)
		sum += bfd[i];
	__u16 check = ~fold(sum);
	udp->check = check ? check : 0xffff;
	return 1;
}

// answer_bfd keeps our BFD sessions up for as long as we forward, by answering
// the peer's packets. It reports whether the frame is now the answer.
__noinline int answer_bfd(struct xdp_md *ctx, __u32 skip)
{
	__u8 *frame = (void *)(long)ctx->data, *h = frame + (skip & SKIPS);
	void *end = (void *)(long)ctx->data_end;
	struct life *l = life_now();
	if (!l || (alive(l->heir) && l->heir_speaks) || (void *)(h + IPV6_END) > end || (void *)(frame + ETH_HLEN) > end || (frame[0] & 1))
		return 0;
	if (U16(h, ETH_TYPE) == bpf_htons(ETH_P_IP))
		return h[ETH_HLEN] == 0x45 && h[IP4(ttl)] == 255 && h[IP4(protocol)] == IPPROTO_UDP && !(BE16(h, IP4(frag_off)) & 0x3fff) &&
		       answer(frame, (void *)(h + IP4(saddr)), 2, (void *)(h + IPV4_END), end);
	return U16(h, ETH_TYPE) == bpf_htons(ETH_P_IPV6) && h[IP6(hop_limit)] == 255 && h[IP6(nexthdr)] == IPPROTO_UDP &&
	       answer(frame, (void *)(h + IP6(saddr)), 8, (void *)(h + IPV6_END), end);
}
