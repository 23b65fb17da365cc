package main

import (
	"fmt"
	"slices"
)

// samples are one figure from several rounds.
type samples []float64

func (s samples) median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// String gives the median and the range.
func (s samples) String() string {
	decimals := 2
	if s.median() >= 20 {
		decimals = 0
	}
	return fmt.Sprintf("%.*f (%.*f-%.*f)", decimals, s.median(), decimals, slices.Min(s), decimals, slices.Max(s))
}
