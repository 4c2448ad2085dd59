// Package payload is the format of a batch: a version byte, and then its transactions.
package payload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"google.golang.org/protobuf/encoding/protowire"
	"lukechampine.com/blake3"
)

const (
	version = 1
	// minEntryBytes is the least that a transaction takes up; a shorter one is padded with zeros.
	// A limit on a block's bytes is thereby also one on its transactions, each of which costs far
	// more memory to execute than a few bytes.
	minEntryBytes = 32
)

// New returns a payload with no transactions.
func New() []byte { return []byte{version} }

// EntryBytes returns how much a transaction of the given length adds to a payload.
func EntryBytes(txBytes int) int {
	return max(protowire.SizeBytes(txBytes), minEntryBytes)
}

// MaxTxBytes returns the length of a transaction that is sure to fit a payload of the given size,
// or 0 if none does.
func MaxTxBytes(payloadBytes int) int {
	room := payloadBytes - len(New())
	if room < minEntryBytes {
		return 0
	}
	return room - binary.MaxVarintLen32
}

// Append adds a transaction, which must not be empty.
func Append(payload, tx []byte) []byte {
	payload = protowire.AppendBytes(payload, tx)
	return append(payload, make([]byte, EntryBytes(len(tx))-protowire.SizeBytes(len(tx)))...)
}

// Split returns the transactions of a payload, as slices of it.
func Split(payload []byte) ([][]byte, error) {
	var txs [][]byte
	err := Each(payload, func(tx []byte) error {
		if txs == nil { // Most batches hold transactions of about one size.
			txs = make([][]byte, 0, len(payload)/max(EntryBytes(len(tx)), 4*minEntryBytes)+1)
		}
		txs = append(txs, tx)
		return nil
	})
	if err != nil {
		return nil, err
	}
	return txs, nil
}

// Each visits the transactions of a payload, until it finds the payload malformed or visit fails.
func Each(payload []byte, visit func(tx []byte) error) error {
	rest, ok := bytes.CutPrefix(payload, New())
	if !ok {
		return errors.New("not a payload of version 1")
	}
	for i := 0; len(rest) > 0; i++ {
		tx, n := protowire.ConsumeBytes(rest)
		size := EntryBytes(len(tx))
		if len(tx) == 0 || n != protowire.SizeBytes(len(tx)) || size > len(rest) ||
			size > n && bytes.Count(rest[n:size], []byte{0}) != size-n {
			return fmt.Errorf("transaction %d of the payload is empty, cut short or badly padded", i)
		}
		if err := visit(tx[:len(tx):len(tx)]); err != nil {
			return err
		}
		rest = rest[size:]
	}
	return nil
}

// Key tells transactions apart. It is far cheaper than their CometBFT hash, SHA-256. Finding a
// collision takes 2^64 work, and would only make the finder's own second transaction a duplicate.
type Key = [16]byte

// KeyOf returns a transaction's key.
func KeyOf(tx []byte) Key {
	sum := blake3.Sum256(tx)
	return Key(sum[:])
}
