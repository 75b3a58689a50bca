"""A mean field's local moments, grouped by centre, and the patterns in which those centres may point.

Nothing here depends on the orbitals in which the Hamiltonian is given.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.orbitals import localizing_rotation, rotated

_OPEN_SHELL = 0.8  # the farthest that a natural occupation lies from 1
SAME_CENTRE = 0.7  # (pp|qq) over the orbitals' own repulsion: about 0.9 within an ion, and under 0.6 along a bond
_MOST_ENUMERATED = 12


@dataclass(frozen=True)
class LocalMoments:
    """The open shells of a mean field.

    Attributes:
        charge: The mean field's spin-summed density [K, K].
        spin_densities: Each centre's own [centres, K, K], pointing up.
        couplings: Heisenberg's J between the centres, where positive is antiferromagnetic.
    """

    charge: np.ndarray
    spin_densities: np.ndarray
    couplings: np.ndarray

    def patterns(self, twice_sz: int, most: int) -> np.ndarray:
        """[at most `most`, centres] of ±1: those nearest to this S_z, and among them those of lowest energy."""
        centres = len(self.couplings)
        if centres <= _MOST_ENUMERATED:
            signs = np.array(list(itertools.product((1.0, -1.0), repeat=centres)))
        else:
            # The softest modes of the couplings are the Néel pattern where there is one.
            modes = np.linalg.eigh(self.couplings)[1][:, :most].T
            signs = np.where(modes < 0, -1.0, 1.0)
            signs = np.vstack([signs, -signs])
        if twice_sz == 0:
            signs = signs[signs[:, 0] > 0]
        moments = np.trace(self.spin_densities, axis1=1, axis2=2)
        # An electron or two may hop between centres of mixed valence.
        misfit = np.maximum(np.round(np.abs(signs @ moments - twice_sz) / 2), 1)
        energies = np.einsum("ti,ij,tj->t", signs, self.couplings, signs)
        return signs[np.lexsort((energies, misfit))[:most]]

    def on_centres(self, density: np.ndarray) -> np.ndarray:
        """Return how much of a density [K, K] lies in each centre's open shells."""
        return np.tensordot(self.spin_densities, density, 2)

    def densities(self, patterns: np.ndarray) -> np.ndarray:
        """[patterns, 2, K, K]."""
        spin = np.tensordot(patterns, self.spin_densities, 1)
        return np.stack([self.charge + spin, self.charge - spin], axis=1) / 2


def local_moments(fock_of: Fock, mean_field: MeanField) -> LocalMoments | None:
    """None where there are fewer than two centres."""
    charge = mean_field.densities.sum(axis=0)
    occupations, natural = np.linalg.eigh(charge)
    open_shells = natural[:, np.abs(occupations - 1) < _OPEN_SHELL]
    if open_shells.shape[1] < 2:
        return None
    within = rotated(fock_of.hamiltonian, open_shells)
    rotation = localizing_rotation(within)
    within = rotated(within, rotation)
    local = open_shells @ rotation

    repulsion = np.maximum(np.abs(within.coulomb.diagonal()), 1e-3)
    count, centre_of = connected_components(within.coulomb > SAME_CENTRE * np.sqrt(np.outer(repulsion, repulsion)))
    if count < 2:
        return None
    members = np.eye(count)[centre_of]
    hopping = local.T @ fock_of(np.stack([charge / 2] * 2)[None])[0, 0] @ local
    couplings = members.T @ (2 * hopping**2 / repulsion.mean() - within.exchange) @ members
    np.fill_diagonal(couplings, 0.0)
    return LocalMoments(charge, np.einsum("pi,ic,qi->cpq", local, members, local, optimize=True), couplings)
