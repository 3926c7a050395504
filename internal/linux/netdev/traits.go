package netdev

// Traits are what a driver demands and the kernel does not report. The zero
// value is for a driver that we know nothing of.
type Traits struct {
	// RoundsToKiB means that it uses only the whole KiB of a zero-copy buffer, and cuts off a longer frame.
	RoundsToKiB bool
	// Unaligned means that it takes a zero-copy buffer at any address, at no cost. mlx5 maps such buffers in a slower way.
	Unaligned bool
	// SendsOnAnyCPU means that it takes frames from XDP on every CPU. Other
	// drivers may use the CPU's number as the queue's, and the only way to ask them loses frames.
	SendsOnAnyCPU bool
	// NeedsSpareQueues means that it has native XDP only while half of its queues are unused.
	NeedsSpareQueues bool
	// KeepsOldBuffers means that its ring keeps the buffers from before XDP was
	// attached, and that it drops a jumbo frame which lands in one.
	KeepsOldBuffers bool
	// BindResets says what is reset when a zero-copy socket binds or closes, or is "".
	BindResets string
	// ProgramResetsLink means that it resets the link even when one XDP program replaces another.
	ProgramResetsLink bool
}

// traits has each fact beside the function of Linux's driver that it was read in.
var traits = map[string]Traits{
	"igb": {
		RoundsToKiB:   true,        // igb_setup_srrctl
		Unaligned:     true,        // igb_fill_rx_descs
		SendsOnAnyCPU: true,        // igb_xdp_tx_queue_mapping
		BindResets:    "the queue", // igb_xsk_pool_enable
	},
	"igc": {
		RoundsToKiB:   true,        // igc_configure_rx_ring
		Unaligned:     true,        // igc_alloc_rx_buffers_zc
		SendsOnAnyCPU: true,        // igc_xdp_get_tx_ring
		BindResets:    "the queue", // igc_xdp_enable_pool
	},
	"ixgbe": {
		RoundsToKiB:   true,        // ixgbe_configure_srrctl, for the 82599 alone, which has the same driver name
		Unaligned:     true,        // ixgbe_alloc_rx_buffers_zc
		SendsOnAnyCPU: true,        // ixgbe_determine_xdp_q_idx
		BindResets:    "the queue", // ixgbe_xsk_pool_enable
	},
	"i40e": { // i40e_xdp_xmit refuses a CPU that has no queue.
		Unaligned:  true,        // i40e_alloc_rx_buffers_zc
		BindResets: "the queue", // i40e_xsk_pool_enable
	},
	"ice": {
		Unaligned:     true,          // ice_fill_rx_descs
		SendsOnAnyCPU: true,          // ice_xdp_xmit
		BindResets:    "the carrier", // ice_qp_dis
	},
	"mlx5_core": {}, // mlx5e_xdp_xmit refuses a CPU that has no queue.
	"bnxt_en": {
		SendsOnAnyCPU:     true, // bnxt_xdp_xmit
		ProgramResetsLink: true, // bnxt_xdp_set
	},
	"mana": {
		SendsOnAnyCPU:     true, // mana_xdp_xmit
		ProgramResetsLink: true, // mana_xdp_set
	},
	"ena": {
		SendsOnAnyCPU:    true, // ena_xdp_xmit
		NeedsSpareQueues: true, // ena_xdp_legal_queue_count
	},
	"gve": {
		SendsOnAnyCPU:    true,         // gve_xdp_xmit
		NeedsSpareQueues: true,         // verify_xdp_configuration
		BindResets:       "all queues", // gve_xsk_pool_enable
	},
	"virtio_net": {
		SendsOnAnyCPU:   true,        // virtnet_xdp_get_sq
		KeepsOldBuffers: true,        // mergeable_xdp_get_buf
		BindResets:      "the queue", // virtnet_rq_bind_xsk_pool
	},
	"vmxnet3": {
		SendsOnAnyCPU: true, // vmxnet3_xdp_get_tq
	},
}

// Traits returns those of the interface's driver.
func (d *Device) Traits() Traits {
	t := traits[d.Driver()]
	t.SendsOnAnyCPU = t.SendsOnAnyCPU || !d.IsHardware()
	return t
}
