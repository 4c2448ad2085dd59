package abci

import (
	"context"
	"log/slog"

	"github.com/cometbft/cometbft/libs/log"
)

// logBridge is a slog.Handler that writes to CometBFT's logger, which does the filtering.
type logBridge struct{ logger log.Logger }

func (logBridge) Enabled(context.Context, slog.Level) bool { return true }

func (b logBridge) Handle(_ context.Context, record slog.Record) error {
	var pairs []any
	record.Attrs(func(attr slog.Attr) bool {
		pairs = append(pairs, attr.Key, attr.Value.Any())
		return true
	})
	switch {
	case record.Level >= slog.LevelError:
		b.logger.Error(record.Message, pairs...)
	case record.Level >= slog.LevelWarn:
		b.logger.Warn(record.Message, pairs...)
	case record.Level >= slog.LevelInfo:
		b.logger.Info(record.Message, pairs...)
	default:
		b.logger.Debug(record.Message, pairs...)
	}
	return nil
}

func (b logBridge) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, attr := range attrs {
		b.logger = b.logger.With(attr.Key, attr.Value.Any())
	}
	return b
}

func (b logBridge) WithGroup(string) slog.Handler { return b }
