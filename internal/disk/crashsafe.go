package disk

import (
	"errors"
	"io/fs"

	"github.com/syndtr/goleveldb/leveldb/storage"
)

// crashSafe is goleveldb's storage, without the two ways in which a crash would harm it.
type crashSafe struct {
	storage.Storage
	disk Disk
	dir  string
}

// Create syncs the folder when goleveldb starts a log or a table. goleveldb does so only after it has synced a
// manifest. A power cut could take a log's name, and with it writes that were reported as synced, or the name
// of a table that the manifest lists.
func (s crashSafe) Create(fd storage.FileDesc) (storage.Writer, error) {
	w, err := s.Storage.Create(fd)
	if err != nil || fd.Type&(storage.TypeJournal|storage.TypeTable) == 0 {
		return w, err
	}
	if err := s.disk.SyncDir(s.dir); err != nil {
		return nil, errors.Join(err, w.Close())
	}
	return w, nil
}

// GetMeta clears away a creation that was cut short, which goleveldb would refuse for ever: a first
// manifest that nothing points to yet. A database that has taken a write has a log or a table too.
func (s crashSafe) GetMeta() (storage.FileDesc, error) {
	fd, err := s.Storage.GetMeta()
	var corrupted *storage.ErrCorrupted
	if !errors.Is(err, fs.ErrNotExist) && !errors.As(err, &corrupted) {
		return fd, err
	}
	first := storage.FileDesc{Type: storage.TypeManifest}
	switch files, listErr := s.List(storage.TypeAll); {
	case listErr != nil:
		return fd, listErr
	case len(files) == 1 && files[0] == first:
		if err := s.Remove(first); err != nil {
			return fd, err
		}
	case len(files) > 0:
		return fd, err
	}
	return fd, fs.ErrNotExist
}
