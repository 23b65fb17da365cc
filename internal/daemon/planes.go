package daemon

import (
	"errors"
	"log/slog"

	"github.com/drlbrouter/drlbrouter/internal/config"
	"github.com/drlbrouter/drlbrouter/plane"
	"github.com/drlbrouter/drlbrouter/vpp"
)

// OpenPlane starts the forwarding plane that the configuration's drivers ask for.
func OpenPlane(cfg *config.Config, sink plane.Sink, log *slog.Logger) (plane.Forwarder, error) {
	if cfg.UsesVPP() {
		return vpp.New(sink, vpp.Options{
			APISocket: cfg.VPP.APISocket, StatsSocket: cfg.VPP.StatsSocket, PuntSocket: cfg.VPP.PuntSocket,
			RelearnTime: cfg.VPP.RelearnTime, MaxPendingSignals: cfg.MaxPendingSignals, Log: log,
		})
	}
	return nil, errors.New("this build has no forwarding plane for Linux links")
}
