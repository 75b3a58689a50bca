"""A determinant's occupied and virtual orbitals, as perturbation theory needs them."""

from typing import NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField, complement

_LEAST_GAP = 0.05  # of the mean one


class ParticleHoleSpace(NamedTuple):
    """Of one spin. The Fock matrix is diagonal in `occupied` [K, o] and in `virtual` [K, v]; `gaps` are [o, v]."""

    occupied: np.ndarray
    virtual: np.ndarray
    gaps: np.ndarray


def particle_hole_spaces(hamiltonian: Hamiltonian, determinant: MeanField) -> list[ParticleHoleSpace] | None:
    """For α and β. None where a spin has no excitations, or they do not on average cost energy."""
    spaces = []
    for fock, occupied in zip(
        Fock(hamiltonian)(determinant.densities[None])[0], (determinant.alpha, determinant.beta), strict=True
    ):
        size, count = occupied.shape
        if not 0 < count < size:
            return None
        virtual = complement(occupied)
        below, occupied_turn = np.linalg.eigh(occupied.T @ fock @ occupied)
        above, virtual_turn = np.linalg.eigh(virtual.T @ fock @ virtual)
        gaps = above - below[:, None]
        if gaps.mean() < 1e-6:
            return None
        gaps = np.maximum(gaps, _LEAST_GAP * gaps.mean())
        spaces.append(ParticleHoleSpace(occupied @ occupied_turn, virtual @ virtual_turn, gaps))
    return spaces
