//go:build ignore

// A NIC for tests, with zero-copy AF_XDP and the demands of Intel's and
// Mellanox's drivers. Each write to its parameter add_cable makes a cable from
// strictN to plainN, with the lowest free N. The strict end:
//
//   - holds a whole ring of frames for each bound queue, and takes more only when it is polled;
//   - stops at a frame that finds the socket's ring full, if the socket asked to be told when to wake it;
//   - reads a frame that it sends, and completes it, some milliseconds late;
//   - accepts a bind without a native program, and then refuses to send;
//   - refuses a bind on a receive queue without a transmit queue;
//   - refuses native XDP with LRO on, saying so only in the kernel's log, and above an MTU of 3046;
//   - drops its carrier at each attach, detach and bind;
//   - keeps its frames for a while after their socket has closed;
//   - refuses frames from XDP while it resets or has no carrier, and on a CPU that has no transmit queue.
//
// The words that are written to add_cable give it more quirks, each after a real driver.
// `ethtool -S` counts what it saw, and any frame that it was given twice.

#include <linux/bpf.h>
#include <linux/delay.h>
#include <linux/etherdevice.h>
#include <linux/ethtool.h>
#include <linux/filter.h>
#include <linux/if_vlan.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/rtnetlink.h>
#include <linux/version.h>
#include <net/xdp_sock_drv.h>

#define QUEUES 4
#define RX_RING 2048
#define TX_RING 256
#define MAX_XDP_MTU 3046

#define HAS_FEATURES (LINUX_VERSION_CODE >= KERNEL_VERSION(6, 3, 0))
#define HAS_PARTS_AND_TAGS (LINUX_VERSION_CODE >= KERNEL_VERSION(6, 8, 0))

enum quirk {
	CUTS,         // uses only the whole KiB of a zero-copy buffer, as igb does
	REDIRECTLESS, // drops what a native program redirects, and says that it cannot redirect, as ixgbevf does
	SWALLOWS,     // drops that too, and does not say so
	SPLITS,       // takes any MTU, and above 3046 leaves a frame's first buffer empty, as mlx5 does
	STRIPS,       // strips VLAN tags whatever it is told, and tells a program that asks
	CROWDED,      // takes only part of one batch from XDP in four, and fails the next as gve does with a full ring
	MUTE,         // refuses every request to send from a zero-copy socket
	QUIRKS,
};
static const char *const quirk_names[QUIRKS] = {"cuts", "redirectless", "swallows", "splits", "strips", "crowded", "mute"};

enum { ATTACHES, BINDS, HELD, GIVEN_TWICE, NO_BUFFER, NOT_REDIRECTED, SENT, LOST_ON_WIRE, BOUNCED, REFUSED, COUNTS };
static const char count_names[COUNTS][ETH_GSTRING_LEN] = {
	"attaches", "binds", "held", "given_twice", "no_buffer", "not_redirected", "sent", "lost_on_wire", "bounced", "refused",
};

struct queue {
	struct napi_struct napi;
	struct xdp_rxq_info info;
	struct sk_buff_head wire;
	struct delayed_work interrupt;
	struct xsk_buff_pool *pool;
	struct xdp_buff *rx[RX_RING];
	struct xdp_desc tx[TX_RING];
	unsigned int rx_first, rx_count, tx_count;
	unsigned long tx_due;
	int tag; // that was stripped from the frame in hand, or -1
};

struct nic {
	struct net_device *dev, *peer;
	bool strict, running, has[QUIRKS];
	atomic_t batches;
	struct bpf_prog *program;
	struct delayed_work link;
	atomic_long_t counts[COUNTS];
	struct queue *queues;
};

static struct platform_device *bus;

// The frames that any ring holds, by DMA address.
static DEFINE_XARRAY(owned);

static void count(struct nic *nic, int what) { atomic_long_inc(&nic->counts[what]); }

static void own(struct nic *nic, dma_addr_t frame)
{
	count(nic, HELD);
	if (xa_insert_bh(&owned, frame >> 11, xa_mk_value(1), GFP_ATOMIC) == -EBUSY)
		count(nic, GIVEN_TWICE);
}

static void disown(struct nic *nic, dma_addr_t frame)
{
	atomic_long_dec(&nic->counts[HELD]);
	xa_erase_bh(&owned, frame >> 11);
}

