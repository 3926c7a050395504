//go:build ignore

// The ingress filter of the tap through which workers give packets back to
// Linux. It makes each arrive on the port that it first came in on, whose index
// follows the frame. IP takes that for padding.

#include <linux/bpf.h>
#include <linux/pkt_cls.h>

#include <bpf/bpf_helpers.h>

SEC("tc")
int give_back(struct __sk_buff *skb)
{
	__u32 port;
	if (bpf_skb_load_bytes(skb, skb->len - sizeof(port), &port, sizeof(port)))
		return TC_ACT_SHOT;
	return bpf_redirect(port, BPF_F_INGRESS);
}

char _license[] SEC("license") = "Dual MIT/GPL";
