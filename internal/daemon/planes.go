package daemon

import (
	"cmp"
	"log/slog"
	"os"
	"slices"

	"github.com/drlbrouter/drlbrouter/internal/config"
	"github.com/drlbrouter/drlbrouter/internal/linux"
	"github.com/drlbrouter/drlbrouter/plane"
	"github.com/drlbrouter/drlbrouter/vpp"
)

// OpenPlane starts the forwarding plane that the configuration's drivers ask for.
func OpenPlane(cfg *config.Config, sink plane.Sink, log *slog.Logger) (plane.Forwarder, error) {
	if cfg.UsesVPP() {
		// The service's unit names a directory that it may write to.
		puntSocket := cmp.Or(cfg.VPP.PuntSocket, os.Getenv("DRLBROUTER_PUNT_SOCKET"))
		return vpp.New(sink, vpp.Options{
			APISocket: cfg.VPP.APISocket, StatsSocket: cfg.VPP.StatsSocket, PuntSocket: puntSocket,
			RelearnTime: cfg.VPP.RelearnTime, MaxPendingSignals: cfg.MaxPendingSignals, Log: log,
		})
	}
	return linux.New(sink, linux.Options{
		Workers: cfg.Workers, MaxPendingSignals: cfg.MaxPendingSignals, MaxHeldBytes: cfg.MaxHeldBytes, Log: log,
		Covers: slices.ContainsFunc(cfg.Interfaces, func(i config.Interface) bool { return i.PIM.Cover > 0 }),
	})
}
