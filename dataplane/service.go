package dataplane

import (
	"slices"
	"unsafe"

	"carom/balancer/service"
)

// TranslatorOf returns the Translator that runs a balancer's services.
func TranslatorOf(b *service.Balancer) Translator { return serviceTranslator{b} }

type serviceTranslator struct{ *service.Balancer }

func (t serviceTranslator) Translate(worker int, packets [][]byte, verdicts []Verdict) {
	t.Balancer.Translate(worker, packets, unsafe.Slice((*service.Verdict)(unsafe.SliceData(verdicts)), len(verdicts)))
}

// This compiles only while the two packages number their verdicts alike.
var _ = [1]struct{}{}[Translated^Verdict(service.Translated)|(NoService^Verdict(service.NoService))|
	(NoBackend^Verdict(service.NoBackend))|(FlowTableFull^Verdict(service.TableFull))]

// serviceBatch is the room in which a batch is shown to the Translator.
type serviceBatch struct {
	packets  [batchSize][]byte
	verdicts [batchSize]Verdict
}

var verdictDrops = [...]reason{NoService: dropNoService, NoBackend: dropNoBackend, FlowTableFull: dropFlowTableFull}

// translate returns the packets that go on.
func (p *pipeline) translate(batch []desc) []desc {
	packets, verdicts := p.services.packets[:len(batch)], p.services.verdicts[:len(batch)]
	memory := p.frames.memory
	for i, d := range batch {
		end := d.Addr + uint64(max(d.Len, ethLen))
		packets[i] = memory[d.Addr+ethLen : end : end]
	}
	p.Translator.Translate(p.worker, packets, verdicts)
	if p.trace == nil && !slices.ContainsFunc(verdicts, func(v Verdict) bool { return v > Translated }) {
		return batch
	}
	kept := batch[:0]
	for i, d := range batch {
		if verdicts[i] > Translated {
			p.drop(d, verdictDrops[verdicts[i]])
			continue
		}
		if p.trace != nil && verdicts[i] == Translated {
			p.note("service", "translated to "+describe(packets[i]))
		}
		kept = append(kept, d)
	}
	return kept
}
