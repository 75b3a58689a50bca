"""The exact lowest states of one spin, where a vector of all determinants fits in memory.

Davidson's method keeps to the symmetries of its first vectors, so each gets a random part. A lower state that the
guess lacks then has some weight, which a descent on the energy cannot shed. It leaves a residual of its amplitude times
its depth, and the iteration ends only far below that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from pyscf import fci

from sannbf_hpc.ci.determinants import bits_of
from sannbf_hpc.ci.energies import davidson_vectors
from sannbf_hpc.ci.product import Product
from sannbf_hpc.ci.span import Span
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.bits import irreps_of

_RANDOM = 0.5  # the norm of that part
_SHALLOWEST = 1e-5  # hartree: the depth at which a missed state's residual would pass for convergence
_SHIFT = 0.15  # of the spread of the diagonal energies that the guess covers, and at least the next
_LEAST_SHIFT = 0.02  # hartree
_PURE = 1e-9  # the norm of (S² − S(S + 1)) v, above which rounding has brought in other spins


class Iterate(NamedTuple):
    """The lowest Ritz values and their `vectors` [states, determinants], with the largest of their residuals."""

    energies: np.ndarray
    vectors: np.ndarray
    residual: float
    is_last: bool


class FullCI:
    """Its vectors have PySCF's order, over all irreps, and vanish outside the Hamiltonian's."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        sector = self._sector = hamiltonian.sector
        self._core_energy = hamiltonian.core_energy
        self._sizes = sector.orbitals, (sector.n_alpha, sector.n_beta)
        self._product = Product(hamiltonian)
        strings = [fci.cistring.make_strings(range(sector.orbitals), count) for count in self._sizes[1]]
        self.configurations = torch.cartesian_prod(*map(torch.from_numpy, strings)).view(-1, 2, 1)
        self._allowed = (irreps_of(self.configurations, sector.labels) == sector.irrep).numpy() if sector.labels else 1
        alpha, beta = (bits_of(own, sector.orbitals).astype(float) for own in strings)
        linear, quadratic = hamiltonian.spin_averaged_diagonal
        rows, columns = (((own @ quadratic + linear) * own).sum(axis=1) for own in (alpha, beta))
        self._diagonal = (rows[:, None] + columns + 2 * alpha @ quadratic @ beta.T).ravel()

    def preconditioner(self, guess: np.ndarray) -> np.ndarray:
        """Return a positive one for states like the normalized `guess`. It sees no spins, and so keeps the total."""
        heights = self._diagonal - self._diagonal.min()
        shift = max(_SHIFT * float(guess**2 @ heights), _LEAST_SHIFT)
        return self._allowed / (heights + shift)

    def with_random_parts(self, guesses: np.ndarray, preconditioner: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the first vectors, from normalized guesses or zeros, and the residual at which they have converged."""
        sizes = preconditioner / np.linalg.norm(preconditioner)
        random = np.random.default_rng(0)
        parts = np.array([self._purified(sizes * random.normal(size=len(sizes))) for _ in guesses])
        amplitude = max(float(np.linalg.norm(sizes * guesses[0])), len(sizes) ** -0.5)
        return guesses + _RANDOM * parts / np.linalg.norm(
            parts, axis=1, keepdims=True
        ), _SHALLOWEST * _RANDOM * amplitude

    def iterates(self, vectors: np.ndarray, preconditioner: np.ndarray, tolerance: float) -> Iterator[Iterate]:
        """Yield one for each restart of Davidson's method. The last has converged, or has used up the space."""
        count = len(vectors)
        span = Span(len(vectors[0]), davidson_vectors(count), lambda vector: self._allowed * self._product(vector))
        span.fill([self._purified(own) for own in vectors])
        before = np.zeros(0)
        while True:
            energies, mixing = np.linalg.eigh(span.matrix)
            residuals = span.residuals(energies[:count], mixing[:, :count])
            norms = np.linalg.norm(residuals, axis=1)
            is_done = norms.max() < tolerance or span.size >= self._sector.spin_states
            if is_done or span.is_full:
                lowest = mixing[:, :count].T @ span.basis
                yield Iterate(self._core_energy + energies[:count], lowest, float(norms.max()), bool(is_done))
                if is_done:
                    return
                # The vector of the iteration before makes up for most of what a restart forgets.
                kept = np.column_stack([mixing[:, : count + 2], np.pad(before, (0, span.size - len(before)))])
                span.restart(np.linalg.qr(kept)[0])
                if np.linalg.norm(self._other_spins(lowest.sum(axis=0))) > _PURE:
                    span.fill([self._purified(own) for own in span.basis])
                continue
            wanted = int(np.argmax(norms > tolerance))
            before = mixing[:, wanted]
            if not any(span.add(step) for step in (preconditioner * residuals[wanted], residuals[wanted])):
                tolerance = 2 * norms[wanted]  # rounding allows no more

    def _other_spins(self, vector: np.ndarray) -> np.ndarray:
        """Return (S² − S(S + 1)) times the vector."""
        return np.asarray(fci.spin_op.contract_ss(vector, *self._sizes)).ravel() - self._sector.spin_squared * vector

    def _purified(self, vector: np.ndarray) -> np.ndarray:
        """By Löwdin's projector, the highest spin first, since its factor is the mildest on the others."""
        sector = self._sector
        for twice in range(min(sector.particles, sector.holes().particles), sector.spin, -2):
            vector = vector - self._other_spins(vector) / (twice * (twice + 2) / 4 - sector.spin_squared)
        return self._allowed * vector
