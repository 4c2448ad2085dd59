package blocks

// FirstParams returns the parameters at genesis.
func (c *Chain) FirstParams() Params { return paramsOf(c.inner().FirstParams()) }

// ParamsHeight returns the height of the block that has last changed the parameters or the version, or 0.
func (c *Chain) ParamsHeight() int64 { return c.state().Info.ParamsHeight }

// CheckParams reports whether the validators could vote some parameters in.
func (c *Chain) CheckParams(wanted Params) error {
	m, err := wanted.message()
	if err != nil {
		return err
	}
	return c.inner().CheckChange(m)
}

// ParamsVote returns the parameters that a member votes for, if any that could win. The chain changes to
// them once over 2/3 of the stake vote for the same, and that ends all votes.
func (c *Chain) ParamsVote(member int) (Params, bool) {
	if identity := c.state().Ordering.Lanes[member].Identity; identity != nil && identity.Vote != nil &&
		c.inner().CheckChange(*identity.Vote) == nil {
		return paramsOf(*identity.Vote), true
	}
	return Params{}, false
}

// ReadyFor returns the highest protocol version that a member has said that it is ready for, and at
// least the chain's.
func (c *Chain) ReadyFor(member int) uint32 { return c.inner().Readiness(member).Version }
