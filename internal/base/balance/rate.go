package balance

import "math"

const (
	// memory is the number of samples over which a flow's rate is averaged.
	memory = 180
	// stepSamples in a row, all far above or below the mean, begin it anew.
	stepSamples = 5
)

// Mean is one flow's lasting rate. It looks through the scenes of a variable-rate
// video, and yet follows at once when the flow starts, stops or becomes another.
// The zero Mean is that of an idle flow.
type Mean struct {
	// spread is the samples' mean distance from the rate.
	rate, spread float32
	last         float32
	// runSum and run are the outliers in a row, which are negative in number if low.
	runSum float32
	run    int8
	// samples is zero while the flow is idle, and one after its first, which is partial.
	samples uint8
}

// Reading is what a sample has shown of a flow, in bits a second.
type Reading struct {
	// Before and Rate are the lasting rate without and with the sample.
	Before, Rate float64
	// Stepped says that the rate has begun anew. Otherwise Swing is the change since the last sample.
	Stepped bool
	Swing   float64
}

// Add takes the flow's rate in the last period.
func (m *Mean) Add(bitsPerSecond float64) Reading {
	sample := float32(bitsPerSecond)
	reading := Reading{Before: float64(m.rate)}
	switch side := m.side(sample); {
	case m.samples == 0:
		if sample > 0 {
			m.samples = 1
		}
	case m.samples == 1:
		m.rate, m.samples, reading.Stepped = sample, 2, true
	case side == 0:
		m.endRun()
		m.include(sample)
		reading.Swing = float64(sample - m.last)
	default:
		if side*m.run < 0 {
			m.endRun()
		}
		if m.run, m.runSum = m.run+side, m.runSum+sample; m.run*side == stepSamples {
			*m, reading.Stepped = Mean{rate: sample}, true
			if sample > 0 {
				m.samples = 2
			}
		}
	}
	m.last, reading.Rate = sample, float64(m.rate)
	return reading
}

// side is 1 or -1 for an outlier. A young flow, or one that is known to vary, has to go further.
func (m *Mean) side(sample float32) int8 {
	factor := 1.5 + 30/float32(max(m.samples, 1))
	if m.rate > 0 {
		factor += 10 * m.spread / m.rate
	}
	switch {
	case sample > m.rate*factor:
		return 1
	case sample*factor <= m.rate:
		return -1
	default:
		return 0
	}
}

// endRun counts outliers that turned out not to last.
func (m *Mean) endRun() {
	length := max(m.run, -m.run)
	for range length {
		m.include(m.runSum / float32(length))
	}
	m.run, m.runSum = 0, 0
}

func (m *Mean) include(sample float32) {
	weight := 1 / float32(m.samples)
	m.spread += weight * (float32(math.Abs(float64(sample-m.rate))) - m.spread)
	m.rate += weight * (sample - m.rate)
	m.samples = min(m.samples+1, memory)
}
