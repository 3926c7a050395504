package pipeline

import (
	"slices"

	"carom/dataplane/internal/packet"
	"carom/internal/traffic/ratelimit"
)

// serviceBatch is the room in which a batch is shown to the Translator.
type serviceBatch struct {
	packets  [BatchSize][]byte
	verdicts [BatchSize]Verdict
	resets   ratelimit.Bucket
}

var verdictDrops = [...]Reason{NoService: DropNoService, NoBackend: DropNoBackend, FlowTableFull: DropFlowTableFull}

// translate returns the packets that go on.
func (p *Pipeline) translate(in *Interface, batch []Desc) []Desc {
	packets, verdicts := p.services.packets[:len(batch)], p.services.verdicts[:len(batch)]
	memory := p.Frames.Memory
	for i, d := range batch {
		end := d.Addr + uint64(max(d.Len, packet.EthLen))
		packets[i] = memory[d.Addr+packet.EthLen : end : end]
	}
	p.Translator.Translate(p.worker, packets, verdicts)
	for i := 0; p.features&HeldRoute != 0 && i < len(batch); i++ {
		if verdicts[i] == Translated { // the earlier run's route was for another destination
			p.forgetFacts(batch[i])
		}
	}
	if p.trace == nil && !slices.ContainsFunc(verdicts, func(v Verdict) bool { return v > Translated }) {
		return batch
	}
	kept := batch[:0]
	for i, d := range batch {
		if verdicts[i] >= EarlyRequest {
			p.holdEarly(in, d, verdicts[i])
			continue
		}
		if verdicts[i] > Translated {
			if verdicts[i] == NoService {
				p.sendReset(p.IP(d))
			}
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

// The resets that one worker sends.
const resetRate, resetBurst = 10_000, 1000

// sendReset ends a connection that has lost its flow, which would otherwise hang.
func (p *Pipeline) sendReset(about packet.IP) {
	segment := about.MidStream()
	if segment == nil || about.FromMartian() || !p.services.resets.Take(p.Now(), resetRate, resetBurst) || !p.Frames.Reserve(1) {
		return
	}
	d := p.NewFrame(about.ResetSize())
	p.IP(d).WriteReset(about, segment)
	p.Frame(d).SetEtherType()
	p.count(EventResetSent)
	p.note("service", "a reset goes to the source")
	trace := p.trace
	p.trace = nil
	p.originate(d)
	p.trace = trace
}
