package pipeline

import (
	"slices"

	"carom/dataplane/internal/packet"
)

// serviceBatch is the room in which a batch is shown to the Translator.
type serviceBatch struct {
	packets  [BatchSize][]byte
	verdicts [BatchSize]Verdict
}

var verdictDrops = [...]Reason{NoService: DropNoService, NoBackend: DropNoBackend, FlowTableFull: DropFlowTableFull}

// translate returns the packets that go on.
func (p *Pipeline) translate(batch []Desc) []Desc {
	packets, verdicts := p.services.packets[:len(batch)], p.services.verdicts[:len(batch)]
	memory := p.Frames.Memory
	for i, d := range batch {
		end := d.Addr + uint64(max(d.Len, packet.EthLen))
		packets[i] = memory[d.Addr+packet.EthLen : end : end]
	}
	p.Translator.Translate(p.worker, packets, verdicts)
	if p.trace == nil && !slices.ContainsFunc(verdicts, func(v Verdict) bool { return v > Translated }) {
		return batch
	}
	kept := batch[:0]
	for i, d := range batch {
		if verdicts[i] > Translated {
			p.Drop(d, verdictDrops[verdicts[i]])
			continue
		}
		if p.trace != nil && verdicts[i] == Translated {
			p.note("service", "translated to "+packet.IP(packets[i]).Describe())
		}
		kept = append(kept, d)
	}
	return kept
}
