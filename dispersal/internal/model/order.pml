/* protocol/order.go, and an ordered instance's way out of memory and back in protocol/instance.go. */

/* Order and order. A node that has lost its progress in a crash applies the decision again. */
inline Order(batch) {
	printf("node %d learns that %c is ordered\n", self, letter(batch));
	if
	:: !holds(NONE) && !holds(batch) ->
		reachIfFaultyAuthor("an ordered root replaces another", true);
		had = me.issued.root;
		write(had, DELETE)
	:: else -> skip
	fi;
	linger(batch);
	me.behind = true;
	unsynced[self] ! NONE, PROGRESS
}

inline linger(batch) {
	bind(batch);
	me.ordered = true;
	me.outcome = batch;
	when(self == AUTHOR, outgoing = false; withheld = false)
}

inline forget() {
	printf("node %d forgets the batch\n", self);
	clearInstance()
}

/* The holding is given by its root and spare, since no caller recalls one that is pruned. */
inline recall(batch, heldRoot, heldSpare) {
	printf("node %d recalls %c\n", self, letter(batch));
	set(me.issued, heldRoot, heldSpare, false);
	copy(me.durable, me.issued);
	linger(batch)
}