static void hand_up(struct sk_buff *skb, int tag)
{
	skb->protocol = eth_type_trans(skb, skb->dev);
	if (tag >= 0)
		__vlan_hwaccel_put_tag(skb, htons(ETH_P_8021Q), tag);
	netif_rx(skb);
}

static void deliver(struct net_device *to, void *data, unsigned int len)
{
	struct sk_buff *skb = netdev_alloc_skb_ip_align(to, len);

	if (!skb)
		return;
	skb_put_data(skb, data, len);
	hand_up(skb, -1);
}

static void to_plain_end(struct nic *nic, void *data, unsigned int len)
{
	count(nic, netif_carrier_ok(nic->dev) ? SENT : LOST_ON_WIRE);
	if (netif_carrier_ok(nic->dev))
		deliver(nic->peer, data, len);
}

static netdev_tx_t start_xmit(struct sk_buff *skb, struct net_device *dev)
{
	struct nic *nic = netdev_priv(dev), *strict = netdev_priv(nic->peer);
	struct queue *q;

	if (nic->strict) {
		deliver(nic->peer, skb->data, skb->len);
		goto done;
	}
	skb_clear_hash(skb);
	q = &strict->queues[skb_get_hash(skb) % nic->peer->real_num_rx_queues];
	if (!READ_ONCE(strict->running))
		goto done;
	// Without a buffer there is no interrupt either.
	if (READ_ONCE(q->pool) && skb_queue_len_lockless(&q->wire) >= READ_ONCE(q->rx_count)) {
		count(strict, NO_BUFFER);
	} else if (skb_queue_len_lockless(&q->wire) < RX_RING) {
		skb_orphan(skb);
		skb_queue_tail(&q->wire, skb);
		napi_schedule(&q->napi);
		return NETDEV_TX_OK;
	}
done:
	dev_kfree_skb_any(skb);
	return NETDEV_TX_OK;
}

static struct xdp_buff *take_buffer(struct nic *nic, struct queue *q)
{
	struct xdp_buff *xdp = q->rx[q->rx_first++ % RX_RING];

	q->rx_count--;
	disown(nic, xsk_buff_xdp_get_dma(xdp));
	return xdp;
}

// in_parts gives a frame the rest of its pages, and leaves its first buffer empty.
static void in_parts(struct xdp_buff *xdp, u8 *data, unsigned int len)
{
#if HAS_PARTS_AND_TAGS
	struct skb_shared_info *info = xdp_get_shared_info_from_buff(xdp);

	xdp_buff_set_frags_flag(xdp);
	info->xdp_frags_size = len;
	for (info->nr_frags = 0; len; info->nr_frags++) {
		unsigned int size = min_t(unsigned int, len, PAGE_SIZE);
		struct page *page = __dev_alloc_page(GFP_ATOMIC | __GFP_HIGH);

		BUG_ON(!page);
		memcpy(page_address(page), data, size);
		skb_frag_fill_page_desc(&info->frags[info->nr_frags], page, 0, size);
		data += size;
		len -= size;
	}
#endif
}

// buffer_for puts a frame where the NIC would, and returns NULL if there is no room.
static struct xdp_buff *buffer_for(struct nic *nic, struct queue *q, struct xdp_buff *in_page, u8 *data, unsigned int len)
{
	bool split = nic->dev->mtu > MAX_XDP_MTU;
	struct xdp_buff *xdp = in_page;
	struct page *page;

	if (q->pool) {
		unsigned int room = xsk_pool_get_rx_frame_size(q->pool);

		if (nic->has[CUTS])
			len = min(len, round_down(room, 1024));
		if (!q->rx_count || len > room)
			return NULL;
		xdp = take_buffer(nic, q);
		xsk_buff_set_size(xdp, len);
	} else {
		if ((!split && len > MAX_XDP_MTU + VLAN_ETH_HLEN) || !(page = dev_alloc_page()))
			return NULL;
		xdp_init_buff(xdp, PAGE_SIZE, &q->info);
		xdp_prepare_buff(xdp, page_address(page), XDP_PACKET_HEADROOM, split ? 0 : len, false);
	}
	if (split)
		in_parts(xdp, data, len);
	else
		memcpy(xdp->data, data, len);
	return xdp;
}

