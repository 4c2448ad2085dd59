/*
 * protocol/retrieve.go and protocol/sweep.go.
 *
 * A retrieval starts once its root is completed at the node or ordered, and may then succeed at any
 * time. Both it and the sweep read the store in a task, whose result may be out of date when it
 * is applied.
 */

/* storeLate, for a batch that is in memory. */
inline storeLate(batch) {
	if
	:: !holds(batch) ->
		printf("node %d retrieves %c and stores its pair\n", self, letter(batch));
		reach("a node that missed its pair stores it late", me.ordered && me.disk.root == NONE);
		reachIfFaultyAuthor("a retrieval replaces another root before the order", !holds(NONE) && ledger == NONE);
		write(batch, PAIR)
	:: else -> skip
	fi
}

/*
 * storeLate, for one that is not. It does nothing unless the task has found the store empty, which
 * may have been before the pair came.
 */
inline storeLateForgotten() {
	reach("a retrieval recalls a batch", me.disk.root == NONE);
	reach("a retrieval writes over a pair that came meanwhile", me.disk.root != NONE);
	recall(ledger, NONE, false);
	storeLate(ledger)
}

/*
 * scanTask and scanResult.apply. The scan has seen a spare, which may have been pruned since. The
 * sweep takes whatever root lies behind the store's progress for the ordered one.
 */
inline sweep() {
	reach("the sweep recalls a spare that can be pruned", me.disk.spare && announcedByAll(me.disk.root));
	reach("the sweep recalls a spare that is gone", me.disk.pruned);
	recall(me.disk.root, me.disk.root, true)
}
