"""Strongly contracted NEVPT2 on a sampled state, with no density matrix beyond the first."""
