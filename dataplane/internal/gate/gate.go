// Package gate keeps Linux from forwarding for the guarded ports that nothing
// judges at the moment: while the router starts, while a link is down or missing,
// and between one program and the next.
//
// The gate is an nftables table that belongs to a netlink socket. The kernel removes
// it when the socket closes, so a dead router leaves nothing behind, and nobody else can flush it.
package gate

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Gate is open for every port at first. One goroutine at a time may use it.
type Gate struct {
	// conn is nil while the gate is open for all.
	conn  *nftables.Conn
	ports []string
	// dropped is what earlier tables counted.
	dropped uint64
	// Err is why the last Shut failed, or nil.
	Err error
}

// The host's audit passes over a table with a name such as this.
var (
	table = &nftables.Table{Name: fmt.Sprint("carom", os.Getpid()), Family: nftables.TableFamilyINet}
	hook  = &nftables.Chain{
		Name: "unjudged", Table: table, Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookForward, Priority: nftables.ChainPriorityFirst,
	}
	sink = &nftables.Chain{Name: "sink", Table: table}
)

// ShutFor returns the names of the ports that the gate should be shut for.
func (g *Gate) ShutFor() []string { return g.ports }

// Shut shuts the gate for some ports, and opens it for all others, in one step.
func (g *Gate) Shut(ports []string) {
	ports = slices.Compact(slices.Sorted(slices.Values(ports)))
	if slices.Equal(ports, g.ports) && g.Err == nil {
		return
	}
	g.ports, g.Err = ports, nil
	if len(ports) > 0 {
		g.Err = g.write()
	} else if g.conn != nil {
		g.dropped = g.Dropped()
		_ = g.conn.CloseLasting()
		g.conn = nil
	}
}

func (g *Gate) write() error {
	if g.conn == nil {
		if err := g.create(); err != nil {
			return err
		}
	}
	g.conn.FlushChain(g.conn.AddChain(hook))
	for _, port := range g.ports {
		name := make([]byte, unix.IFNAMSIZ)
		copy(name, port)
		g.conn.AddRule(&nftables.Rule{Table: table, Chain: hook, Exprs: []expr.Any{
			&expr.Meta{Key: expr.MetaKeyIIFNAME, Register: 1},
			&expr.Cmp{Op: expr.CmpOpEq, Register: 1, Data: name},
			&expr.Verdict{Kind: expr.VerdictGoto, Chain: sink.Name},
		}})
	}
	return g.conn.Flush()
}

func (g *Gate) create() error {
	// A transaction is one message, and the kernel answers each of up to 4,096 rules before any answer is read.
	const room = 32 << 20
	conn, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
		return errors.Join(c.SetWriteBuffer(room), c.SetReadBuffer(room), addOwnedTable(c))
	}))
	if err != nil {
		return err
	}
	drop := []expr.Any{&expr.Counter{}, &expr.Verdict{Kind: expr.VerdictDrop}}
	conn.AddRule(&nftables.Rule{Table: table, Chain: conn.AddChain(sink), Exprs: drop})
	if err := conn.Flush(); err != nil {
		return errors.Join(err, conn.CloseLasting())
	}
	g.conn = conn
	return nil
}

// addOwnedTable writes the request itself, because the library sends no table's flags.
func addOwnedTable(c *netlink.Conn) error {
	const owned = 2 // NFT_TABLE_F_OWNER
	attributes, _ := netlink.MarshalAttributes([]netlink.Attribute{
		{Type: unix.NFTA_TABLE_NAME, Data: []byte(table.Name + "\x00")},
		{Type: unix.NFTA_TABLE_FLAGS, Data: binary.BigEndian.AppendUint32(nil, owned)},
	})
	batch := []byte{unix.AF_UNSPEC, unix.NFNETLINK_V0, 0, unix.NFNL_SUBSYS_NFTABLES}
	_, err := c.SendMessages([]netlink.Message{
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_BEGIN, Flags: netlink.Request}, Data: batch},
		{
			Header: netlink.Header{
				Type: unix.NFNL_SUBSYS_NFTABLES<<8 | unix.NFT_MSG_NEWTABLE, Flags: netlink.Request | netlink.Acknowledge | netlink.Create,
			},
			Data: append([]byte{byte(table.Family), unix.NFNETLINK_V0, 0, 0}, attributes...),
		},
		{Header: netlink.Header{Type: unix.NFNL_MSG_BATCH_END, Flags: netlink.Request}, Data: batch},
	})
	if err == nil {
		_, err = c.Receive()
	}
	return err
}

// Dropped counts the packets that the gate has ever stopped.
func (g *Gate) Dropped() uint64 {
	total := g.dropped
	if g.conn == nil {
		return total
	}
	rules, _ := g.conn.GetRules(table, sink)
	for _, rule := range rules {
		if counter, ok := rule.Exprs[0].(*expr.Counter); ok {
			total += counter.Packets
		}
	}
	return total
}
