"""The backflow and the Jastrow factor that make the double excitations of coupled cluster, to first order.

Where the orbitals change by Σ_q δn_q W_q, Ψ gains Σ_q δn_q W_q Φ. The occupation δn_q is itself an excitation X_q, so
those are doubles, with the amplitudes Σ_q X_q ⊗ W_q. A Jastrow factor is the case W_q = Σ_p J_qp X_p. Fitting these
takes no samples, and walkers would need a million to learn as much.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.ansatz.fitting import minimum_from_zero
from sannbf_hpc.ci.coupled_cluster import ClusterAmplitudes
from sannbf_hpc.hamiltonian.particle_hole import ParticleHoleSpace
from sannbf_hpc.pieces import UNLIMITED, Allowance

_RIDGE = 0.01  # large slopes would be wrong at second order
_JASTROW_UNIT = 4.0  # the Jastrow factor is safer there, so the ridge holds it that much less


@dataclass(frozen=True)
class LinearBackflow:
    """Ψ(n) = exp(δn · jastrow · δn) det(orbitals + shift + Σ δn_site slopes[site]), with δn = n − occupations.

    Attributes:
        orbitals: [K, N], α columns and then β ones, with the singles in them.
        shift: [K, N]. It takes out the singles that the doubles bring along.
        sites: [S], the orbitals whose occupations the backflow reads.
        slopes: [S, K, N].
    """

    occupations: np.ndarray
    orbitals: np.ndarray
    shift: np.ndarray
    sites: np.ndarray
    slopes: np.ndarray
    jastrow: np.ndarray


@dataclass(frozen=True)
class _Frame:
    """One spin's orbitals after the singles, which leave `occupied` and `virtual` no longer orthogonal."""

    occupied: np.ndarray
    virtual: np.ndarray
    dual_occupied: np.ndarray
    dual_virtual: np.ndarray

    @staticmethod
    def after(space: ParticleHoleSpace, singles: np.ndarray) -> "_Frame":
        occupied, virtual, _ = space
        return _Frame(occupied + virtual @ singles.T, virtual, occupied, virtual - occupied @ singles)

    @property
    def occupations(self) -> np.ndarray:
        return (self.occupied * self.dual_occupied).sum(axis=1)

    @property
    def fluctuations(self) -> np.ndarray:
        """X [K, o, v]."""
        return self.occupied[:, :, None] * self.dual_virtual[:, None, :]

    def singles_of(self, partners: np.ndarray) -> np.ndarray:
        """[o, v]: what δn_q makes of its partner [K, o, v] without exciting anything more."""
        among_virtual = np.einsum("qa,qb,qib->ia", self.dual_virtual, self.virtual, partners, optimize=True)
        among_occupied = np.einsum("qi,qj,qja->ia", self.occupied, self.dual_occupied, partners, optimize=True)
        return among_virtual - among_occupied


def fit_linear_backflow(
    spaces: list[ParticleHoleSpace], amplitudes: ClusterAmplitudes, most_sites: int, allowance: Allowance = UNLIMITED
) -> LinearBackflow:
    """Least squares, with each double weighted by its excitation energy. The sites that fluctuate most are read."""
    frames = [_Frame.after(space, singles) for space, singles in zip(spaces, amplitudes.singles, strict=True)]
    spread = sum((frame.fluctuations**2).sum(axis=(1, 2)) for frame in frames)
    sites = np.sort(np.argsort(-spread, kind="stable")[:most_sites])
    problem = _LeastSquares(spaces, frames, amplitudes, sites)
    slopes, jastrow = problem.parts(minimum_from_zero(problem.loss, sum(problem.sizes), 100, 1e-5, allowance.is_over))
    partners = problem.partners(slopes, jastrow)
    shifts = [-frame.virtual @ frame.singles_of(own.numpy()).T for frame, own in zip(frames, partners, strict=True)]
    by_site = [frame.virtual @ own.mT.numpy() for frame, own in zip(frames, slopes, strict=True)]
    return LinearBackflow(
        occupations=frames[0].occupations + frames[1].occupations,
        orbitals=np.hstack([frame.occupied for frame in frames]),
        shift=np.hstack(shifts),
        sites=sites,
        slopes=np.concatenate(by_site, axis=2),
        jastrow=jastrow.numpy(),
    )


class _LeastSquares:
    """Its unknowns are the slopes W [S, o, v] of α and of β, and the Jastrow matrix."""

    def __init__(
        self, spaces: list[ParticleHoleSpace], frames: list[_Frame], amplitudes: ClusterAmplitudes, sites: np.ndarray
    ) -> None:
        mean_gap = np.mean([space.gaps.mean() for space in spaces])
        self._gaps = [torch.from_numpy(space.gaps / mean_gap) for space in spaces]
        self._fluctuations = [torch.from_numpy(frame.fluctuations) for frame in frames]
        self._doubles = [torch.from_numpy(own) for own in amplitudes.doubles]
        self._sites = torch.from_numpy(sites)
        self._orbitals = len(frames[0].occupied)
        self._unit = sum(float(own.square().sum()) for own in self._doubles) + 1e-12
        self.sizes = [*(len(sites) * space.gaps.size for space in spaces), self._orbitals**2]

    def parts(self, vector: Tensor) -> tuple[list[Tensor], Tensor]:
        *slopes, matrix = vector.split(self.sizes)
        matrix = matrix.view(self._orbitals, self._orbitals)
        shaped = [own.view(len(self._sites), *gaps.shape) for own, gaps in zip(slopes, self._gaps, strict=True)]
        return shaped, _JASTROW_UNIT * (matrix + matrix.T) / 2

    def partners(self, slopes: list[Tensor], jastrow: Tensor) -> list[Tensor]:
        """For each spin, [K, o, v]: the excitation that each δn_q multiplies."""
        return [
            torch.tensordot(jastrow, fluctuations, 1).index_add(0, self._sites, own)
            for fluctuations, own in zip(self._fluctuations, slopes, strict=True)
        ]

    def loss(self, vector: Tensor) -> Tensor:
        slopes, jastrow = self.parts(vector)
        partners = self.partners(slopes, jastrow)
        total = 2 * _RIDGE * (jastrow / _JASTROW_UNIT).square().sum()
        for own, gaps in zip(slopes, self._gaps, strict=True):
            total = total + _RIDGE * (own.square() * (gaps + 1)).sum()
        for (one, other), wanted in zip(((0, 0), (0, 1), (1, 1)), self._doubles, strict=True):
            left = torch.cat([self._fluctuations[one], partners[one]])
            right = torch.cat([partners[other], self._fluctuations[other]])
            made = torch.tensordot(left, right, ([0], [0]))
            repeats = 1
            if one == other:
                made = made - made.transpose(1, 3)
                repeats = 4
            energies = self._gaps[one][:, :, None, None] + self._gaps[other]
            total = total + ((made - wanted).square() * energies).sum() / repeats
        return total / self._unit
