"""Turning local orbitals so that their occupations say more about the dynamic correlation.

The network sees K occupations, so to first order it makes only the doubles in which one of the two excitations is the
fluctuation of an occupation (see linear_backflow.py). What second-order perturbation theory leaves outside those is
about where a run's energy stalls.
"""

import math

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.fitting import minimum_from_zero
from sannbf_hpc.ci.sizes import tuning_bytes
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.hamiltonian.orbitals import low_rank_factors
from sannbf_hpc.hamiltonian.particle_hole import ParticleHoleSpace, particle_hole_spaces
from sannbf_hpc.pieces import UNLIMITED, Allowance

_LOCAL_MOMENT = 0.5
_RIDGE = 0.02  # an occupation that hardly fluctuates says little
_LEAST_FLUCTUATION = 0.01  # what correlation adds to a determinant's
_ROW_POWER = 0.3  # ten times the row's size is worth half the missed energy
_WORTH_TURNING = 0.1


def tuning_rotation(
    hamiltonian: Hamiltonian, determinant: MeanField, allowance: Allowance = UNLIMITED
) -> np.ndarray | None:
    """The new orbitals as columns, or None where they would gain little.

    Orbitals that carry a local moment stay as they are, since the coupling of spins is learnt best in the most local.
    """
    size = hamiltonian.sector.orbitals
    free = np.flatnonzero(np.abs(np.subtract(*determinant.occupations)) < _LOCAL_MOMENT)
    is_affordable = allowance.has_time_to_spare() and 0 < tuning_bytes(size) <= allowance.memory
    spaces = particle_hole_spaces(hamiltonian, determinant) if len(free) > 1 and is_affordable else None
    if spaces is None or not hamiltonian.two_body.any():
        return None
    missed_energy = MissedEnergy(hamiltonian, spaces)
    row_size = _RowSize(hamiltonian, determinant)
    rows, columns = (torch.from_numpy(free[own]) for own in np.tril_indices(len(free), -1))

    def rotation_of(angles: Tensor) -> Tensor:
        lower = angles.new_zeros(size, size).index_put((rows, columns), angles)
        return torch.linalg.matrix_exp(lower - lower.T)

    def loss(angles: Tensor) -> Tensor:
        rotation = rotation_of(angles)
        return missed_energy(rotation).log() + _ROW_POWER * row_size(rotation).log()

    angles = minimum_from_zero(loss, len(rows), 150, 1e-5, lambda: not allowance.has_time_to_spare())
    is_better = loss(angles) < loss(torch.zeros_like(angles)) + math.log(1 - _WORTH_TURNING)
    return rotation_of(angles).numpy() if is_better else None


class MissedEnergy:
    """The direct second-order energy of the doubles that a linear backflow in rotated orbitals cannot make."""

    def __init__(self, hamiltonian: Hamiltonian, spaces: list[ParticleHoleSpace]) -> None:
        p, q = np.tril_indices(hamiltonian.sector.orbitals)
        products = []
        for occupied, virtual, _ in spaces:
            mirrored = (p != q)[:, None, None] * occupied[q, :, None] * virtual[p, None, :]
            products.append((occupied[p, :, None] * virtual[q, None, :] + mirrored).reshape(len(p), -1))
        by_pair = np.hstack(products)
        gaps = np.concatenate([space.gaps.ravel() for space in spaces])
        # Scaled so that the energy is the squared norm. In it, each excitation counts with the fourth root of its gap.
        self._doubles = torch.from_numpy(
            by_pair.T @ hamiltonian.two_body @ by_pair / np.sqrt(2 * (gaps[:, None] + gaps))
        )
        self._scales = torch.from_numpy((gaps / gaps.mean()) ** 0.25)
        self._orbitals = [(torch.from_numpy(own.occupied), torch.from_numpy(own.virtual)) for own in spaces]
        self.total = float(self._doubles.square().sum())

    def __call__(self, rotation: Tensor) -> Tensor:
        by_spin = [(rotation.T @ own)[:, :, None] * (rotation.T @ other)[:, None, :] for own, other in self._orbitals]
        fluctuations = torch.cat([own.flatten(1) for own in by_spin], dim=1) * self._scales
        overlaps = fluctuations @ fluctuations.T + torch.diag(rotation.new_full([len(rotation)], _RIDGE))
        basis = torch.linalg.solve_triangular(torch.linalg.cholesky(overlaps), fluctuations, upper=False)
        on_one_side = basis @ self._doubles
        made = 2 * on_one_side.square().sum() - (on_one_side @ basis.T).square().sum()
        return (self.total - made).clamp_min(1e-12)


class _RowSize:
    """About Σ_m |H_nm Ψ(m) / Ψ(n)| over the doubles. The draws' noise grows as its square."""

    def __init__(self, hamiltonian: Hamiltonian, determinant: MeanField) -> None:
        strengths, factors = low_rank_factors(hamiltonian)
        self._strengths = torch.from_numpy(strengths).float()
        self._factors = torch.from_numpy(factors).float().permute(2, 0, 1).contiguous()
        self._densities = torch.from_numpy(determinant.densities).float()
        self._hops = tuple(map(torch.from_numpy, np.tril_indices(hamiltonian.sector.orbitals, -1)))

    def __call__(self, rotation: Tensor) -> Tensor:
        rotation = rotation.float()
        p, q = self._hops
        occupations = (self._densities @ rotation * rotation).sum(dim=1)
        spreads = (occupations * (1 - occupations) + _LEAST_FLUCTUATION).sqrt()
        hops = (rotation.T @ self._factors @ rotation)[:, p, q] * (spreads[:, p] * spreads[:, q]).sum(dim=0)
        return ((hops.T * self._strengths @ hops).square() + 1e-12).sqrt().sum(dtype=torch.float64)
