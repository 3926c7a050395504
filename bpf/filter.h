// A port's guard: the reverse-path check and the filters. internal/traffic/filter
// has the filters' format. Judging changes nothing, so that a worker can still
// start afresh; settle_hits then counts and charges.

#define ROW_LINES (ROW_WORDS / 16)

// LIST_STEPS bounds a binary search in a list, which has fewer than 1 << 25 edges.
#define LIST_STEPS 26

// The third of the bits for IPv6's extension headers.
#define KEY_FRAGMENT_HEADER (1 << (KEY_HEADERS + 2))

struct key {
	__u64 addrs[4], numbers;
	__u32 bits, is6;
};

struct table {
	__u64 addrs[4], numbers;
	__u32 shift, slots, first_rule, lists[2];
};

struct verdict {
	__u32 rule, account;
	__u64 cost;
	__u32 burst;
	__u8 action, bytes, goes_on, more;
};

struct entry {
	__u64 value, mask, low, high;
	__u32 bits, bits_mask;
	struct verdict verdict;
};

// search is a lookup in the filter that starts at a line of an array.
struct search {
	struct key key;
	__u32 array, filter;
	struct verdict best;
	// A search in a list keeps its numbers here, where the verifier does not follow their values.
	__u32 edges, below, middle, above;
};

enum fate { FATE_WORKER, FATE_FORWARD, FATE_LINUX, FATE_FILTERED, FATE_POLICED, FATE_REVERSE };

// hits are the rules that a packet has met.
struct hits {
	__u32 count;
	struct verdict verdicts[FILTERS_IN + 1];
};

// Older kernels allow a program 512 bytes of stack, which has no room for this.
struct scratch {
	struct search search;
	struct hits hits;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct scratch);
} scratch SEC(".maps");

static __always_inline struct scratch *scratch_now(void)
{
	__u32 zero = 0;
	return bpf_map_lookup_elem(&scratch, &zero);
}

static __always_inline void *line(void *array, __u32 at)
{
	__u32 row = at / ROW_LINES;
	__u8 *lines = bpf_map_lookup_elem(array, &row);
	return lines ? lines + 64 * bounded(at, ROW_LINES) : 0;
}

// port_header returns the least size of a protocol's header if that starts with ports, and otherwise 0.
static __always_inline int port_header(__u32 protocol)
{
	if (protocol == IPPROTO_TCP)
		return 20;
	if (protocol == IPPROTO_UDP || protocol == IPPROTO_UDPLITE)
		return 8;
	return protocol == IPPROTO_SCTP || protocol == IPPROTO_DCCP ? 12 : 0;
}

