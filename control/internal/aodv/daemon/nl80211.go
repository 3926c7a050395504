package daemon

import (
	"time"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/mdlayher/netlink/nlenc"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const genericHeader = 4

// stationSignals asks nl80211 for the strength, in dBm, of each station on an
// interface, by the bytes of its MAC address.
func stationSignals(ifindex int) (map[string]float64, error) {
	family, err := netlink.GenlFamilyGet("nl80211")
	if err != nil {
		return nil, err
	}
	conn, err := mdnetlink.Dial(unix.NETLINK_GENERIC, nil)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	attrs, err := mdnetlink.MarshalAttributes([]mdnetlink.Attribute{{Type: unix.NL80211_ATTR_IFINDEX, Data: nlenc.Uint32Bytes(uint32(ifindex))}})
	if err != nil {
		return nil, err
	}
	replies, err := conn.Execute(mdnetlink.Message{
		Header: mdnetlink.Header{Type: mdnetlink.HeaderType(family.ID), Flags: mdnetlink.Request | mdnetlink.Dump},
		Data:   append([]byte{unix.NL80211_CMD_GET_STATION, 0, 0, 0}, attrs...),
	})
	signals := map[string]float64{}
	for _, reply := range replies {
		if mac, dBm := parseStation(reply.Data); dBm != 0 {
			signals[mac] = float64(dBm)
		}
	}
	return signals, err
}

// parseStation prefers the driver's average. 0 means no reading.
func parseStation(message []byte) (mac string, dBm int8) {
	attrs, err := mdnetlink.NewAttributeDecoder(message[min(genericHeader, len(message)):])
	for err == nil && attrs.Next() {
		switch attrs.Type() {
		case unix.NL80211_ATTR_MAC:
			mac = string(attrs.Bytes())
		case unix.NL80211_ATTR_STA_INFO:
			attrs.Nested(func(info *mdnetlink.AttributeDecoder) error {
				for info.Next() {
					if kind := info.Type(); kind == unix.NL80211_STA_INFO_SIGNAL_AVG || kind == unix.NL80211_STA_INFO_SIGNAL && dBm == 0 {
						dBm = info.Int8()
					}
				}
				return nil
			})
		}
	}
	return mac, dBm
}
