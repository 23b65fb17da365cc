package plan

import (
	"errors"

	"github.com/drlbrouter/drlbrouter/drlb"
	"github.com/drlbrouter/drlbrouter/internal/base/balance"
	"github.com/drlbrouter/drlbrouter/plane"
)

// balanced gives the slots out as a DR would, and warns of what keeps them uneven.
func (l lan) balanced(candidates []drlb.Candidate) (lan, []Warning, error) {
	var loads balance.Loads
	rated := false
	for _, flow := range l.flows {
		slot, _ := l.list.Ordinal(l.hash, flow.Flow)
		loads[slot].Add(balance.Flow{Flow: plane.Flow{Source: flow.Source, Group: flow.Group}, Rate: float64(flow.rate)})
		rated = rated || flow.rate > 0
	}
	if !rated {
		return l, nil, errors.New("the balanced list goes by the flows' rates; give them with --rate, or in a column of the --csv file")
	}
	l.list = &drlb.List{Masks: l.list.Masks, Candidates: balance.Predict(candidates, &loads)}
	var warnings []Warning
	for _, obstacle := range balance.Obstacles(candidates, l.list, &loads) {
		warnings = append(warnings, Warning{Problem: obstacle.Problem, Advice: obstacle.Advice})
	}
	return l, warnings, nil
}