// take_out frees a frame's buffers, and returns a copy of it for a device.
static struct sk_buff *take_out(struct queue *q, struct xdp_buff *xdp, struct net_device *to)
{
	struct sk_buff *skb = netdev_alloc_skb_ip_align(to, xdp_get_buff_len(xdp));
	struct skb_shared_info *info = xdp_get_shared_info_from_buff(xdp);

	if (skb)
		skb_put_data(skb, xdp->data, xdp->data_end - xdp->data);
	for (int i = 0; xdp_buff_has_frags(xdp) && i < info->nr_frags; i++) {
		if (skb)
			skb_put_data(skb, skb_frag_address(&info->frags[i]), skb_frag_size(&info->frags[i]));
		put_page(skb_frag_page(&info->frags[i]));
	}
	if (q->pool)
		xsk_buff_free(xdp);
	else
		put_page(virt_to_page(xdp->data_hard_start));
	return skb;
}

// receive returns false if the frame must be offered again.
static bool receive(struct nic *nic, struct queue *q, struct sk_buff *frame)
{
	struct bpf_prog *program = READ_ONCE(nic->program);
	struct xdp_buff in_page, *xdp;
	struct sk_buff *skb;
	int action, err = -EOPNOTSUPP;

	if (!program) {
		deliver(nic->dev, frame->data, frame->len);
		return true;
	}
	q->tag = -1;
	if (nic->has[STRIPS] && ((struct ethhdr *)frame->data)->h_proto == htons(ETH_P_8021Q)) {
		q->tag = ntohs(((struct vlan_ethhdr *)frame->data)->h_vlan_TCI);
		memmove(frame->data + VLAN_HLEN, frame->data, 2 * ETH_ALEN);
		skb_pull(frame, VLAN_HLEN);
	}
	xdp = buffer_for(nic, q, &in_page, frame->data, frame->len);
	if (!xdp) {
		count(nic, NO_BUFFER);
		return true;
	}
	action = bpf_prog_run_xdp(program, xdp);
	if (action == XDP_REDIRECT && !nic->has[REDIRECTLESS] && !nic->has[SWALLOWS])
		err = xdp_do_redirect(nic->dev, xdp, program);
	if (!err)
		return true;
	skb = take_out(q, xdp, nic->dev);
	if (skb && action == XDP_PASS) {
		hand_up(skb, q->tag);
		return true;
	}
	if (skb && action == XDP_TX) {
		count(nic, BOUNCED);
		to_plain_end(nic, skb->data, skb->len);
	} else if (action != XDP_DROP && err != -ENOBUFS) {
		count(nic, NOT_REDIRECTED);
	}
	kfree_skb(skb);
	return err != -ENOBUFS || !q->pool || !xsk_uses_need_wakeup(q->pool);
}

static void refill(struct nic *nic, struct queue *q)
{
	struct xdp_buff *xdp;

	while (q->rx_count < RX_RING && (xdp = xsk_buff_alloc(q->pool))) {
		own(nic, xsk_buff_xdp_get_dma(xdp));
		q->rx[(q->rx_first + q->rx_count++) % RX_RING] = xdp;
	}
	if (q->rx_count < RX_RING)
		xsk_set_rx_need_wakeup(q->pool);
	else
		xsk_clear_rx_need_wakeup(q->pool);
}

static void complete_sends(struct nic *nic, struct queue *q)
{
	for (struct xdp_desc *d = q->tx; d < q->tx + q->tx_count; d++) {
		to_plain_end(nic, xsk_buff_raw_get_data(q->pool, d->addr), d->len);
		disown(nic, xsk_buff_raw_get_dma(q->pool, d->addr));
	}
	xsk_tx_completed(q->pool, q->tx_count);
	q->tx_count = 0;
}

static void transmit(struct nic *nic, struct queue *q)
{
	if (q->tx_count && time_after(jiffies, q->tx_due))
		complete_sends(nic, q);
	if (!q->tx_count)
		q->tx_due = jiffies;
	while (q->tx_count < TX_RING && netif_carrier_ok(nic->dev) && xsk_tx_peek_desc(q->pool, &q->tx[q->tx_count]))
		own(nic, xsk_buff_raw_get_dma(q->pool, q->tx[q->tx_count++].addr));
	xsk_tx_release(q->pool);
	xsk_set_tx_need_wakeup(q->pool);
	if (q->tx_count)
		schedule_delayed_work(&q->interrupt, 1);
}

