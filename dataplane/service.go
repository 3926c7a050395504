package dataplane

import (
	"unsafe"

	"carom/balancer/service"
	"carom/dataplane/internal/pipeline"
)

// TranslatorOf returns the Translator that runs a balancer's services.
func TranslatorOf(b *service.Balancer) Translator { return serviceTranslator{b} }

type serviceTranslator struct{ *service.Balancer }

func (t serviceTranslator) Translate(worker int, packets [][]byte, verdicts []Verdict) {
	t.TranslateInOrder(worker, packets, unsafe.Slice((*service.Verdict)(unsafe.SliceData(verdicts)), len(verdicts)))
}

// This compiles only while the two packages number their verdicts alike.
var _ = [1]struct{}{}[Translated^Verdict(service.Translated)|(NoService^Verdict(service.NoService))|
	(NoBackend^Verdict(service.NoBackend))|(FlowTableFull^Verdict(service.TableFull))|
	(pipeline.EarlyRequest^Verdict(service.EarlyRequest))|(pipeline.EarlyReply^Verdict(service.EarlyReply))]
