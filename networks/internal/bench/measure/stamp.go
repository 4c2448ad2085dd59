// Package measure holds the benchmark's instruments. Those that see every transaction cost a few
// nanoseconds each, since they share the machine with what they measure.
package measure

import "encoding/binary"

// StampBytes is the size of a stamp, and so of the smallest transaction.
const StampBytes = 16

// A stamp starts and ends with these, which makes the transaction a key=value for kvstore.
const stampFirst, stampLast = 'b', '='

// Stamp is the start of a transaction, whose other bytes are random.
type Stamp struct {
	Sender uint16
	// Sequence counts a sender's transactions from 0.
	Sequence uint32
	// DueNanos is when the transaction was meant to be sent, in Unix time.
	DueNanos int64
}

// Put writes the stamp over the start of a transaction.
func (s Stamp) Put(tx []byte) {
	tx[0], tx[StampBytes-1] = stampFirst, stampLast
	binary.BigEndian.PutUint16(tx[1:], s.Sender)
	binary.BigEndian.PutUint32(tx[3:], s.Sequence)
	binary.BigEndian.PutUint64(tx[7:], uint64(s.DueNanos))
}

// ReadStamp returns a transaction's stamp, if it has one.
func ReadStamp(tx []byte) (Stamp, bool) {
	if len(tx) < StampBytes || tx[0] != stampFirst || tx[StampBytes-1] != stampLast {
		return Stamp{}, false
	}
	return Stamp{
		Sender:   binary.BigEndian.Uint16(tx[1:]),
		Sequence: binary.BigEndian.Uint32(tx[3:]),
		DueNanos: int64(binary.BigEndian.Uint64(tx[7:])),
	}, true
}
