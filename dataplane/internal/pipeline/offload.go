package pipeline

// finishChecksums completes the transport checksums that a virtual host left to its NIC.
func (p *Pipeline) finishChecksums(_ *Interface, batch []Desc) []Desc {
	base := p.base()
	for _, d := range batch {
		if f := frameAt(base, d); f.IsPlain4() && f.Finished4() || f.Is6() && f.Finished6() {
			continue
		}
		if p.payload(d).FinishChecksum() {
			p.note("offload", "finished the transport checksum")
			p.count(EventChecksumFinished)
		}
	}
	return batch
}
