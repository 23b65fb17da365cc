package control

import (
	"fmt"
	"net/netip"
	"net/url"
	"strconv"
	"time"

	"github.com/drlbrouter/drlbrouter/internal/operator/status"
	"github.com/drlbrouter/drlbrouter/plane"
)

// query reads a request's parameters, and keeps the first mistake.
type query struct {
	values url.Values
	err    error
}

// parameter returns the zero value for one that is absent.
func parameter[T any](q *query, name string, parse func(string) (T, error)) (value T) {
	if text := q.values.Get(name); text != "" && q.err == nil {
		var err error
		if value, err = parse(text); err != nil {
			q.err = fmt.Errorf("%s: %w", name, err)
		}
	}
	return value
}

func tableFilter(q *query) status.Filter {
	return status.Filter{Groups: parameter(q, "groups", netip.ParsePrefix), Limit: parameter(q, "limit", strconv.Atoi)}
}

func filterValues(filter status.Filter) url.Values {
	values := url.Values{"limit": {strconv.Itoa(filter.Limit)}}
	if filter.Groups.IsValid() {
		values.Set("groups", filter.Groups.String())
	}
	return values
}

func drainTimeout(q *query) time.Duration { return parameter(q, "timeout", time.ParseDuration) }

func askedFlow(q *query) plane.Flow {
	return plane.Flow{Group: parameter(q, "group", netip.ParseAddr), Source: parameter(q, "source", netip.ParseAddr)}
}

func flowValues(flow plane.Flow) url.Values {
	values := url.Values{"group": {flow.Group.String()}}
	if !flow.AnySource() {
		values.Set("source", flow.Source.String())
	}
	return values
}
