"""The overlaps, H and the one-body operators between several states, and the eigenstates of H in their span."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from sannbf_hpc.ansatz.superposition import Basis
from sannbf_hpc.estimators.error_bars import Measured, jackknife
from sannbf_hpc.estimators.local_energy import LocalEnergy
from sannbf_hpc.estimators.summary import Sums
from sannbf_hpc.kernels.bits import unpack
from sannbf_hpc.kernels.composed import BYTES_PER_CONNECTION, sum_by
from sannbf_hpc.kernels.hops import single_hops
from sannbf_hpc.kernels.interface import Amplitudes

MATRICES = ("overlap", "hamiltonian", "one_body")
_LEAST_EIGENVALUE = 1e-10  # of the overlaps: it keeps states that have collapsed onto each other finite


@dataclass(frozen=True)
class SpanMeasurement:
    """Sums ⟨i|j⟩, ⟨i|H|j⟩ and ⟨i|a†_p a_q|j⟩ over samples of the `basis`, each state with its own local energy."""

    basis: Basis
    local_energies: tuple[LocalEnergy, ...]

    def empty_sums(self, groups: int) -> dict[str, Tensor]:
        first = self.basis.states[0]
        pair = groups, len(self.basis.states), len(self.basis.states)
        shapes = pair, pair, (*pair, first.shape.sector.orbitals, first.shape.sector.orbitals)
        return {
            name: torch.zeros(shape, dtype=torch.float64, device=first.kernels.device)
            for name, shape in zip(MATRICES, shapes, strict=True)
        }

    def add(
        self, sums: dict[str, Tensor], groups: Tensor, configurations: Tensor, weights: Tensor, uniform: Tensor
    ) -> None:
        """Add each sample to the row of its group. `uniform` [B] places its draws."""
        first = self.basis.states[0]
        each = BYTES_PER_CONNECTION * len(self.basis.states) ** 2 * first.shape.sector.orbitals**2
        for part in torch.arange(len(weights), device=weights.device).split(max(1, first.kernels.workspace // each)):
            batch = configurations[part]
            envelope = self.basis.amplitudes(batch)
            values = self.basis.each(batch).over(envelope).T
            applied = self._hamiltonian_applied(batch, envelope, values, uniform[part])
            kets = values, applied, self._hops_applied(batch, envelope, values)
            for name, ket in zip(MATRICES, kets, strict=True):
                products = torch.einsum("bi,bj...->bij...", weights[part, None] * values, ket)
                sums[name] += sum_by(groups[part], products, len(sums[name]))

    def matrices(self, configurations: Tensor, weights: Tensor, uniform: Tensor) -> Tensor:
        """Return these samples' sums [2, n, n] of the overlaps and of H alone."""
        envelope = self.basis.amplitudes(configurations)
        values = self.basis.each(configurations).over(envelope).T
        applied = self._hamiltonian_applied(configurations, envelope, values, uniform)
        return (weights * values.T) @ torch.stack([values, applied])

    def _hamiltonian_applied(self, batch: Tensor, envelope: Amplitudes, values: Tensor, uniform: Tensor) -> Tensor:
        """[B, n]: H Ψ_j over the envelope, which stays finite where Ψ_j has a node."""
        columns = []
        for number, local_energy in enumerate(self.local_energies):
            divisor = Amplitudes(envelope.sign, envelope.log + self.basis.log_scales[number])
            energies = local_energy(self.basis.states[number], batch, divisor, uniform)
            of_own_amplitude = energies.diagonal + (local_energy.plan.control or 0.0) * energies.control
            columns.append(energies.local + (values[:, number] - 1) * of_own_amplitude)
        return torch.stack(columns, dim=1)

    def _hops_applied(self, batch: Tensor, envelope: Amplitudes, values: Tensor) -> Tensor:
        """[B, n, K, K]: a†_p a_q Ψ_j over the envelope, summed over the spins."""
        sector = self.basis.states[0].shape.sector
        size = sector.orbitals
        count = len(self.basis.states)
        levels = unpack(batch, size).sum(dim=1)
        applied = torch.diag_embed(values[:, :, None] * levels[:, None]).flatten(2)
        divisor = Amplitudes(envelope.sign[:, None], envelope.log[:, None])
        for hops in single_hops(sector, batch):
            reached = self.basis.each((batch[:, None] ^ hops.flips(size)).flatten(0, 1))
            ratios = Amplitudes(*(part.view(count, *hops.sign.shape) for part in reached)).over(divisor)
            places = (hops.origin * size + hops.destination)[:, None].expand(-1, count, -1)
            applied.scatter_add_(2, places, (hops.sign * ratios).transpose(0, 1))
        return applied.view(len(batch), count, size, size)


