/* protocol/disperse.go. A timer may fire at any time. */

/* A faulty author sends anyone any halves of either root. */
#define authorHasSent(r, got)  (FAULTY_AUTHOR || (r) == A && disperses[got])

/* The journal gives the author the same root after every restart. */
inline Disperse(stagger) {
	printf("node %d disperses A, spares withheld: %d\n", self, stagger);
	check(validity, holds(NONE) || holds(A));
	outgoing = true;
	withheld = stagger;
	repeatDisperse();
	storeOwn()
}

inline storeOwn() {
	when(holds(NONE), wParts = KEPT);
	when(!withheld && !me.issued.spare && !me.issued.pruned, wParts = wParts | SPARE);
	when(wParts != 0, write(A, wParts))
}

/* For peers that have announced nothing, and for those that have announced one half. */
inline repeatDisperse() {
	if
	:: withheld -> disperses[KEPT] = true
	:: else -> disperses[PAIR] = true; disperses[SPARE] = true
	fi
}

/* From tickStagger, or from a link that has failed. */
inline releaseSpares() {
	if
	:: !me.issued.pruned ->
		printf("node %d releases the spares\n", self);
		withheld = false;
		repeatDisperse();
		storeOwn()
	:: else -> skip
	fi;
	check(pruning, !withheld || announcedByAll(A))
}

/* In protocol/retry.go. */
inline tickRetry() {
	if
	:: me.issued.pruned ->
		printf("node %d sends the spares of a batch that stays unordered\n", self);
		reachIfCorrectAuthor("an author that has heard all N sends the spares after all", !disperses[SPARE]);
		withheld = false;
		repeatDisperse()
	:: else -> skip
	fi
}

inline onDisperse(batch, got) {
	printf("node %d receives %c: kept %d, spare %d\n", self, letter(batch), (got & KEPT) != 0, (got & SPARE) != 0);
	if
	:: !FAULTY_AUTHOR && self == AUTHOR || refuses(batch) -> skip
	:: else ->
		if
		:: holds(NONE) ->
			when(got & KEPT, write(batch, got))
		:: holds(batch) && (got & SPARE) && !me.issued.spare && !me.issued.pruned ->
			reach("a spare follows its kept half", true);
			write(batch, SPARE)
		:: else ->
			reach("a spare is left unwritten", holds(batch) && (got & SPARE) && !me.issued.spare);
			reachIfFaultyAuthor("a second root is refused", !holds(batch));
			sendDone(me.durable)
		fi;
		check(pruning, !holds(batch) || !(got & SPARE) || me.issued.spare || announcedByAll(batch))
	fi
}
