"""Whether the lowest mean field has rivals: other solutions that correlation could bring below it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from sannbf_hpc.ci.coupled_cluster import cluster_amplitudes
from sannbf_hpc.hamiltonian.local_moments import LocalMoments, local_moments
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.hamiltonian.particle_hole import particle_hole_spaces
from sannbf_hpc.hamiltonian.spin_projection import projected_energy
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
    """Of the `lowest` solution of one S_z."""

    search: MeanFieldSearch
    lowest: MeanField

    @cached_property
    def solutions(self) -> list[MeanField]:
        """The lowest and the others, of which no two are alike. Those that a symmetry relates are all there."""
        determinants = ProjectedDeterminants(self.search.fock_of.hamiltonian, self.lowest.alpha.shape[1])
        fields = [self.lowest, *self.search.rivals_of(self.lowest)]
        orbitals = torch.from_numpy(np.array([field.orbitals for field in fields]))
        norms = determinants.overlaps(orbitals, orbitals)
        kept = [0]
        for number in range(1, len(fields)):
            squares = determinants.overlaps(orbitals[kept], orbitals[number]) ** 2
            if len(kept) < _MOST and (squares < _ALIKE * norms[kept] * norms[number]).all():
                kept.append(number)
        return [fields[number] for number in kept]

    @cached_property
    def close(self) -> list[MeanField]:
        """The other solutions that may belong to a lower state."""
        others = [field for field in self.solutions[1:] if not self._is_ruled_out(field)]
        return [field for field in others if field.energy < self.lowest.energy + 2 * self.pair_energy]

    @cached_property
    def coupled_cluster(self) -> float | None:
        """The lowest solution's energy, where the iteration stays finite."""
        return self.coupled_cluster_of(self.lowest)

    @cached_property
    def static_correlation(self) -> float:
        """What the projection on the spin gains."""
        projected = projected_energy(self.search.fock_of.hamiltonian, self.lowest.alpha, self.lowest.beta)
        return max(self.lowest.energy - projected, 0.0)

    @cached_property
    def correlation(self) -> float:
        """About what the lowest solution's energy lacks."""
        if self.coupled_cluster is None:  # which takes strong correlation: the spread of the solutions is its measure
            spread = float(np.ptp([field.energy for field in self.solutions]))
            return max(self.static_correlation, spread, _LEAST_CORRELATION)
        return max(self.static_correlation + abs(self.lowest.energy - self.coupled_cluster), _LEAST_CORRELATION)

    @property
    def pair_energy(self) -> float:
        """The correlation of one pair of particles or holes. Two states that differ in one place differ by less."""
        sector = self.search.fock_of.hamiltonian.sector
        return 2 * self.correlation / min(sector.particles, 2 * sector.orbitals - sector.particles)

    def coupled_cluster_of(self, field: MeanField) -> float | None:
        hamiltonian = self.search.fock_of.hamiltonian
        spaces = particle_hole_spaces(hamiltonian, field)
        amplitudes = spaces and cluster_amplitudes(hamiltonian, spaces)
        return field.energy + amplitudes.correlation_energy if amplitudes else None

    @property
    def has_ions_in_doubt(self) -> bool:
        """Whether spins larger than ½ may lie at angles, in a state that no other collinear solution hints at.

        Frustration turns them, and so does a mobile electron. Two spins, or parallel ones, couple in only one way.
        """
        moments = self._moments
        if moments is None or len(moments.couplings) < 3:
            return False
        has_ion = moments.on_centres(np.eye(len(moments.charge))).round().max() > 1
        return bool(has_ion and moments.on_centres(np.subtract(*self.lowest.densities)).min() < _DOWN_OR_NONE)

    @cached_property
    def _moments(self) -> LocalMoments | None:
        return local_moments(self.search.fock_of, self.lowest)

    @cached_property
    def _unfrustrated(self) -> LocalMoments | None:
        """The local moments, if the lowest solution satisfies their couplings."""
        moments = self._moments
        if moments is None:
            return None
        spins = moments.on_centres(np.subtract(*self.lowest.densities))
        bonds = moments.couplings * np.outer(np.sign(spins), np.sign(spins))
        is_saturated = (np.abs(spins) > _SATURATED * moments.on_centres(np.eye(len(moments.charge)))).all()
        return moments if is_saturated and bonds.clip(0).sum() <= _FRUSTRATED * np.abs(bonds).sum() else None

    def _is_ruled_out(self, field: MeanField) -> bool:
        """Among spins without frustration, the state of the Néel pattern is the lowest (Lieb and Mattis, 1962)."""
        moments = self._unfrustrated
        if moments is None:
            return False
        return bool(np.abs(moments.on_centres(field.densities.sum(axis=0) - moments.charge)).max() < _SAME_CHARGE)
