"""Whether the lowest mean field has rivals: other solutions that correlation could bring below it."""

from dataclasses import dataclass

import numpy as np
import torch

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.local_moments import LocalMoments, local_moments
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.hamiltonian.spin_projection import projected_energy
from sannbf_hpc.pieces import UNLIMITED, Allowance
from sannbf_hpc.starts.projected import ProjectedDeterminants

_ALIKE = 0.3  # the squared overlap above which two solutions lead to the same state
_FRUSTRATED = 0.05  # of the couplings that a pattern leaves unsatisfied. A chain's spins reorder at about 0.2
_SATURATED = 0.7  # of a centre's largest moment
_SAME_CHARGE = 0.1
_DOWN_OR_NONE = 0.3  # a centre's moment
_LEAST_CORRELATION = 1e-5  # hartree: it sets scales, also where one determinant is exact
_MOST = 48


@dataclass(frozen=True)
class Rivals:
    """Of the lowest solution of one S_z.

    Attributes:
        solutions: The lowest and the others, of which no two are alike. Those that a symmetry relates are all there.
        possible: The numbers of the others that no theorem rules out.
        static_correlation: What the projection on the spin gains.
        has_ions_in_doubt: Whether spins larger than ½ may lie at angles, which no collinear solution hints at.
    """

    solutions: tuple[MeanField, ...]
    possible: tuple[int, ...] = ()
    static_correlation: float = 0.0
    has_ions_in_doubt: bool = False

    @property
    def lowest(self) -> MeanField:
        return self.solutions[0]

    def below(self, energy: float) -> list[MeanField]:
        """Return the other solutions that are possible, up to this energy."""
        return [self.solutions[number] for number in self.possible if self.solutions[number].energy < energy]

    def correlation(self, coupled_cluster: float | None) -> float:
        """Return about what the lowest solution's energy lacks, given its energy by coupled cluster."""
        if coupled_cluster is None:  # which takes strong correlation: the spread of the solutions is its measure
            spread = float(np.ptp([field.energy for field in self.solutions]))
            return max(self.static_correlation, spread, _LEAST_CORRELATION)
        return max(self.static_correlation + abs(self.lowest.energy - coupled_cluster), _LEAST_CORRELATION)


def rivals_of(hamiltonian: Hamiltonian, lowest: MeanField, allowance: Allowance = UNLIMITED) -> Rivals:
    if allowance.is_over():
        return Rivals((lowest,))
    search = MeanFieldSearch(hamiltonian, allowance)
    solutions = _unlike(hamiltonian, [lowest, *search.rivals_of(lowest)])
    moments = local_moments(search.fock_of, lowest)
    possible = list(range(1, len(solutions)))
    if moments is not None and _is_unfrustrated(moments, lowest):
        # Among such spins, the state of the Néel pattern is the lowest (Lieb and Mattis, 1962).
        possible = [number for number in possible if _has_other_charges(moments, solutions[number])]
    static_correlation = max(lowest.energy - projected_energy(hamiltonian, lowest.alpha, lowest.beta), 0.0)
    return Rivals(solutions, tuple(possible), static_correlation, _has_ions_in_doubt(moments, lowest))


def _unlike(hamiltonian: Hamiltonian, fields: list[MeanField]) -> tuple[MeanField, ...]:
    determinants = ProjectedDeterminants(hamiltonian, fields[0].alpha.shape[1])
    orbitals = torch.from_numpy(np.array([field.orbitals for field in fields]))
    norms = determinants.overlaps(orbitals, orbitals)
    kept = [0]
    for number in range(1, len(fields)):
        squares = determinants.overlaps(orbitals[kept], orbitals[number]) ** 2
        if len(kept) < _MOST and (squares < _ALIKE * norms[kept] * norms[number]).all():
            kept.append(number)
    return tuple(fields[number] for number in kept)


def _has_ions_in_doubt(moments: LocalMoments | None, lowest: MeanField) -> bool:
    """Frustration turns spins, and so does a mobile electron. Two spins, or parallel ones, couple in only one way."""
    if moments is None or len(moments.couplings) < 3:
        return False
    has_ion = moments.on_centres(np.eye(len(moments.charge))).round().max() > 1
    return bool(has_ion and moments.on_centres(np.subtract(*lowest.densities)).min() < _DOWN_OR_NONE)


def _is_unfrustrated(moments: LocalMoments, lowest: MeanField) -> bool:
    """Whether the lowest solution satisfies the couplings of its local moments."""
    spins = moments.on_centres(np.subtract(*lowest.densities))
    bonds = moments.couplings * np.outer(np.sign(spins), np.sign(spins))
    is_saturated = (np.abs(spins) > _SATURATED * moments.on_centres(np.eye(len(moments.charge)))).all()
    return bool(is_saturated and bonds.clip(0).sum() <= _FRUSTRATED * np.abs(bonds).sum())


def _has_other_charges(moments: LocalMoments, field: MeanField) -> bool:
    return bool(np.abs(moments.on_centres(field.densities.sum(axis=0) - moments.charge)).max() >= _SAME_CHARGE)
