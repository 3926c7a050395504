package gen

import (
	"fmt"
	"net"

	"carom/internal/linux/hugemem"
	"carom/internal/linux/netdev"
	"carom/internal/linux/xsk"
)

const (
	frameSize = 2048
	ringSize  = 2048
	batchSize = 64
)

// port is the AF_XDP sockets of an interface, with ringSize frames for each.
type port struct {
	iface   *net.Interface
	memory  *hugemem.Array[byte]
	sockets []*xsk.Socket
}

func findInterface(name string) (*net.Interface, error) {
	iface, err := net.InterfaceByName(name)
	if err != nil {
		return nil, fmt.Errorf("interface %s: %w", name, err)
	}
	if len(iface.HardwareAddr) != 6 || iface.Flags&net.FlagUp == 0 {
		return nil, fmt.Errorf("interface %s must be Ethernet, and up", name)
	}
	return iface, nil
}

func (p *port) open(allQueues bool) (err error) {
	queues := 1
	if allQueues {
		device, err := netdev.Open(p.iface.Name)
		if err != nil {
			return err
		}
		defer device.Close()
		if queues, _, err = device.Queues(); err != nil {
			return err
		}
	}
	if p.memory, err = hugemem.New[byte](queues * ringSize * frameSize); err != nil {
		return err
	}
	p.memory.UseHugePages(0)
	p.sockets, err = xsk.Open(xsk.Config{
		Ifindex: p.iface.Index, Queues: queues, Memory: p.memory.Items, FrameSize: frameSize, RxSize: ringSize, TxSize: ringSize,
	})
	if err != nil {
		return fmt.Errorf("interface %s: %w", p.iface.Name, err)
	}
	return nil
}

func (p *port) close() {
	for _, s := range p.sockets {
		s.Close()
	}
	p.memory.Free()
}

// frames returns the addresses of a socket's frames.
func frames(socket int) []uint64 {
	addrs := make([]uint64, ringSize)
	for i := range addrs {
		addrs[i] = uint64(socket*ringSize+i) * frameSize
	}
	return addrs
}
