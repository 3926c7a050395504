// Finding a packet's connection. internal/traffic/conntable has the table's format, and writes it.

#define TAG_SHIFT (CONNECTION_BITS + 1)

struct connections_header {
	__u64 salt;
	__u32 shift, records;
};

struct connection {
	__u64 first[2], rest[2];
	// For each direction, the interface that it comes in by, and above that the one that it leaves by.
	volatile __u64 ways[2];
	volatile __u32 used, ended;
	__u64 unused;
	__u64 wide[2][3];
	__u64 notes[2];
};

#define CONNECTIONS_IN_ROW (4 * ROW_WORDS / sizeof(struct connection))

// An array of rows that the router maps into its own memory.
struct rows {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE | BPF_F_INNER_MAP);
	__uint(key_size, 4);
	__uint(value_size, 4 * ROW_WORDS);
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, 1);
	__type(key, __u32);
	__array(values, struct rows);
} connections SEC(".maps");

// tuple is conntable.Tuple.
struct tuple {
	__u64 addrs[4], rest;
};

// match has what find_connection has read of a packet, and what it has found.
struct match {
	struct tuple packet;
	// The tuple of the other direction. The packet leaves as its inverse.
	struct tuple other;
	__u32 out;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct match);
} matches SEC(".maps");

static __always_inline struct match *match_now(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&matches, &zero);
}

// bounded keeps a number's range in sight of the verifier.
static __always_inline __u64 bounded(__u64 value, __u64 power_of_two)
{
	asm volatile("" : "+r"(value));
	return value & (power_of_two - 1);
}

static __always_inline void *row_of(void *array, __u32 row) { return bpf_map_lookup_elem(array, &row); }

static __always_inline __u64 stir(__u64 hash, __u64 word)
{
	hash = (hash ^ word) * MIX_FIRST;
	return hash ^ hash >> 32;
}

static __always_inline __u64 hash_tuple(struct tuple *t, __u64 salt)
{
	if (t->rest & TUPLE_IS6)
		salt = stir(stir(stir(salt, t->addrs[1]), t->addrs[2]), t->addrs[3]);
	return stir(stir(salt, t->addrs[0]), t->rest) * MIX_SECOND;
}

// read_tuple fails for all but TCP and UDP that is no fragment, and has no options or extension headers.
static __always_inline int read_tuple(__u8 *header, void *end, int is4, struct tuple *t)
{
	struct iphdr *ip4 = (void *)header;
	struct ipv6hdr *ip6 = (void *)header;
	if (is4) {
		if ((void *)(ip4 + 1) + 4 > end || ip4->ihl != 5 || ip4->frag_off & bpf_htons(0x3fff))
			return 0;
		t->addrs[0] = *(__u64 *)&ip4->saddr;
		t->rest = (__u64)*(__u32 *)(ip4 + 1) << 8 | ip4->protocol;
	} else {
		if ((void *)(ip6 + 1) + 4 > end)
			return 0;
		for (int i = 0; i < 4; i++)
			t->addrs[i] = ((__u64 *)&ip6->saddr)[i];
		t->rest = TUPLE_IS6 | (__u64)*(__u32 *)(ip6 + 1) << 8 | ip6->nexthdr;
	}
	__u8 protocol = t->rest;
	return protocol == IPPROTO_TCP || protocol == IPPROTO_UDP;
}

// guess_slot returns the first slot of the index that has a hash's tag, or 0.
static __always_inline __u32 guess_slot(void *table, struct connections_header *header, __u64 hash)
{
	__u32 shift = header->shift & 63, home = hash >> shift, last = ~0ull >> shift, tag = (__u32)hash >> TAG_SHIFT | 1;
#pragma nounroll
	for (int probe = 0; probe < CONNECTION_PROBES; probe++) {
		__u32 at = (home + probe) & last;
		volatile __u32 *slots = row_of(table, 1 + at / ROW_WORDS);
		__u32 slot = slots ? slots[bounded(at, ROW_WORDS)] : 0;
		if (!slot || slot >> TAG_SHIFT == tag)
			return slot;
	}
	return 0;
}

// find_connection reports whether Carom forwards a packet's connection from an interface, and fills in the match.
__noinline int find_connection(struct xdp_md *ctx, __u32 tag_bytes, int is4, __u32 ifindex)
{
	__u32 zero = 0;
	void *table = bpf_map_lookup_elem(&connections, &zero);
	struct connections_header *header = table ? row_of(table, 0) : 0;
	struct match *m = match_now();
	__u8 *ip = (__u8 *)(long)ctx->data + ETH_HLEN + (tag_bytes & 12);
	if (!header || !m || !read_tuple(ip, (void *)(long)ctx->data_end, is4, &m->packet))
		return 0;
	__u32 slot = guess_slot(table, header, hash_tuple(&m->packet, header->salt));
	__u32 number = slot >> 1 & ((1 << CONNECTION_BITS) - 1);
	struct connection *c = slot ? row_of(table, header->records + number / CONNECTIONS_IN_ROW) : 0;
	if (!c)
		return 0;
	c += bounded(number, CONNECTIONS_IN_ROW);
	__u64 own = bounded(slot, 2), other = bounded(~slot, 2), way = c->ways[own];
	__u64 differences = (c->first[own] ^ m->packet.addrs[0]) | (c->rest[own] ^ m->packet.rest) | ((__u32)way ^ ifindex);
	m->other.addrs[0] = c->first[other];
	m->other.rest = c->rest[other];
	m->out = way >> 32;
	for (int i = 0; i < 3 && !is4; i++) {
		differences |= c->wide[own][i] ^ m->packet.addrs[i + 1];
		m->other.addrs[i + 1] = c->wide[other][i];
	}
	if (differences || c->ended)
		return 0;
	if (!c->used)
		c->used = 1;
	return 1;
}