// read_key fails for what only a worker can see through.
__noinline int read_key(struct xdp_md *ctx, __u32 skip, struct packet *p, struct key *k, int has_fabric)
{
	__u8 *h = (__u8 *)(long)ctx->data + (skip & SKIPS);
	void *end = (void *)(long)ctx->data_end;
	if (!p || !k || (void *)(h + IPV4_END) > end)
		return 0;
	__u32 protocol = p->protocol, start = p->is4 ? IPV4_END : IPV6_END, bits = (BE16(h, ETH_HLEN) >> (p->is4 ? 2 : 6) & 63) << KEY_DSCP;
	__builtin_memcpy(k->addrs, p->addrs, sizeof(k->addrs));
	k->is6 = !p->is4;
	__u32 fragment = p->is4 ? BE16(h, IP4(frag_off)) : 0, offset = fragment & 0x1fff;
	bits |= (fragment >> 14 & 1) * KEY_DONT_FRAGMENT | (fragment >> 13 & 1) * KEY_MORE;
	if (!p->is4 && protocol == IPPROTO_FRAGMENT) {
		start += 8;
		if (p->length < start || (void *)(h + IPV6_END + 8) > end)
			return 0;
		protocol = h[IPV6_END];
		if (protocol == IPPROTO_FRAGMENT || may_hide_a_route(protocol))
			return 0;
		offset = BE16(h, IPV6_END + 2) >> 3;
		bits |= KEY_FRAGMENT_HEADER | (h[IPV6_END + 3] & 1) * KEY_MORE;
	}
	k->numbers = (__u64)(p->length - ETH_HLEN) << KEY_LENGTH | (__u64)protocol << KEY_PROTOCOL;
	k->bits = bits;
	if (offset) {
		k->bits |= KEY_LATER;
		return offset > 1 || protocol != IPPROTO_TCP;
	}
	__u8 *at = h + bounded(start, 64);
	int rest = p->length - start;
	if (protocol == (p->is4 ? IPPROTO_ICMP : IPPROTO_ICMPV6)) {
		if (rest < 4 || (void *)(at + 4) > end)
			return 0;
		k->numbers |= (__u64)at[0] << KEY_SOURCE_PORT | (__u64)at[1] << KEY_DESTINATION_PORT;
		k->bits |= KEY_ICMP;
		return 1;
	}
	int least = port_header(protocol);
	if (!least)
		return 1;
	if (rest < least || (void *)(at + 8) > end)
		return 0;
	k->numbers |= (__u64)BE16(at, 0) << KEY_SOURCE_PORT | (__u64)BE16(at, 2) << KEY_DESTINATION_PORT;
	k->bits |= KEY_PORTS;
	if (protocol != IPPROTO_TCP)
		return !has_fabric || protocol != IPPROTO_UDP || BE16(at, 2) != TUNNEL_PORT;
	if ((void *)(at + 20) > end)
		return 0;
	k->bits |= BE16(at, 12) & 0xfff;
	return 1;
}

// try_entry returns 1 if the slot has nothing better, 0 to go on, and -1 if it was disturbed.
__noinline int try_entry(struct search *s, __u32 at)
{
	void *array = s ? bpf_map_lookup_elem(&tries, &s->array) : 0;
	struct entry *e = array ? line(array, at) : 0;
	if (!e)
		return -1;
	if (e->verdict.rule >= s->best.rule)
		return 1;
	struct key *k = &s->key;
	__u64 inside = (k->numbers + KEY_SPARES - e->low) & (e->high - k->numbers);
	__u64 differences = ((k->addrs[0] & e->mask) ^ e->value) | (~inside & KEY_SPARES) | ((k->bits & e->bits_mask) ^ e->bits);
	if (!differences && k->is6) {
		__u64 *wide = line(array, at + 1);
		if (!wide)
			return -1;
		for (int i = 0; i < 3; i++)
			differences |= (k->addrs[i + 1] & wide[i + 3]) ^ wide[i];
	}
	if (!differences)
		s->best = e->verdict;
	return !differences || !e->verdict.more;
}

// address_word returns a part of a key's source (0) or destination (1), as a number.
static __always_inline __u32 address_word(struct key *k, __u32 field, __u32 part)
{
	return __builtin_bswap32(((__u32 *)k->addrs)[bounded(k->is6 ? 4 * field + part : field, 8)]);
}

// halve takes one step of a search in a list.
__noinline int halve(struct search *s, __u32 field)
{
	void *array = s ? bpf_map_lookup_elem(&tries, &s->array) : 0;
	if (!array)
		return 0;
	s->middle = (s->below + s->above) / 2;
	int beyond = 0;
	for (int part = 0; part < (s->key.is6 ? 4 : 1); part++) {
		__u32 edge = word(array, s->edges + (s->middle << (2 * s->key.is6 & 2)) + part);
		__u32 address = address_word(&s->key, field, part);
		beyond = edge > address;
		if (edge != address)
			break;
	}
	if (beyond)
		s->above = s->middle;
	else
		s->below = s->middle + 1;
	return 0;
}