class Eigenstates(NamedTuple):
    """Lowest first.

    Attributes:
        coefficients: [basis, eigenstate].
        leading: The basis state that each is most like, and none twice. `shares` are those squared overlaps.
        independence: The least eigenvalue of the normalized overlaps: 1 for orthogonal states, 0 for dependent ones.
    """

    coefficients: np.ndarray
    leading: np.ndarray
    shares: np.ndarray
    independence: float


def eigenstates(sums: Sums) -> Eigenstates:
    return _eigenstates(sums["overlap"].sum(axis=0), sums["hamiltonian"].sum(axis=0))


def _eigenstates(overlap: np.ndarray, hamiltonian: np.ndarray) -> Eigenstates:
    scales = overlap.diagonal() ** -0.5
    values, vectors = np.linalg.eigh(scales[:, None] * overlap * scales)
    orthonormal = scales[:, None] * vectors / np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))
    mixing = np.linalg.eigh(orthonormal.T @ (hamiltonian + hamiltonian.T) @ orthonormal)[1]
    coefficients = orthonormal @ mixing
    overlaps = coefficients.T @ overlap * scales
    numbers, leading = scipy.optimize.linear_sum_assignment(overlaps**2, maximize=True)
    own = overlaps[numbers, leading]
    return Eigenstates(np.where(own < 0, -1, 1) * coefficients, leading, own**2, float(values[0]))


@dataclass(frozen=True, eq=False)
class Transitions:
    """⟨i|a†_p a_q|j⟩ of electrons, in the orbitals that `rotation` has as its rows, from the sums of a span."""

    sums: Sums
    of_holes: bool
    rotation: np.ndarray | None

    def between_basis_states(self) -> np.ndarray:
        totals = {name: self.sums[name].sum(axis=0) for name in MATRICES}
        return self._between(np.diag(totals["overlap"].diagonal() ** -0.5), totals)

    def between_eigenstates(self, operators: np.ndarray | None = None) -> Measured:
        """[n, n, K, K]; or [n, n, X], the matrix elements of one-body `operators` [X, K, K]."""
        whole = eigenstates(self.sums).coefficients

        def values(totals: Sums) -> Sums:
            own = _eigenstates(totals["overlap"], totals["hamiltonian"]).coefficients
            signs = np.where((own * (totals["overlap"] @ whole)).sum(axis=0) < 0, -1, 1)
            densities = self._between(signs * own, totals)
            return {"value": densities if operators is None else np.tensordot(densities, operators, ((2, 3), (1, 2)))}

        return jackknife(values, {name: self.sums[name] for name in MATRICES})["value"]

    def _between(self, coefficients: np.ndarray, totals: Sums) -> np.ndarray:
        densities = (totals["one_body"] + totals["one_body"].transpose(1, 0, 3, 2)) / 2
        if self.of_holes:
            densities = 2 * np.multiply.outer(totals["overlap"], np.eye(densities.shape[2])) - densities.mT
        densities = np.einsum("ik,jl,ijpq->klpq", coefficients, coefficients, densities, optimize=True)
        return densities if self.rotation is None else self.rotation @ densities @ self.rotation.T
