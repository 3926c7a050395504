// Finding a packet's next hop, in memory that the router writes meanwhile.
// dataplane/internal/shortcut has the same structures, and fib/direct the tries' format.

// In a table that is half full, fewer than one entry in a million lies further from its place.
#define PROBES 64

struct hop {
	__u32 macs[3];
	__u32 ifindex;
	__u16 mtu; // 0 if the worker must look closer
	__u16 slot;
	__u8 attached; // the destination is the neighbour
	__u8 stacked;  // the port has a stack
	__u8 filtered; // and a filter on its way out
	__u8 discards; // unless 0, why Linux must not forward it either
};

enum { DISCARDS_BY_ROUTE = 1, DISCARDS_WITHOUT_WORKER };

struct wire {
	__u32 ifindex, slot;
};

struct stack {
	__u32 tags[2], count;
	struct wire wires[MEMBERS];
};

// way is the result of routing.
struct way {
	struct hop hop;
	struct wire wire;
	__u32 tags[2];
	// The slot that the packet came in by, and whether that or the way out has a guard.
	__u16 in;
	__u8 guarded;
	__u8 connected; // the packet is a connection's, and is translated
	__u8 admitted; // by the guard of its way in
	__u8 shortest; // keeps it from being balanced
	// Of a tunnel that ends here: its TTL, or else 0, and the content's new ECN field.
	__u8 outer_ttl, ecn;
	__u64 generation;
	// Of a tunnel that starts here, as on the wire: its addresses, or else 0, and its ports.
	__u64 ends;
	__u32 ports;
	__u16 turn;
	__u16 bounce; // the intermediate's counter, or 0
};

// leg is one next hop towards an intermediate. Its MTU allows for the tunnel.
struct leg {
	struct hop hop;
	__be32 address; // 0 if packets need no tunnel
	__u32 bounce;
};

struct area {
	__u16 buckets[BUCKETS];
	__u32 first_way; // that of the intermediate which its buckets call 0
	__u32 stride;    // from one turn's bucket to the next
	// With a split by packet, the length that every leg takes, and otherwise -1.
	int in_turn;
};

struct net {
	__u64 hi, lo, mask_hi, mask_lo;
};

struct tap {
	struct net source, destination, host;
	__u16 slot, port;
	// Whether it keeps to that slot, sees what leaves, and may match a tunnel's own headers.
	__u8 on, leaving, tunnels, protocol;
};

struct guard {
	__u32 in[FILTERS_IN], out;
	__u8 checks, reverse, ignored, linux_forwards;
	__u8 learned; // its first filter has rules from neighbours
	__u8 covers;  // the paths that implement all of the port's features
	__u8 tracked; // only the packets of connections are Carom's
};

struct origin {
	__u16 slots[ORIGIN_PORTS];
	__u8 routed, more;
};

struct host {
	__u64 hi, lo;
	struct hop hop;
	__u32 used;
};

struct group {
	__u16 first, count;
};

struct bank {
	__u64 salt;
	__u32 group_count, host_count;
	__u8 on[PORTS]; // whether a port takes the shortcut
	struct group groups[GROUPS];
	struct hop hops[HOPS];
	struct host hosts[HOSTS];
	struct stack stacks[PORTS];
	__u32 filters; // their array
	__u8 stands_by;  // the tables may be used without the process
	__u8 has_fabric; // so a packet for the tunnels' port may be judged by its content
	struct guard guards[PORTS];
	struct origin origins[GROUPS];
	__u8 diverts, services; // whether needs_worker has anything to look for, and claim_of
	__u16 tap_count;
	__be32 address; // of this router's tunnels, or 0
	struct tap taps[TAPS];
	__u8 roles[PORTS];
	__u8 areas_of[GROUPS]; // each one higher
	struct area areas[AREAS];
	__u16 pairs_of[GROUPS]; // each one higher, or 0 for the area's own buckets
	__u16 pairs[PAIRS][PAIR_BUCKETS];
	__u32 ways[LEGS];
	struct leg legs[LEGS];
	__u64 mark_count;
	__u32 marks[MARKS]; // a hash table of hashes
};