// start_search reads the index of the list at a line. It fails if it was disturbed.
__noinline int start_search(struct search *s, __u32 list, __u32 field)
{
	void *array = s ? bpf_map_lookup_elem(&tries, &s->array) : 0;
	__u32 *header = array ? line(array, s->filter + list) : 0;
	if (!header)
		return 0;
	__u32 start = 16 * (s->filter + list), place = start + 2 + (address_word(&s->key, field, 0) >> (header[0] & 31));
	s->edges = start + header[1];
	s->below = word(array, place);
	s->above = word(array, place + 1);
	return 1;
}

// is_listed searches a list, as list.go does. It returns -1 if it was disturbed. It is no
// function of its own, because Linux 6.12 counts at least 32 of a program's 512 bytes of stack for each.
static __always_inline int is_listed(struct search *s, __u32 list, __u32 field)
{
	if (!start_search(s, list, field))
		return -1;
#pragma nounroll
	for (int step = 0; step < LIST_STEPS; step++) {
		if (s->below >= s->above)
			return s->below & 1;
		halve(s, field);
	}
	return -1;
}

// try_table returns 1 if later tables have nothing better, 0 to go on, and -1 to give up.
__noinline int try_table(struct search *s, __u32 at)
{
	void *array = s ? bpf_map_lookup_elem(&tries, &s->array) : 0;
	struct table *t = array ? line(array, s->filter + at) : 0;
	if (!t)
		return -1;
	if (t->first_rule >= s->best.rule)
		return 1;
	for (int field = 0; field < 2; field++) {
		int listed = t->lists[field] ? is_listed(s, t->lists[field], field) : 1;
		if (listed <= 0)
			return listed;
	}
	__u64 sum = s->key.addrs[0] & t->addrs[0];
	for (int i = 1; i < 4 && s->key.is6; i++) {
		__u64 product = (s->key.addrs[i] & t->addrs[i]) * MIX_FINAL;
		sum ^= product << 16 * i | product >> (64 - 16 * i);
	}
	__u64 hash = (sum * MIX_FIRST + (s->key.numbers & t->numbers) * MIX_SECOND) >> (t->shift & 63);
	__u32 first = word(array, 16 * (s->filter + t->slots) + hash);
	if (!first)
		return 0;
#pragma nounroll
	for (int i = 0; i < FILTER_CHAIN; i++) {
		int result = try_entry(s, s->filter + first + (i << (s->key.is6 & 1)));
		if (result)
			return result > 0 ? 0 : -1;
	}
	return -1;
}

// judge adds the first rule of a filter that matches, and returns the packet's fate.
__noinline int judge(struct search *s, __u32 filter, struct hits *hits)
{
	void *array = s ? bpf_map_lookup_elem(&tries, &s->array) : 0;
	__u32 *header = array ? line(array, filter) : 0;
	struct entry *last = array ? line(array, filter + 1) : 0;
	if (!header || !last || !hits)
		return FATE_WORKER;
	s->filter = filter;
	s->best = last->verdict;
	__u32 first = s->key.is6 ? header[2] : header[0], count = s->key.is6 ? header[3] : header[1];
	int result = 0;
#pragma nounroll
	for (__u32 i = 0; i < FILTER_TABLES && i < count && !result; i++)
		result = try_table(s, first + i);
	if (result < 0 || s->best.goes_on)
		return FATE_WORKER;
	hits->verdicts[bounded(hits->count++, FILTERS_IN + 1)] = s->best;
	switch (s->best.action) {
	case RULE_ACCEPT:
	case RULE_POLICE:
		return FATE_FORWARD;
	case RULE_DROP:
		return FATE_FILTERED;
	case RULE_LINUX:
		return FATE_LINUX;
	}
	return FATE_WORKER;
}

