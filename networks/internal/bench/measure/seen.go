package measure

// Seen is the sequence numbers of one sender that have executed. Its size grows with how far they
// are out of order, not with their number, so it adds nothing to a long run's memory.
type Seen struct {
	// Prefix is the first number that is missing.
	Prefix int64
	// Ahead holds those above it.
	Ahead map[int64]bool
}

// Add reports whether a number is new.
func (s *Seen) Add(sequence uint32) bool {
	switch n := int64(sequence); {
	case n < s.Prefix || s.Ahead[n]:
		return false
	case n > s.Prefix:
		if s.Ahead == nil {
			s.Ahead = map[int64]bool{}
		}
		s.Ahead[n] = true
	default:
		for s.Prefix++; s.Ahead[s.Prefix]; s.Prefix++ {
			delete(s.Ahead, s.Prefix)
		}
	}
	return true
}

// Count returns how many distinct numbers it holds.
func (s *Seen) Count() int64 { return s.Prefix + int64(len(s.Ahead)) }

// Missing returns how many of the first n numbers it lacks.
func (s *Seen) Missing(n int64) int64 {
	missing := max(0, n-s.Prefix)
	for ahead := range s.Ahead {
		if ahead < n {
			missing--
		}
	}
	return missing
}