static int poll_queue(struct napi_struct *napi, int budget)
{
	struct queue *q = container_of(napi, struct queue, napi);
	struct nic *nic = netdev_priv(napi->dev);
	struct sk_buff *skb;
	int done = 0;

	rcu_read_lock();
	for (; done < budget && (skb = skb_dequeue(&q->wire)); done++) {
		if (!receive(nic, q, skb)) {
			skb_queue_head(&q->wire, skb);
			break;
		}
		consume_skb(skb);
	}
	xdp_do_flush();
	if (q->pool && READ_ONCE(nic->program)) {
		refill(nic, q);
		transmit(nic, q);
		// Nobody will wake it when there are frames again.
		if (q->rx_count < RX_RING && !xsk_uses_need_wakeup(q->pool))
			done = budget;
	}
	rcu_read_unlock();
	if (done < budget)
		napi_complete_done(napi, done);
	return done;
}

static void wake(struct queue *q)
{
	local_bh_disable();
	napi_schedule(&q->napi);
	local_bh_enable();
}

static void raise_interrupt(struct work_struct *work) { wake(container_of(work, struct queue, interrupt.work)); }

static void link_up(struct work_struct *work)
{
	struct nic *nic = container_of(work, struct nic, link.work);

	netif_carrier_on(nic->dev);
}

static int start(struct net_device *dev)
{
	struct nic *nic = netdev_priv(dev);

	if (!nic->strict)
		return 0;
	for (int i = 0; i < QUEUES; i++) {
		struct queue *q = &nic->queues[i];

		// Only the even queues can be busy-polled, so that both ways of waking run.
		// A socket that busy-polls never asks the driver to send, so a mute NIC has no such queue.
		WARN_ON(xdp_rxq_info_reg(&q->info, dev, i, i % 2 || nic->has[MUTE] ? 0 : q->napi.napi_id));
		WARN_ON(xdp_rxq_info_reg_mem_model(&q->info, q->pool ? MEM_TYPE_XSK_BUFF_POOL : MEM_TYPE_PAGE_SHARED, NULL));
		if (q->pool) {
			xsk_pool_set_rxq_info(q->pool, &q->info);
			refill(nic, q);
		}
		napi_enable(&q->napi);
	}
	WRITE_ONCE(nic->running, true);
	schedule_delayed_work(&nic->link, HZ / 10);
	return 0;
}

static int stop(struct net_device *dev)
{
	struct nic *nic = netdev_priv(dev);

	if (!nic->strict)
		return 0;
	WRITE_ONCE(nic->running, false);
	cancel_delayed_work_sync(&nic->link);
	netif_carrier_off(dev);
	for (struct queue *q = nic->queues; q < nic->queues + QUEUES; q++) {
		napi_disable(&q->napi);
		cancel_delayed_work_sync(&q->interrupt);
		skb_queue_purge(&q->wire);
		while (q->rx_count)
			xsk_buff_free(take_buffer(nic, q));
		if (q->tx_count)
			complete_sends(nic, q);
		xdp_rxq_info_unreg(&q->info);
	}
	return 0;
}

static int check_setup(struct nic *nic, struct netdev_bpf *command)
{
	struct net_device *dev = nic->dev;

	if (command->command == XDP_SETUP_XSK_POOL) {
		if (!command->xsk.pool) {
			msleep(100);
			return 0;
		}
		if (command->xsk.queue_id >= dev->real_num_tx_queues) {
			netdev_err(dev, "queue %d has no transmit queue\n", command->xsk.queue_id);
			return -EINVAL;
		}
		count(nic, BINDS);
		return xsk_pool_dma_map(command->xsk.pool, &bus->dev, 0);
	}
	if (command->command != XDP_SETUP_PROG)
		return -EINVAL;
	if (command->prog && dev->features & NETIF_F_LRO) {
		netdev_warn(dev, "no XDP while LRO is on\n");
		return -EINVAL;
	}
	if (command->prog && dev->mtu > MAX_XDP_MTU && !(nic->has[SPLITS] && command->prog->aux->xdp_has_frags)) {
		NL_SET_ERR_MSG_MOD(command->extack, "the MTU is too large for one buffer");
		return -EOPNOTSUPP;
	}
	if (command->prog && !nic->program)
		count(nic, ATTACHES);
	return 0;
}

