package router

import (
	"context"
	"log/slog"

	"github.com/drlbrouter/drlbrouter/pim"
	"github.com/drlbrouter/drlbrouter/plane"
)

// levelOf leaves the events of single flows to debugging, since there may be very many.
func levelOf(event pim.Event) slog.Level {
	switch kind := event.Kind; {
	case event.Flow.Group.IsValid(), kind == pim.HoldEnded:
		return slog.LevelDebug
	case kind == pim.OwnerFails, kind == pim.CutOff, kind == pim.CoverOverflowed, kind == pim.PortsShareLink, kind == pim.Unbalanced:
		return slog.LevelWarn
	default:
		return slog.LevelInfo
	}
}

func (r *Router) logEvent(event pim.Event) {
	level := levelOf(event)
	ctx := context.Background()
	if !r.env.Log.Enabled(ctx, level) {
		return
	}
	var attributes []slog.Attr
	if p := r.port(event.Port); p != nil {
		attributes = append(attributes, slog.String("interface", p.config.Name))
	}
	if event.Flow.Group.IsValid() {
		attributes = append(attributes, slog.String("flow", event.Flow.String()))
	}
	if event.Address.IsValid() {
		attributes = append(attributes, slog.String("address", event.Address.String()))
	} else if event.Kind != pim.PortsShareLink {
		attributes = append(attributes, slog.String("family", event.Family.String()))
	}
	if event.Reason != "" {
		attributes = append(attributes, slog.String("reason", event.Reason))
	}
	r.env.Log.LogAttrs(ctx, level, string(event.Kind), attributes...)
}

func (r *Router) logPortChange(p *port, link plane.Link, withdrawn string) {
	log, name := r.env.Log, slog.String("interface", p.config.Name)
	switch {
	case link.Up && !p.link.Up:
		log.Info("interface up", name, "driver", link.Driver, "reason", link.DriverReason)
	case !link.Up && link.Waiting != p.link.Waiting:
		log.Warn("interface waiting", name, "reason", link.Waiting)
	}
	if link.Warning != "" && link.Warning != p.link.Warning {
		log.Warn("interface has a fault", name, "reason", link.Warning)
	}
	switch withdrawn {
	case p.withdrawn:
	case "":
		log.Info("taking flows again", name)
	default:
		log.Info("giving up flows", name, "reason", withdrawn)
	}
}

func (r *Router) logMembership(m *members) {
	if querier, self := m.Querier(); querier != m.querier {
		m.querier = querier
		r.env.Log.Info("querier changed", "interface", m.port.config.Name, "address", querier, "self", self)
	}
	if warning := m.Warning(); warning != m.warning {
		if m.warning = warning; warning != "" {
			r.env.Log.Warn("queriers disagree", "interface", m.port.config.Name, "reason", warning)
		}
	}
}