// The router writes only to the bank that the generation's lowest bit does not
// select, and changes the generation before it reuses any memory of the tries.
// So what was read between two equal readings of it is consistent.
struct shared {
	volatile __u64 generation;
	__u64 unused[7];
	// Set, by slot, once a port has refused a whole batch. See tally.h.
	volatile __u8 refusing[PORTS];
	// Unless 0, a port takes frames only on CPUs numbered below this.
	__u16 cpus[PORTS];
	struct bank banks[2];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 1);
	__uint(map_flags, BPF_F_MMAPABLE);
	__type(key, __u32);
	__uint(value_size, sizeof(struct shared));
} shared SEC(".maps");

// IPv4, IPv6, and from ARRAY_FILTERS on what filter.h needs.
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	__uint(max_entries, ARRAYS);
	__type(key, __u32);
	__array(values, struct rows);
} tries SEC(".maps");

// after returns 0, but only once a value is known. An address that includes it
// is read after that value on any processor, and BPF has no cheaper barrier.
static __always_inline __u64 after(__u64 value)
{
	asm volatile("%0 &= 0" : "+r"(value));
	return value;
}

static __always_inline struct bank *bank_of(__u64 generation)
{
	__u32 zero = 0;
	struct shared *s = bpf_map_lookup_elem(&shared, &zero);
	return s ? &s->banks[bounded(generation, 2)] : 0;
}

// word reads as "no route" outside the trie.
static __always_inline __u32 word(void *trie, __u32 at)
{
	__u32 row = at / ROW_WORDS;
	volatile __u32 *words = bpf_map_lookup_elem(trie, &row);
	return words ? words[bounded(at, ROW_WORDS)] : 0;
}

static __always_inline __u32 in_packed(void *trie, __u32 node, __u32 byte)
{
	__u32 header = word(trie, node + (byte >> 4)), starts = (header & 0xffff) >> (~byte & 15);
	return word(trie, node + (header >> 16) + __builtin_popcount(starts));
}

// walk returns the group of a destination, or a higher number if it was disturbed.
static __always_inline __u32 walk(__u32 is6, __u64 hi, __u64 lo)
{
	void *trie = bpf_map_lookup_elem(&tries, &is6);
	if (!trie)
		return 0;
	if (!is6)
		hi = lo << 32;
	__u32 entry = word(trie, hi >> 48), byte = hi >> 40 & 0xff;
	if (entry <= MAX_LEAF)
		return entry;
	__u32 width = entry & 3; // a word holds 1 << width slots
	entry = word(trie, entry - width + (byte >> width)) >> (byte << (5 - width) & 31) & ~0u >> (32 - (32 >> width));
	hi = hi << 24 | lo >> 40;
	lo <<= 24;
#pragma nounroll
	for (int depth = 24; depth < 128 && entry > MAX_LEAF; depth += 8) {
		entry = in_packed(trie, entry, hi >> 56);
		hi = hi << 8 | lo >> 56;
		lo <<= 8;
	}
	return entry;
}

__noinline __u32 lookup(__u32 is6, __u64 hi, __u64 lo) { return walk(is6, hi, lo); }

// folded_product is the two halves of a 128-bit product, exclusive-ored.
static __always_inline __u64 folded_product(__u64 a, __u64 b)
{
	__u64 a0 = (__u32)a, a1 = a >> 32, b0 = (__u32)b, b1 = b >> 32;
	__u64 middle = a1 * b0 + (a0 * b0 >> 32), carry = (a0 * b1 + (__u32)middle) >> 32;
	return (a1 * b1 + (middle >> 32) + carry) ^ a * b;
}

__noinline __u64 mix(__u64 a, __u64 b, __u64 key)
{
	__u64 first = folded_product(a ^ key ^ MIX_FIRST, b ^ (key << 29 | key >> 35) ^ MIX_SECOND);
	return folded_product(first, MIX_FINAL);
}

// flow_hash is the workers', so that a flow has one path whoever forwards it.
static __always_inline __u64 flow_hash(struct packet *p, __u64 salt)
{
	if (p->is4)
		return mix(p->addrs[0], p->rest, salt);
	return mix(mix(p->addrs[0], p->addrs[1], salt) ^ mix(p->addrs[2], p->addrs[3], ~salt), p->rest, salt);
}

__noinline int has_hash(__u64 generation, __u64 hash)
{
	struct bank *b = bank_of(generation);
#pragma nounroll
	for (int i = 0; b && i < PROBES; i++) {
		__u32 mark = b->marks[bounded((hash + i) & (b->mark_count - 1), MARKS)];
		if (!mark || mark == (hash >> 32 | 1))
			return mark != 0;
	}
	return 1;
}