static int set_up_xdp(struct net_device *dev, struct netdev_bpf *command)
{
	struct nic *nic = netdev_priv(dev);
	bool is_pool = command->command == XDP_SETUP_XSK_POOL;
	bool reset = netif_running(dev) && (is_pool || !command->prog != !nic->program);
	int err = check_setup(nic, command);

	if (err)
		return err;
	if (reset)
		stop(dev);
	if (is_pool) {
		struct xsk_buff_pool *old = xchg(&nic->queues[command->xsk.queue_id].pool, command->xsk.pool);

		if (old)
			xsk_pool_dma_unmap(old, 0);
	} else {
		struct bpf_prog *old = xchg(&nic->program, command->prog);

		if (old)
			bpf_prog_put(old);
	}
	return reset ? start(dev) : 0;
}

static int xsk_wakeup(struct net_device *dev, u32 queue, u32 flags)
{
	struct nic *nic = netdev_priv(dev);

	if (!netif_carrier_ok(dev))
		return -ENETDOWN;
	if (!READ_ONCE(nic->program) || !READ_ONCE(nic->queues[queue].pool))
		return -EINVAL;
	if (nic->has[MUTE] && flags & XDP_WAKEUP_TX)
		return -ENXIO;
	wake(&nic->queues[queue]);
	return 0;
}

static int take_frames(struct nic *nic, int n, struct xdp_frame **frames)
{
	int turn = nic->has[CROWDED] ? atomic_inc_return(&nic->batches) % 4 : 0;

	if (!READ_ONCE(nic->running) || smp_processor_id() >= nic->dev->real_num_tx_queues)
		return -ENXIO;
	if (!netif_carrier_ok(nic->dev))
		return -ENETDOWN;
	if (turn == 3)
		return -EBUSY;
	if (turn == 2)
		n /= 2;
	for (int i = 0; i < n; i++) {
		to_plain_end(nic, frames[i]->data, frames[i]->len);
		xdp_return_frame(frames[i]);
	}
	return n;
}

static int xdp_xmit(struct net_device *dev, int n, struct xdp_frame **frames, u32 flags)
{
	struct nic *nic = netdev_priv(dev);
	int taken = take_frames(nic, n, frames);

	atomic_long_add(n - max(taken, 0), &nic->counts[REFUSED]);
	return taken;
}

#if HAS_PARTS_AND_TAGS
static int tell_tag(const struct xdp_md *ctx, __be16 *proto, u16 *tci)
{
	struct queue *q = container_of(((struct xdp_buff *)ctx)->rxq, struct queue, info);

	if (q->tag < 0)
		return -ENODATA;
	*proto = htons(ETH_P_8021Q);
	*tci = q->tag;
	return 0;
}

static const struct xdp_metadata_ops metadata = {.xmo_rx_vlan_tag = tell_tag};
#endif

static void get_stats(struct net_device *dev, struct rtnl_link_stats64 *stats)
{
	stats->rx_missed_errors = atomic_long_read(&((struct nic *)netdev_priv(dev))->counts[NO_BUFFER]);
}

static void get_channels(struct net_device *dev, struct ethtool_channels *c)
{
	c->max_rx = c->max_tx = QUEUES;
	c->rx_count = dev->real_num_rx_queues;
	c->tx_count = dev->real_num_tx_queues;
}

static int set_channels(struct net_device *dev, struct ethtool_channels *c)
{
	return netif_set_real_num_queues(dev, c->tx_count, c->rx_count);
}

static void get_rings(struct net_device *dev, struct ethtool_ringparam *r, struct kernel_ethtool_ringparam *more, struct netlink_ext_ack *ack)
{
	r->rx_pending = r->rx_max_pending = RX_RING;
	r->tx_pending = r->tx_max_pending = TX_RING;
}

static void get_info(struct net_device *dev, struct ethtool_drvinfo *info) { strscpy(info->driver, "strictnic", sizeof(info->driver)); }

static int get_count(struct net_device *dev, int set) { return set == ETH_SS_STATS ? COUNTS : -EOPNOTSUPP; }

