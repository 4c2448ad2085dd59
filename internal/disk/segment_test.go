package disk_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io/fs"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/eavid/eavid/internal/dev/disktest"
	"github.com/eavid/eavid/internal/disk"
	"github.com/eavid/eavid/internal/pb"
)

const headerBytes = 12

var messages = []*pb.Run{{Data: []byte("first")}, {Data: []byte("second")}, {Data: []byte("third")}}

// frame builds a record by the format's description.
func frame(body []byte) []byte {
	table := crc32.MakeTable(crc32.Castagnoli)
	record := binary.BigEndian.AppendUint32(nil, uint32(len(body)))
	record = binary.BigEndian.AppendUint32(record, crc32.Checksum(body, table))
	record = binary.BigEndian.AppendUint32(record, crc32.Checksum(record, table))
	return append(record, body...)
}

func records() [][]byte {
	var framed [][]byte
	for _, m := range messages {
		framed = append(framed, frame(pb.Encode(m)))
	}
	return framed
}

// segmentOf returns a folder whose segment 1 has the given bytes.
func segmentOf(t *testing.T, data []byte) *disk.Segments {
	t.Helper()
	d := disktest.New()
	segments, err := d.OpenSegments("/segments")
	require.NoError(t, err)
	file, err := d.FS.Create(segments.Path(1))
	require.NoError(t, err)
	_, err = file.Write(bytes.Clone(data))
	require.NoError(t, errors.Join(err, file.Close()))
	return segments
}

// scan returns the records of segment 1, framed again.
func scan(t *testing.T, segments *disk.Segments) ([]byte, error) {
	t.Helper()
	seen := []byte{}
	err := segments.Scan(1, func(at pb.Location, body []byte) error {
		require.Equal(t, pb.Location{Segment: 1, Offset: int64(len(seen)), Length: int64(headerBytes + len(body))}, at)
		seen = append(seen, frame(body)...)
		return nil
	})
	return seen, err
}

func TestSegmentsOnARealDisk(t *testing.T) {
	segments, err := disk.OS().OpenSegments(t.TempDir() + "/new/folder")
	require.NoError(t, err)
	for _, n := range []uint64{10, 1, 2} {
		appender, err := segments.Create(n)
		require.NoError(t, err)
		for _, m := range messages {
			at, err := appender.Append(m)
			require.NoError(t, err)
			var read pb.Run
			require.NoError(t, segments.Read(at, &read))
			require.Equal(t, m.Data, read.Data)
		}
		require.NoError(t, errors.Join(appender.Sync(), appender.Close()))
	}
	seen, err := scan(t, segments)
	require.NoError(t, err)
	require.Equal(t, slices.Concat(records()...), seen)

	require.NoError(t, segments.Remove(2))
	numbers, err := segments.List()
	require.NoError(t, err)
	require.Equal(t, []uint64{1, 10}, numbers)
	require.ErrorIs(t, segments.Read(pb.Location{Segment: 2, Length: 1}, &pb.Run{}), fs.ErrNotExist)
}

func TestSyncedRecordsSurviveEachCrash(t *testing.T) {
	const dir = "/home/data/segments"
	// write fills segment n, and returns how many records were acknowledged.
	write := func(d *disktest.Disk, n uint64) int {
		segments, err := d.OpenSegments(dir)
		if err != nil {
			return 0
		}
		appender, err := segments.Create(n)
		if err != nil {
			return 0
		}
		defer func() { require.NoError(t, appender.Close()) }()
		for i, m := range messages {
			if _, err := appender.Append(m); err != nil || appender.Sync() != nil {
				return i
			}
		}
		return len(messages)
	}
	disktest.EachCrash(t, func(t *testing.T, d *disktest.Disk, restart func()) {
		acknowledged := write(d, 1)
		restart()
		require.Equal(t, len(messages), write(d, 2))
		d.Restart()

		segments, err := d.OpenSegments(dir)
		require.NoError(t, err)
		size, err := segments.Size(2)
		require.NoError(t, err, "the crash has left a folder unsynced")
		require.EqualValues(t, len(slices.Concat(records()...)), size)
		if acknowledged > 0 {
			seen, err := scan(t, segments)
			require.NoError(t, err)
			require.Equal(t, slices.Concat(records()[:acknowledged]...), seen)
		}
	})
}

// A power cut may leave any part of the last record unwritten, since its sectors land in any order.
func TestScanSkipsATornLastRecord(t *testing.T) {
	intact, last := slices.Concat(records()[:2]...), records()[2]
	for cut := range len(last) {
		tails := map[string][]byte{
			"cut short":     last[:cut],
			"end unwritten": slices.Concat(last[:cut], make([]byte, len(last)-cut)),
		}
		if cut >= 4 { // The length begins with zeros anyway.
			tails["start unwritten"] = slices.Concat(make([]byte, cut), last[cut:])
		}
		for name, tail := range tails {
			seen, err := scan(t, segmentOf(t, slices.Concat(intact, tail)))
			require.NoError(t, err, "%s at %d", name, cut)
			require.Equal(t, intact, seen, "%s at %d", name, cut)
		}
	}
}

func TestDamageBeforeTheLastRecordIsReported(t *testing.T) {
	first, middle, last := records()[0], records()[1], records()[2]
	damaged := [][]byte{make([]byte, len(middle)), slices.Concat(make([]byte, headerBytes), middle[headerBytes:])}
	for i := range middle {
		flipped := bytes.Clone(middle)
		flipped[i] ^= 0x10
		damaged = append(damaged, flipped)
	}
	for _, record := range damaged {
		segments := segmentOf(t, slices.Concat(first, record, last))
		seen, err := scan(t, segments)
		require.ErrorIs(t, err, disk.ErrCorrupt, "%x", record)
		require.ErrorContains(t, err, segments.Path(1))
		require.Equal(t, first, seen)

		at := pb.Location{Segment: 1, Offset: int64(len(first)), Length: int64(len(record))}
		require.ErrorIs(t, segments.Read(at, &pb.Run{}), disk.ErrCorrupt, "%x", record)
	}
}

func TestReadRefusesAWrongLocation(t *testing.T) {
	segments, length := segmentOf(t, slices.Concat(records()...)), int64(len(records()[0]))
	for _, at := range []pb.Location{
		{Length: length - 1}, {Length: length + 1}, {Offset: 1, Length: length},
		{Offset: -1, Length: length}, {Length: -1}, {Length: 1 << 62}, {Offset: 1 << 62, Length: 1 << 62},
	} {
		at.Segment = 1
		require.ErrorIs(t, segments.Read(at, &pb.Run{}), disk.ErrCorrupt, "%v", at)
	}
}

// Whatever follows them, intact records are found, and nothing is found that is not in the file.
func FuzzScan(f *testing.F) {
	f.Add([]byte{})
	f.Add(make([]byte, 40))
	f.Add(frame(nil))
	f.Add(records()[1][:15])
	f.Add(slices.Concat(records()[1], []byte("junk"), records()[2]))
	f.Fuzz(func(t *testing.T, tail []byte) {
		data := slices.Concat(records()[0], tail)
		seen, err := scan(t, segmentOf(t, data))
		if err != nil {
			require.ErrorIs(t, err, disk.ErrCorrupt)
		}
		require.True(t, bytes.HasPrefix(seen, records()[0]))
		require.True(t, bytes.HasPrefix(data, seen))
	})
}
