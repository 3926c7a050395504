package daemon

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"math"
	"net"
	"time"

	"carom/control/internal/aodv"
)

// fixLifetime is how long a position from gpsd is extrapolated.
const fixLifetime = 5 * time.Second

// motionAt converts degrees, and a speed along a course from north, to
// Earth-centred coordinates, so that nodes need agree on no origin.
func motionAt(latitude, longitude, speed, course float64) (m aodv.Motion) {
	const radius, radian = 6371000, math.Pi / 180
	sinLat, cosLat := math.Sincos(latitude * radian)
	sinLon, cosLon := math.Sincos(longitude * radian)
	toEast, toNorth := math.Sincos(course * radian)
	up := [3]float64{cosLat * cosLon, cosLat * sinLon, sinLat}
	east, north := [3]float64{-sinLon, cosLon, 0}, [3]float64{-sinLat * cosLon, -sinLat * sinLon, cosLat}
	for i := range 3 {
		m.Position[i], m.Velocity[i] = radius*up[i], speed*(toEast*east[i]+toNorth*north[i])
	}
	return m
}

// followGPSD reports each fix until ctx ends or the connection fails.
func followGPSD(ctx context.Context, address string, fix func(aodv.Motion)) error {
	conn, err := (&net.Dialer{Timeout: fixLifetime}).DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	if _, err := io.WriteString(conn, `?WATCH={"enable":true,"json":true};`+"\n"); err != nil {
		return err
	}
	lines := bufio.NewScanner(conn)
	for lines.Scan() {
		var report struct {
			Class        string
			Mode         int
			Lat, Lon     *float64
			Speed, Track float64
		}
		const twoDimensional, maxSpeed = 2, 10000
		if json.Unmarshal(lines.Bytes(), &report) == nil && report.Class == "TPV" && report.Mode >= twoDimensional &&
			report.Lat != nil && report.Lon != nil && math.Abs(report.Speed) < maxSpeed {
			fix(motionAt(*report.Lat, *report.Lon, report.Speed, report.Track))
		}
	}
	if lines.Err() != nil {
		return lines.Err()
	}
	return io.EOF
}
