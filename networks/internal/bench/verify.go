package bench

import (
	"context"
	"errors"
	"fmt"

	"github.com/eavid/eavid/networks/internal/bench/load"
	"github.com/eavid/eavid/networks/internal/bench/measure"
	"github.com/eavid/eavid/networks/internal/bench/probe"
)

// collect fetches the records, and returns how many transactions they hold together. It passes
// once they verify and no validator has work left.
func (o *observed) collect(ctx context.Context, live []*member) (total int64, err error) {
	pending, pendingErr := askAll(ctx, live, func(ctx context.Context, m *member) (int64, error) {
		pool, err := m.rpc.NumUnconfirmedTxs(ctx)
		if err != nil {
			return 0, err
		}
		return int64(pool.Total), nil
	})
	records, err := askAll(ctx, live, func(ctx context.Context, m *member) (*probe.Record, error) { return m.probe.Record(ctx) })
	if err != nil { // A validator that has just come back may not listen yet.
		return 0, fmt.Errorf("%w: %w", errBusy, err)
	}
	o.records, total = records, sum(records, (*probe.Record).Txs)
	if err := verify(records, o.senders); err != nil {
		return total, err
	}
	if pendingErr != nil || sum(pending, func(n int64) int64 { return n }) > 0 || total != records[0].Txs()*int64(len(records)) {
		return total, errors.Join(errBusy, pendingErr)
	}
	return total, nil
}

// verify fails if two validators have executed different things, or one lacks an accepted transaction.
func verify(records []*probe.Record, senders []load.Sender) error {
	if _, err := agree(records); err != nil {
		return err
	}
	for i, record := range records {
		var missing int64
		for id, sender := range senders {
			missing += record.Sender(id).Missing(sender.Accepted)
		}
		if missing > 0 {
			return fmt.Errorf("%w: node%d lacks %d", errMissing, i, missing)
		}
	}
	return nil
}

func agree(records []*probe.Record) (measure.History, error) {
	histories := make([]measure.History, len(records))
	for i, record := range records {
		histories[i] = record.History
	}
	return measure.Agree(histories)
}