static void get_names(struct net_device *dev, u32 set, u8 *names) { memcpy(names, count_names, sizeof(count_names)); }

static void get_counts(struct net_device *dev, struct ethtool_stats *stats, u64 *counts)
{
	for (int i = 0; i < COUNTS; i++)
		counts[i] = atomic_long_read(&((struct nic *)netdev_priv(dev))->counts[i]);
}

static const struct ethtool_ops tools = {
	.get_link = ethtool_op_get_link, .get_channels = get_channels, .set_channels = set_channels, .get_ringparam = get_rings,
	.get_drvinfo = get_info, .get_sset_count = get_count, .get_strings = get_names, .get_ethtool_stats = get_counts,
};

static const struct net_device_ops plain_ops = {.ndo_start_xmit = start_xmit};

static const struct net_device_ops strict_ops = {
	.ndo_open = start, .ndo_stop = stop, .ndo_start_xmit = start_xmit, .ndo_get_stats64 = get_stats,
	.ndo_bpf = set_up_xdp, .ndo_xsk_wakeup = xsk_wakeup, .ndo_xdp_xmit = xdp_xmit,
};

static struct nic *make_end(const char *name, const struct net_device_ops *ops, int queues)
{
	struct net_device *dev = alloc_netdev_mqs(sizeof(struct nic), name, NET_NAME_ENUM, ether_setup, queues, queues);
	struct nic *nic;

	if (!dev)
		return NULL;
	nic = netdev_priv(dev);
	nic->dev = dev;
	dev->netdev_ops = ops;
	dev->max_mtu = 9000;
	dev->priv_flags |= IFF_NO_QUEUE;
	eth_hw_addr_random(dev);
	SET_NETDEV_DEV(dev, &bus->dev);
	return nic;
}

static int make_cable(const char *value, const struct kernel_param *parameter)
{
	struct nic *nic = make_end("strict%d", &strict_ops, QUEUES), *plain = make_end("plain%d", &plain_ops, 1);

	if (!nic || !plain || !(nic->queues = kvcalloc(QUEUES, sizeof(struct queue), GFP_KERNEL)))
		return -ENOMEM;
	nic->strict = true;
	nic->peer = plain->dev;
	plain->peer = nic->dev;
	nic->dev->ethtool_ops = &tools;
	nic->dev->features = nic->dev->hw_features = NETIF_F_LRO;
	for (int i = 0; i < QUIRKS; i++)
		nic->has[i] = strstr(value, quirk_names[i]);
	if (nic->has[STRIPS])
		nic->dev->features |= NETIF_F_HW_VLAN_CTAG_RX;
#if HAS_FEATURES
	nic->dev->xdp_features = NETDEV_XDP_ACT_BASIC | NETDEV_XDP_ACT_RX_SG;
	if (!nic->has[REDIRECTLESS])
		nic->dev->xdp_features |= NETDEV_XDP_ACT_REDIRECT | NETDEV_XDP_ACT_NDO_XMIT | NETDEV_XDP_ACT_XSK_ZEROCOPY;
#endif
#if HAS_PARTS_AND_TAGS
	if (nic->has[STRIPS])
		nic->dev->xdp_metadata_ops = &metadata;
#endif
	INIT_DELAYED_WORK(&nic->link, link_up);
	for (struct queue *q = nic->queues; q < nic->queues + QUEUES; q++) {
		skb_queue_head_init(&q->wire);
		INIT_DELAYED_WORK(&q->interrupt, raise_interrupt);
		netif_napi_add(nic->dev, &q->napi, poll_queue);
	}
	netif_carrier_off(nic->dev);
	netif_carrier_off(plain->dev);
	return register_netdev(nic->dev) ?: register_netdev(plain->dev) ?: (netif_carrier_on(plain->dev), 0);
}
module_param_call(add_cable, make_cable, NULL, NULL, 0200);

// There is no exit: the module lasts as long as the guest.
static int __init load(void)
{
	bus = platform_device_register_simple("strictnic", -1, NULL, 0);
	return PTR_ERR_OR_ZERO(bus) ?: dma_coerce_mask_and_coherent(&bus->dev, DMA_BIT_MASK(64));
}
module_init(load);

MODULE_DESCRIPTION("A strict zero-copy NIC for tests");
MODULE_LICENSE("Dual MIT/GPL");
