"""Unrestricted Hartree–Fock for a stack of trial densities [tries, 2, K, K] at once."""

from functools import cached_property

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField
from sannbf_hpc.pieces import UNLIMITED, Allowance

_CONVERGED_SLOPE = 1e-9
_FEWEST_ITERATIONS = 4  # where there is no time: the first few make a guess a mean field at all


class Fock:
    """The Fock matrices and the energies of densities."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self.hamiltonian = hamiltonian
        self._lower = r, s = np.tril_indices(hamiltonian.sector.orbitals)
        self._multiplicity = np.where(r == s, 1.0, 2.0)

    @cached_property
    def _exchange(self) -> np.ndarray:
        pairs = self.hamiltonian.pairs
        two_body = self.hamiltonian.two_body
        r, s = self._lower
        exchange = np.empty_like(two_body)
        for row, (p, q) in enumerate(zip(r, s, strict=True)):
            exchange[row] = (two_body[pairs[p, r], pairs[q, s]] + two_body[pairs[p, s], pairs[q, r]]) / 2
        return exchange

    def __call__(self, density: np.ndarray) -> np.ndarray:
        packed = density[..., self._lower[0], self._lower[1]] * self._multiplicity
        direct = packed.sum(axis=1) @ self.hamiltonian.two_body
        exchange = (packed.reshape(-1, packed.shape[-1]) @ self._exchange).reshape(packed.shape)
        return self.hamiltonian.one_body + (direct[:, None] - exchange)[..., self.hamiltonian.pairs]

    def energy(self, density: np.ndarray, fock: np.ndarray) -> np.ndarray:
        return self.hamiltonian.core_energy + _trace(density, self.hamiltonian.one_body + fock) / 2

    def determinant(self, alpha: np.ndarray, beta: np.ndarray) -> MeanField:
        """With these occupied orbitals, as they are."""
        density = np.stack([alpha @ alpha.T, beta @ beta.T])[None]
        return MeanField(float(self.energy(density, self(density))[0]), alpha, beta)


def _trace(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left * right).sum(axis=(1, 2, 3))


def aufbau(fock: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The orbitals of Fock matrices, and the densities with the lowest `counts` [tries, 2] of them filled."""
    orbitals = np.linalg.eigh(fock)[1]
    filled = np.arange(fock.shape[-1]) < counts[..., None]
    return orbitals, (orbitals * filled[..., None, :]) @ orbitals.swapaxes(-1, -2)


def relaxed(
    fock_of: Fock,
    densities: np.ndarray,
    counts: np.ndarray,
    iterations: int,
    survivors: dict[int, int] | None = None,
    allowance: Allowance = UNLIMITED,
) -> list[MeanField]:
    """Lower each try by optimal damping (Cancès and Le Bris, 2000), which never goes uphill.

    Args:
        fock_of: The Hamiltonian.
        densities: Where the tries start.
        counts: The α and β particles, [2] or [tries, 2].
        iterations: The most that a try takes.
        survivors: By iteration, how many of the lowest tries go on.
        allowance: Ends them all early.

    Returns:
        The lowest determinant that each try reached.
    """
    counts = np.broadcast_to(counts, (len(densities), 2))
    best = [MeanField(np.inf, np.empty(0), np.empty(0))] * len(densities)
    tries = np.arange(len(densities))
    fock = fock_of(densities)
    for iteration in range(iterations):
        orbitals, target = aufbau(fock, counts[tries])
        target_fock = fock_of(target)
        for number, energy, (alpha, beta) in zip(tries, fock_of.energy(target, target_fock), orbitals, strict=True):
            if energy < best[number].energy:
                best[number] = MeanField(float(energy), alpha[:, : counts[number, 0]], beta[:, : counts[number, 1]])
        slope = _trace(fock, target - densities)
        curvature = _trace(target_fock - fock, target - densities)
        step = np.where(curvature > -slope, -slope / np.maximum(curvature, 1e-300), 1.0)[:, None, None, None]
        densities = densities + step * (target - densities)
        fock = fock + step * (target_fock - fock)
        going = slope < -_CONVERGED_SLOPE
        if survivors and iteration in survivors:
            going &= fock_of.energy(densities, fock).argsort().argsort() < survivors[iteration]
        if not going.any() or (iteration >= _FEWEST_ITERATIONS and allowance.is_over()):
            break
        tries = tries[going]
        densities = densities[going]
        fock = fock[going]
    return best
