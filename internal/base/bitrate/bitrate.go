// Package bitrate writes rates for people.
package bitrate

import (
	"math"
	"strconv"
)

// Rate is in bits a second.
type Rate float64

// The units.
const (
	Kilobit Rate = 1e3
	Megabit Rate = 1e6
	Gigabit Rate = 1e9
)

func (r Rate) String() string {
	unit, prefix := Rate(1), ""
	switch {
	case r >= Gigabit:
		unit, prefix = Gigabit, "G"
	case r >= Megabit:
		unit, prefix = Megabit, "M"
	case r >= Kilobit:
		unit, prefix = Kilobit, "k"
	}
	return strconv.FormatFloat(math.Round(float64(r/unit)*100)/100, 'f', -1, 64) + " " + prefix + "bit/s"
}
