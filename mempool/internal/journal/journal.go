// Package journal keeps the accepted transactions on disk, as pieces of their batches' payloads.
package journal

import (
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

const (
	// Version is the format.
	Version = 1
	// SegmentBytes is the size at which a new file begins.
	SegmentBytes = 8 << 20
)

// Journal is for one goroutine, but for Nonce. Each sync writes one record, so only the last record of
// a segment can be torn.
type Journal struct {
	files    *disk.Segments
	nonce    pb.Hash
	segments []segment // Oldest first. The last is the active one.
	active   *disk.Appender
	used     bool  // The active segment holds pieces.
	intact   int64 // The length of the whole records in the last segment.
	// unbegun is the first batch of which no piece has been written.
	unbegun uint64
	// The highest of each in any group.
	offered, passed uint64
}

type segment struct {
	number uint64
	first  uint64 // The first batch that begins in this segment or a later one.
}

// Open replays the pieces of the batches that the journal holds whole, from the one that it
// returns, and starts a new segment.
func Open(d disk.Disk, dir string, replay func(pb.JournalGroup_Piece) error) (*Journal, uint64, error) {
	files, err := d.OpenSegments(dir)
	if err != nil {
		return nil, 0, err
	}
	numbers, err := files.List()
	if err != nil {
		return nil, 0, err
	}
	j := &Journal{files: files}
	for i, number := range numbers {
		if err := j.load(number, i == len(numbers)-1, replay); err != nil {
			return nil, 0, err
		}
	}
	if len(j.segments) == 0 {
		_, _ = rand.Read(j.nonce[:]) // Never fails.
	}
	if err := j.roll(); err != nil {
		return nil, 0, errors.Join(err, j.Close())
	}
	return j, j.segments[0].first, nil
}

func (j *Journal) load(number uint64, last bool, replay func(pb.JournalGroup_Piece) error) error {
	path, records := j.files.Path(number), 0
	err := j.files.Scan(number, func(at pb.Location, body []byte) error {
		defer func() { j.intact = at.Offset + at.Length }()
		if records++; records == 1 {
			return j.loadHeader(number, body)
		}
		var group pb.JournalGroup
		if err := group.Unmarshal(body); err != nil {
			return fmt.Errorf("%w in %s: %w", disk.ErrCorrupt, path, err)
		}
		j.offered, j.passed = max(j.offered, group.Offered), max(j.passed, group.Passed)
		for _, piece := range group.Pieces {
			if piece.Sequence < j.segments[0].first {
				continue // The end of an executed batch, which began in a segment that is gone.
			}
			if piece.Sequence > j.unbegun {
				return fmt.Errorf("%w in %s: batch %d is missing", disk.ErrCorrupt, path, j.unbegun)
			}
			if err := replay(piece); err != nil {
				return fmt.Errorf("%w in %s: %w", disk.ErrCorrupt, path, err)
			}
			j.unbegun = piece.Sequence + 1
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case records == 0 && last: // A crash came before its header.
		return j.files.Remove(number)
	case records == 0:
		return fmt.Errorf("%w: %s has no header", disk.ErrCorrupt, path)
	case last: // What a killed process wrote may not be on the disk yet, and will now be relied on.
		return j.files.Sync(number)
	}
	return nil
}

func (j *Journal) loadHeader(number uint64, body []byte) error {
	var header pb.JournalHeader
	if err := header.Unmarshal(body); err != nil {
		return fmt.Errorf("%w in %s: %w", disk.ErrCorrupt, j.files.Path(number), err)
	}
	if err := disk.CheckVersion(j.files.Path(number), header.Version, Version); err != nil {
		return err
	}
	if len(j.segments) > 0 && (header.Nonce != j.nonce || header.FirstSequence != j.unbegun ||
		header.PreviousBytes != j.intact || number != j.segments[len(j.segments)-1].number+1) {
		return fmt.Errorf("%w: %s does not continue the segment before it", disk.ErrCorrupt, j.files.Path(number))
	}
	j.nonce, j.unbegun = header.Nonce, header.FirstSequence
	j.segments = append(j.segments, segment{number: number, first: header.FirstSequence})
	return nil
}

// roll starts a new segment.
func (j *Journal) roll() error {
	if err := j.Close(); err != nil {
		return err
	}
	next := segment{number: 1, first: j.unbegun}
	if len(j.segments) > 0 {
		next.number = j.segments[len(j.segments)-1].number + 1
	}
	var err error
	if j.active, err = j.files.Create(next.number); err != nil {
		return err
	}
	j.segments, j.used = append(j.segments, next), false
	return j.sync(&pb.JournalHeader{Version: Version, Nonce: j.nonce, FirstSequence: next.first, PreviousBytes: j.intact})
}

func (j *Journal) sync(record pb.Message) error {
	if _, err := j.active.Append(record); err != nil {
		return err
	}
	j.intact = j.active.Size()
	return j.active.Sync()
}

// Write makes a group durable.
func (j *Journal) Write(group *pb.JournalGroup) error {
	if j.active.Size() >= SegmentBytes {
		if err := j.roll(); err != nil {
			return err
		}
	}
	if n := len(group.Pieces); n > 0 {
		j.unbegun, j.used = group.Pieces[n-1].Sequence+1, true
	}
	j.offered, j.passed = max(j.offered, group.Offered), max(j.passed, group.Passed)
	return j.sync(group)
}

// Trim removes the segments that hold only batches below first.
func (j *Journal) Trim(first uint64) error {
	if first >= j.unbegun && j.used {
		// All is executed, but the active segment still has a copy of it.
		if err := j.roll(); err != nil {
			return err
		}
	}
	for len(j.segments) > 1 && j.segments[1].first <= first {
		if err := j.files.Remove(j.segments[0].number); err != nil {
			return err
		}
		j.segments = j.segments[1:]
	}
	return nil
}

// Close closes the active segment.
func (j *Journal) Close() error {
	active := j.active
	if j.active = nil; active == nil {
		return nil
	}
	return active.Close()
}

// Nonce returns the journal's random name.
func (j *Journal) Nonce() pb.Hash { return j.nonce }

// Forwarded returns the highest Offered and the highest Passed of any group.
func (j *Journal) Forwarded() (offered, passed uint64) { return j.offered, j.passed }