static __always_inline int check_source(struct bank *b, struct packet *p, __u32 slot, __u8 check)
{
	__u64 id = p->is4 ? lookup(0, 0, __builtin_bswap32(p->addrs[0])) : lookup(1, __builtin_bswap64(p->addrs[0]), __builtin_bswap64(p->addrs[1]));
	if (id >= b->group_count)
		return FATE_WORKER;
	struct origin o = b->origins[bounded(id, GROUPS)];
	if (check == REVERSE_LOOSE)
		return o.routed ? FATE_FORWARD : FATE_REVERSE;
	int found = 0;
#pragma unroll
	for (int i = 0; i < ORIGIN_PORTS; i++)
		found |= o.slots[i] == slot + 1;
	return found ? FATE_FORWARD : o.more ? FATE_WORKER : FATE_REVERSE;
}

// screen returns the fate of a routed packet.
__noinline int screen(struct search *s, struct packet *p, struct way *way, struct hits *hits)
{
	struct bank *b = way ? bank_of(way->generation) : 0;
	if (!b || !s || !p || !hits)
		return FATE_WORKER;
	struct guard *in = &b->guards[bounded(way->in, PORTS)];
	__u32 out = b->guards[bounded(way->hop.slot, PORTS)].out, family = p->is4 ? 1 : 2;
	int fate = in->reverse ? check_source(b, p, way->in, in->reverse) : FATE_FORWARD;
	s->array = b->filters;
	hits->count = 0;
#pragma unroll
	for (int i = 0; i < FILTERS_IN; i++)
		if (fate == FATE_FORWARD && in->in[i])
			fate = judge(s, in->in[i], hits);
	way->admitted = fate == FATE_FORWARD;
	if (fate == FATE_FORWARD && (in->ignored & family))
		fate = FATE_LINUX;
	if (fate == FATE_FORWARD && p->length - ETH_HLEN > way->hop.mtu)
		fate = FATE_WORKER;
	if (fate == FATE_FORWARD && out)
		fate = judge(s, out, hits);
	return fate == FATE_LINUX && !(in->linux_forwards & family) ? FATE_WORKER : fate;
}

// charge counts a packet for a rule, and reports whether any policer lets it through.
__noinline int charge(struct verdict *v, __u32 length)
{
	__u32 index = ARRAY_ACCOUNTS;
	void *array = bpf_map_lookup_elem(&tries, &index);
	if (!array || !v)
		return 1;
	// The meters come first, and then each shard's counts, two to a line.
	__u32 at = bpf_get_smp_processor_id() % ACCOUNT_SHARDS * RULE_ACCOUNTS + v->account;
	__u64 *counts = line(array, RULE_ACCOUNTS / 8 + at / 2);
	if (!counts)
		return 1;
	counts += 4 * bounded(at, 2);
	__sync_fetch_and_add(&counts[0], 1);
	__sync_fetch_and_add(&counts[1], length);
	__u64 *meter = v->action == RULE_POLICE ? line(array, v->account / 8) : 0;
	if (!meter)
		return 1;
	meter += bounded(v->account, 8);
	__u64 now = bpf_ktime_get_ns() * TICKS_PER_NANOSECOND, paid = *(volatile __u64 *)meter, cost = v->cost * (v->bytes ? length : 1) >> COST_BITS;
	if (paid > now + (__u64)v->burst * 1000 * TICKS_PER_NANOSECOND) {
		__sync_fetch_and_add(&counts[2], 1);
		return 0;
	}
	// A race between CPUs can lose a charge only while the policer is idle.
	if (paid < now)
		*meter = now + cost;
	else
		__sync_fetch_and_add(meter, cost);
	return 1;
}

// settle_hits charges the packet that was screened last, and reports whether the policers let it through.
__noinline int settle_hits(__u32 length)
{
	struct scratch *s = scratch_now();
#pragma unroll
	for (int i = 0; i <= FILTERS_IN; i++)
		if (!s || (i < s->hits.count && !charge(&s->hits.verdicts[i], length)))
			return 0;
	return 1;
}
