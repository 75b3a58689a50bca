"""Matrix product states: DMRG by block2 in a process of its own, then plain arrays."""
