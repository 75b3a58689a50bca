"""Permutations of the orbitals that leave the integrals as they are, and states that are projected on them."""
