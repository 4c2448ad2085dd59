package sim

import (
	"maps"
	"slices"

	"github.com/eavid/eavid/dispersal/internal/protocol"
	"github.com/eavid/eavid/internal/pb"
)

// disk is what a node has synced. It implements protocol.Reader.
type disk struct {
	progress pb.Progress
	entries  map[pb.BatchID]entry
	// sparesWritten counts the spares that have ever reached it.
	sparesWritten int
}

type entry struct {
	held   pb.Holding
	halves [2]*pb.Run
}

func (d *disk) apply(w protocol.Write) {
	if w.Progress != nil {
		d.progress = *w.Progress
		return
	}
	e := d.entries[w.Batch.ID]
	if e.held = w.Apply(e.held); e.held.Batch == w.Batch {
		if w.Kept != nil {
			e.halves = [2]*pb.Run{protocol.Kept: w.Kept}
		}
		if w.Spare != nil {
			e.halves[protocol.Spare] = w.Spare
			d.sparesWritten++
		}
	}
	if !e.held.Spare {
		e.halves[protocol.Spare] = nil
	}
	if d.entries[w.Batch.ID] = e; !e.held.Kept {
		delete(d.entries, w.Batch.ID)
	}
}

func (d *disk) Progress() (pb.Progress, error) {
	return pb.Progress{Position: d.progress.Position, Next: slices.Clone(d.progress.Next), Ahead: slices.Clone(d.progress.Ahead)}, nil
}

func (d *disk) Holding(id pb.BatchID) (pb.Holding, error) { return d.entries[id].held, nil }

func (d *disk) Half(batch pb.Batch, half protocol.Half) (*pb.Run, error) {
	if e := d.entries[batch.ID]; e.held.Batch == batch {
		return e.halves[half], nil
	}
	return nil, nil
}

func (*disk) Expired(pb.BatchID) (bool, error) { return false, nil }

func (d *disk) Unpruned(from pb.BatchID, limit int) ([]pb.Holding, error) {
	var page []pb.Holding
	for _, id := range slices.SortedFunc(maps.Keys(d.entries), func(a, b pb.BatchID) int { return a.Compare(b) }) {
		if held := d.entries[id].held; held.Spare && id.Compare(from) >= 0 && len(page) < limit {
			page = append(page, held)
		}
	}
	return page, nil
}

// fragments returns how many fragments of a batch the disk holds.
func (d *disk) fragments(batch pb.Batch) int {
	count := 0
	for _, half := range []protocol.Half{protocol.Kept, protocol.Spare} {
		if run, _ := d.Half(batch, half); run != nil {
			count += len(run.Data) / int(batch.FragmentSize)
		}
	}
	return count
}