// is_marked errs for about one address in 2^31, which a stranger cannot find without the salt.
static __always_inline int is_marked(struct bank *b, struct way *way, __u64 hi, __u64 lo, __u32 as)
{
	return has_hash(way->generation, mix(hi, lo, b->salt + as));
}

static __always_inline int find_host(struct bank *b, struct packet *p, struct hop *to)
{
	__u64 start = mix(p->hi, p->lo, to->slot), mask = b->host_count - 1;
#pragma nounroll
	for (int i = 0; i < PROBES && b->host_count; i++) {
		struct host *h = &b->hosts[bounded((start + i) & mask, HOSTS)];
		if (!h->hop.mtu)
			break;
		if (h->hi == p->hi && h->lo == p->lo && h->hop.slot == to->slot) {
			if (!h->used)
				h->used = 1;
			*to = h->hop;
			return 1;
		}
	}
	return 0;
}

static __always_inline int find_wire(struct bank *b, struct packet *p, struct way *way)
{
	struct stack *s = &b->stacks[bounded(way->hop.slot, PORTS)];
	__u32 count = s->count, member = 0;
	if (count > 1) {
		__u64 hash = way->ends ? mix(way->ends, (__u64)way->ports << 8 | IPPROTO_UDP, b->salt) : flow_hash(p, b->salt);
		member = (__u16)(hash >> MEMBER_SHIFT) * count >> 16;
	}
	way->wire = s->wires[bounded(member, MEMBERS)];
	way->tags[0] = s->tags[0];
	way->tags[1] = s->tags[1];
	return count > 0;
}

// balance chooses a packet's intermediate, and fails if a worker must.
static __always_inline int balance(struct bank *b, struct area *a, __u32 pair, struct packet *p, struct way *way)
{
	// A worker would draw again, and so favour the legs that XDP can take.
	if (a->in_turn >= 0 && p->length - ETH_HLEN > a->in_turn)
		return 0;
	__u64 hash = flow_hash(p, b->salt);
	__u64 at = bounded(a->in_turn < 0 ? hash >> BUCKET_SHIFT : way->turn * a->stride, BUCKETS);
	__u32 owner = pair ? b->pairs[bounded(pair - 1, PAIRS)][bounded(at >> PAIR_SHIFT, PAIR_BUCKETS)] : a->buckets[at];
	__u32 run = b->ways[bounded(a->first_way + owner, LEGS)];
	struct leg *l = &b->legs[bounded((run >> LEG_BITS) + ((__u64)(__u32)hash * bounded(run, 1 << LEG_BITS) >> 32), LEGS)];
	way->bounce = l->bounce;
	if (l->address) {
		way->hop = l->hop;
		way->ends = (__u64)l->address << 32 | b->address;
		way->ports = bpf_htons(hash >> 32 | 0xc000) | (__u32)bpf_htons(TUNNEL_PORT) << 16; // an ephemeral one
	}
	return 1;
}

// route fills in a way, which has no MTU without a next hop. It returns a sum of what it has read.
__noinline __u64 route(struct packet *p, struct way *way)
{
	struct bank *b = way ? bank_of(way->generation) : 0;
	if (!b || !p)
		return 0;
	struct hop *to = &way->hop;
	__u64 id = lookup(!p->is4 + after(way->generation), p->hi, p->lo);
	struct group g = id < b->group_count ? b->groups[bounded(id, GROUPS)] : (struct group){};
	int found = g.count;
	if (found) {
		if (g.count > 1)
			g.first += (__u64)(__u32)flow_hash(p, b->salt) * g.count >> 32;
		*to = b->hops[bounded(g.first, HOPS)];
		__u32 area = 0;
		if (b->address && !way->shortest && b->roles[bounded(way->in, PORTS)] & ROLE_EDGE)
			area = b->areas_of[bounded(id, GROUPS)];
		if (area)
			found = balance(b, &b->areas[bounded(area - 1, AREAS)], b->pairs_of[bounded(id, GROUPS)], p, way);
		found = found && (!to->attached || find_host(b, p, to));
		way->wire = (struct wire){to->ifindex, to->slot};
		if (found && to->stacked)
			found = find_wire(b, p, way);
	}
	if (!found)
		to->mtu = 0;
	way->guarded = b->guards[bounded(way->in, PORTS)].checks | (found && to->filtered);
	return id | to->macs[0] | to->macs[1] | to->macs[2] | to->mtu | way->wire.ifindex | way->wire.slot | way->tags[0] | way->tags[1] | way->ends | way->guarded;
}
