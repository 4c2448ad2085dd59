package executor

import (
	"cmp"
	"slices"
)

// searchCalls bounds the calls of ProcessProposal in the search for prefixes at one height. Each lane costs
// one call more, and the height up to three.
const searchCalls = 128

// fitting looks for a list that the app accepts, made of the longest prefixes of the lanes.
type fitting struct {
	// propose asks the app, and fresh reports whether a transaction is outside the duplicate window.
	propose func([]*tx) (bool, error)
	fresh   func(*tx) bool
	lanes   []*lane

	// Of each lane's transactions, those from dropped up to done are in chosen, or duplicates.
	dropped, done   []int
	chosen, refused []*tx
	calls           int
	chosenIsLast    bool // It is the list that the app has seen last.
}

// fit is for lanes that the app has refused together. It drops only a transaction that is first in its
// lane and is refused alone. One that has others before it waits until those have executed, since it may
// need them, and may merely not fit beside them.
func fit(lanes []*lane, fresh func(*tx) bool, propose func([]*tx) (bool, error)) (*fitting, error) {
	f := &fitting{propose: propose, fresh: fresh, lanes: lanes, dropped: make([]int, len(lanes)), done: make([]int, len(lanes))}
	for i, l := range lanes {
		for f.done[i] < len(l.txs) && !fresh(l.txs[f.done[i]]) {
			f.done[i]++
		}
		f.dropped[i] = f.done[i]
	}
	// The first lane that has waited has the block to itself at first, so that each gets on in its turn.
	searched := 0
	if len(lanes) > 0 && lanes[0].waited {
		if err := f.search(0); err != nil {
			return nil, err
		}
		searched = 1
	}
	if err := f.addWhole(searched); err != nil {
		return nil, err
	}
	for i := searched; i < len(lanes); i++ {
		if err := f.search(i); err != nil {
			return nil, err
		}
	}
	if !f.chosenIsLast { // An app may prepare for the list that it saw last.
		if _, err := propose(f.chosen); err != nil {
			return nil, err
		}
	}
	// With the chosen ones first, what distinct adds after them is what no lane has got through.
	f.refused = distinct(slices.Concat(f.chosen, f.refused), func(*tx) bool { return true })[len(f.chosen):]
	return f, nil
}

// addWhole tries the lanes from one on with all that they have: those that have not waited together, and
// then each that is left.
func (f *fitting) addWhole(from int) error {
	together := slices.Clone(f.done)
	for i, l := range f.lanes {
		if !l.waited {
			together[i] = len(l.txs)
		}
	}
	if from > 0 { // Else that is the list which the app has refused.
		if _, err := f.try(together); err != nil {
			return err
		}
	}
	for i := from; i < len(f.lanes); i++ {
		if _, err := f.extend(i, len(f.lanes[i].txs)); err != nil {
			return err
		}
	}
	return nil
}

// search lengthens a lane's prefix by steps that double, and halves them from the first that fails. It leaves
// half of the calls to the lanes that come later, so that one full of junk does not starve them.
func (f *fitting) search(i int) error {
	txs, limit := f.lanes[i].txs, searchCalls
	if i < len(f.lanes)-1 {
		limit -= (searchCalls - f.calls) / 2
	}
	for step, growing := 1, true; step > 0 && f.done[i] < len(txs); {
		if f.calls >= limit {
			f.lanes[i].cut = true
			break
		}
		f.calls++
		accepted, err := f.extend(i, min(f.done[i]+step, len(txs)))
		if err == nil && !accepted && f.done[i] == f.dropped[i] {
			var dropped bool
			if dropped, err = f.dropFirst(i, limit); dropped && err == nil {
				continue
			}
		}
		if err != nil {
			return err
		}
		if growing = growing && accepted; growing {
			step *= 2
		} else {
			step /= 2
		}
	}
	return nil
}

// dropFirst is for a lane whose first transaction the app has just refused beside the chosen ones. It goes on
// for as long as the next is refused alone too, which is cheaper to ask.
func (f *fitting) dropFirst(i, limit int) (dropped bool, _ error) {
	txs := f.lanes[i].txs
	for ; !dropped || f.done[i] < len(txs) && f.calls < limit; dropped = true {
		if dropped || len(f.chosen) > 0 {
			f.calls++
			if accepted, err := f.propose(txs[f.done[i] : f.done[i]+1]); accepted || err != nil {
				return dropped, err
			}
		}
		f.refused = append(f.refused, txs[f.done[i]])
		for f.done[i]++; f.done[i] < len(txs) && !f.fresh(txs[f.done[i]]); {
			f.done[i]++
		}
		f.dropped[i] = f.done[i]
	}
	return true, nil
}

func (f *fitting) extend(lane, to int) (bool, error) {
	done := slices.Clone(f.done)
	done[lane] = to
	return f.try(done)
}

// try keeps prefixes of these lengths if the app accepts them.
func (f *fitting) try(done []int) (bool, error) {
	if slices.Equal(done, f.done) {
		return true, nil
	}
	var txs []*tx
	for i, l := range f.lanes {
		txs = append(txs, l.txs[f.dropped[i]:done[i]]...)
	}
	slices.SortFunc(txs, inLedgerOrder)
	txs = distinct(txs, f.fresh)
	accepted, err := f.propose(txs)
	if f.chosenIsLast = accepted; accepted {
		f.done, f.chosen = done, txs
	}
	return accepted, err
}

func inLedgerOrder(a, b *tx) int {
	return cmp.Or(cmp.Compare(b.waited, a.waited), cmp.Compare(a.batch, b.batch), cmp.Compare(a.position, b.position))
}
