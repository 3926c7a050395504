// Counting. A redirect takes effect after the program has returned, so two
// tracepoints tell what became of the frames. They fire for every program of
// the machine, but ours are the only frames on a CPU while it has any queued.
//
// A kernel may pass over a tracing program, as some do while the interrupted
// task is one that they shield. Frames that it never reports count as sent.

#include <asm-generic/errno.h>

#define FULL_BATCH 16 // DEV_MAP_BULK_SIZE

struct traffic {
	__u64 packets, bytes;
};

// tally is one CPU's counts for one port.
struct tally {
	struct traffic received, queued, sent;
	__u64 dropped, finished;
	// What a VLAN, a bond or a macvlan had of its wires' traffic.
	struct traffic stacked_in, stacked_out;
	// What a guard kept from being forwarded, from FATE_LINUX on.
	__u64 stopped[4];
	__u64 wrapped, unwrapped, accelerated;
	__u64 turn; // the place in the round robin of buckets
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, PORTS);
	__type(key, __u32);
	__type(value, struct tally);
} tallies SEC(".maps");

// The slot of each interface index.
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, PORTS);
	__type(key, __u32);
	__type(value, __u32);
} slots SEC(".maps");

static __always_inline struct tally *tally_of(__u32 slot) { return bpf_map_lookup_elem(&tallies, &slot); }

// is_refusal tells a port that will go on refusing from one whose ring is full, as gve and sfc
// report with an error, or whose link is down. A veth refuses, yet still claims the feature,
// if its peer turned GRO off while it was down.
static __always_inline int is_refusal(int error) { return error == -ENXIO || error == -EOPNOTSUPP || error == -EINVAL; }

static __always_inline void settle(__u32 ifindex, __u64 sent, __u32 dropped, int error, int emptied)
{
	__u32 *slot = bpf_map_lookup_elem(&slots, &ifindex);
	struct tally *t = slot ? tally_of(*slot) : 0;
	__u64 frames = sent + dropped;
	if (!t || !frames || frames > t->queued.packets)
		return;
	if (emptied) {
		frames = t->queued.packets;
		sent = frames - dropped;
	}
	// Which frames these were is not known, so they count as average.
	__u64 bytes = t->queued.bytes * frames / t->queued.packets;
	t->queued.packets -= frames;
	t->queued.bytes -= bytes;
	t->sent.packets += sent;
	t->sent.bytes += bytes * sent / frames;
	t->dropped += dropped;
	// Without the process there are no workers to fall back on, and nobody who would try again.
	__u32 zero = 0;
	struct shared *s = is_refusal(error) && era_now() == LIVING ? bpf_map_lookup_elem(&shared, &zero) : 0;
	if (s)
		s->refusing[bounded(*slot, PORTS)] = 1;
}

struct net_device {
	int ifindex;
} __attribute__((preserve_access_index));

// The arguments are the two devices, the frames sent and dropped, and an error.
SEC("tp_btf/xdp_devmap_xmit")
int transmitted(__u64 *args)
{
	__u32 sent = args[2], dropped = args[3];
	settle(((struct net_device *)args[1])->ifindex, sent, dropped, args[4], sent + dropped < FULL_BATCH);
	return 0;
}

// The last three of the arguments are the map's type, its id and the key.
SEC("tp_btf/xdp_redirect_err")
int refused(__u64 *args)
{
	if ((__u32)args[4] == BPF_MAP_TYPE_DEVMAP_HASH)
		settle(args[6], 0, 1, 0, 0);
	return 0;
}
