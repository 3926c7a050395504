// rte_acl on five-field rules, with its best vector code for this processor.
//
//   acl CPU RULES HEADERS   one timed pass for every line of input
//
// RULES has nine numbers on each line. HEADERS is an array of struct header.
// A pass prints its nanoseconds for a packet, and a checksum of the rules found.
#define _GNU_SOURCE
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <time.h>

#include <rte_acl.h>
#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_malloc.h>

#define BATCH 256
#define MAX_HEADERS (1 << 22)
#define HUGE_PAGE (2UL << 20)

struct header {
	uint8_t protocol, unused[3];
	uint32_t source, destination;
	uint16_t source_port, destination_port;
};

RTE_ACL_RULE_DEF(rule, 5);

static void fail(const char *what)
{
	fprintf(stderr, "cannot %s (%s)\n", what, rte_strerror(rte_errno));
	exit(1);
}

static struct rte_acl_ctx *build(FILE *rules)
{
	const size_t size = 2048UL << 20;
	void *memory = RTE_PTR_ALIGN_CEIL(mmap(NULL, size + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0), HUGE_PAGE);
	madvise(memory, size, MADV_HUGEPAGE);
	if (rte_malloc_heap_create("acl") || rte_malloc_heap_memory_add("acl", memory, size, NULL, 0, HUGE_PAGE))
		fail("create a heap");
	struct rte_acl_ctx *acl = rte_acl_create(&(struct rte_acl_param){"acl", rte_malloc_heap_get_socket("acl"), sizeof(struct rule), 100000});
	unsigned n[9];
	for (int i = 1; acl && fscanf(rules, "%u %u %u %u %u %u %u %u %u", n, n + 1, n + 2, n + 3, n + 4, n + 5, n + 6, n + 7, n + 8) == 9; i++) {
		struct rule r = {{.category_mask = 1, .priority = RTE_ACL_MAX_PRIORITY - i, .userdata = i}, {
			{.value.u8 = n[0], .mask_range.u8 = n[0] ? 0xff : 0}, {.value.u32 = n[1], .mask_range.u32 = n[2]}, {.value.u32 = n[3], .mask_range.u32 = n[4]},
			{.value.u16 = n[5], .mask_range.u16 = n[6]}, {.value.u16 = n[7], .mask_range.u16 = n[8]},
		}};
		if (rte_acl_add_rules(acl, (struct rte_acl_rule *)&r, 1))
			fail("add a rule");
	}
	struct rte_acl_config config = {.num_categories = 1, .num_fields = 5, .defs = {
		{RTE_ACL_FIELD_TYPE_BITMASK, 1, 0, 0, offsetof(struct header, protocol)},
		{RTE_ACL_FIELD_TYPE_MASK, 4, 1, 1, offsetof(struct header, source)},
		{RTE_ACL_FIELD_TYPE_MASK, 4, 2, 2, offsetof(struct header, destination)},
		{RTE_ACL_FIELD_TYPE_RANGE, 2, 3, 3, offsetof(struct header, source_port)},
		{RTE_ACL_FIELD_TYPE_RANGE, 2, 4, 3, offsetof(struct header, destination_port)},
	}};
	if (!acl || rte_acl_build(acl, &config))
		fail("build the tries");
	return acl;
}

static double now(void)
{
	struct timespec t;
	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &t);
	return t.tv_sec * 1e9 + t.tv_nsec;
}

int main(int argc, char **argv)
{
	char *eal[] = {argv[0], "-l", argv[1], "--no-huge", "-m", "64", "--no-pci", "--no-shconf", "--no-telemetry", "--log-level=*:error", "--force-max-simd-bitwidth=512"};
	FILE *rules, *traffic;
	if (argc != 4 || rte_eal_init(RTE_DIM(eal), eal) < 0 || !(rules = fopen(argv[2], "r")) || !(traffic = fopen(argv[3], "r")))
		fail("start");
	struct rte_acl_ctx *acl = build(rules);
	static struct header headers[MAX_HEADERS];
	size_t count = fread(headers, sizeof(headers[0]), MAX_HEADERS, traffic);
	while (getchar() == '\n') {
		double best = 1e18;
		uint64_t sum = 0;
		const enum rte_acl_classify_alg methods[] = {RTE_ACL_CLASSIFY_DEFAULT, RTE_ACL_CLASSIFY_AVX2, RTE_ACL_CLASSIFY_AVX512X16, RTE_ACL_CLASSIFY_AVX512X32};
		for (size_t m = 0; m < RTE_DIM(methods); m++) {
			if (rte_acl_set_ctx_classify(acl, methods[m]))
				continue;
			double start = now();
			sum = 0;
			for (size_t at = 0; at + BATCH <= count; at += BATCH) {
				const uint8_t *data[BATCH];
				uint32_t found[BATCH];
				for (int i = 0; i < BATCH; i++)
					data[i] = (const uint8_t *)&headers[at + i];
				rte_acl_classify(acl, data, found, BATCH, 1);
				for (int i = 0; i < BATCH; i++)
					sum += (uint64_t)found[i] * (i + 1);
			}
			best = RTE_MIN(best, now() - start);
		}
		printf("%f %lu\n", best / count, sum);
		fflush(stdout);
	}
	return 0;
}
