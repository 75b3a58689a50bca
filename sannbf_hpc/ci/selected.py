"""The lowest states of one spin in a selected space of determinants, each with its second-order correction.

The selection is CIPSI's (Huron, Malrieu and Rancurel, 1973), for several states at once.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

from sannbf_hpc.ci.determinants import bits_of, occupations_of, spin_complete, spin_raising
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.kernels.interface import Kernels, Selection

_SPIN_PENALTY = 0.5  # hartree for each unit of S(S + 1): enough to lift other spins out of the way
_DENSE_UP_TO = 500
_CONVERGED_RESIDUAL = 3e-4  # the error of the energy is about its square
_SMALLEST_ELEMENT = 1e-7
_AT_ONCE = 2**18  # elements or determinants, whose temporaries would else set the peak of the memory


@dataclass(frozen=True)
class States:
    """Lowest first by variational energy.

    Attributes:
        vectors: [determinants, states].
        outside: The determinants that H connects to the space, and the `gains` [outside, states] that each brings.
        elements: How many matrix elements were made, which measures the work.
    """

    determinants: np.ndarray
    vectors: np.ndarray
    energies: np.ndarray
    outside: np.ndarray
    gains: np.ndarray
    elements: int

    @property
    def corrections(self) -> np.ndarray:
        """Epstein–Nesbet's second order."""
        return -self.gains.sum(axis=0)


class SelectedCI:
    def __init__(self, hamiltonian: Hamiltonian, kernels: Kernels) -> None:
        self._hamiltonian = hamiltonian
        self._sector = hamiltonian.sector
        self._kernels = kernels
        self._excitations = kernels.excitations(hamiltonian)

    def states(self, determinants: np.ndarray, count: int, earlier: States | None = None) -> States:
        """In a spin-complete space. If it begins with the determinants of `earlier` states, those are the guess."""
        size = len(determinants)
        reached, matrix = self._columns(determinants)
        diagonal = self.diagonal(reached)
        raising = spin_raising(determinants, self._sector.orbitals)
        inside = matrix[:size] + scipy.sparse.diags_array(diagonal[:size])
        guess = None if earlier is None else earlier.vectors
        vectors, energies = lowest_of_spin(inside, raising, count, guess)
        gains = (matrix @ vectors)[size:]
        for first in range(0, len(gains), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            gains[part] = second_order_gains(diagonal[size:][part, None] - energies, gains[part])
        return States(determinants, vectors, energies, reached[size:], gains, matrix.nnz)

    def enlarged(self, states: States, wanted: np.ndarray, size: int) -> np.ndarray:
        """About `size` determinants: those of the states, and then the ones that do most for the `wanted` states."""
        gains = states.gains @ wanted
        added = self.best_additions(states.outside, gains, size - len(states.determinants))
        return np.concatenate([states.determinants, added])

    def best_additions(self, candidates: np.ndarray, gains: np.ndarray, count: int) -> np.ndarray:
        """About `count` determinants: all of those spatial occupations that gain most for their number."""
        keys = torch.from_numpy(occupations_of(candidates))[:, :, None]
        occupations, inverse = (tensor.numpy() for tensor in self._kernels.distinct(keys))
        spin = self._sector.spin
        arrangements = np.array([math.comb(own, (own + spin) // 2) for own in range(self._sector.orbitals + 1)])
        costs = arrangements[np.bitwise_count(occupations[:, 0, 0])]
        order = np.argsort(-np.bincount(inverse, gains) / costs, kind="stable")
        taken = order[: 1 + np.searchsorted(costs[order].cumsum(), count)]
        return spin_complete(occupations[taken, :, 0], spin, self._sector.orbitals)

    def _columns(self, determinants: np.ndarray) -> tuple[np.ndarray, scipy.sparse.csr_array]:
        """The determinants followed by all others that they reach, and H off its diagonal between the two."""
        given = torch.from_numpy(determinants)[:, :, None]
        selection = Selection(_SMALLEST_ELEMENT)
        chunk = max(1, _AT_ONCE // max(self._sector.connections, 1))
        lengths = []
        targets = [given]
        elements = []
        for part in given.split(chunk):
            row = self._excitations.connect(part, selection, 0, torch.zeros(len(part), dtype=torch.float64))
            lengths.append(row.source.bincount(minlength=len(part)))
            targets.append(row.target)
            elements.append(row.element.clone())  # a view would keep the row's sizes alive
        targets = [torch.cat(targets)]  # frees the parts, and `pop` the whole
        reached, place = (own.numpy() for own in self._kernels.distinct(targets.pop()))
        is_outside = np.ones(len(reached), bool)
        is_outside[place[: len(given)]] = False
        order = np.concatenate([place[: len(given)], np.flatnonzero(is_outside)])
        position = np.empty(len(order), np.int32)
        position[order] = np.arange(len(order))
        bounds = np.append(0, torch.cat(lengths).numpy().cumsum()).astype(np.int32)
        columns = torch.cat(elements).numpy(), position[place[len(given) :]], bounds
        return reached[order, :, 0], scipy.sparse.csc_array(columns, shape=(len(order), len(given))).tocsr()

    def diagonal(self, determinants: np.ndarray) -> np.ndarray:
        """Each distinct string is worked out once."""
        hamiltonian = self._hamiltonian
        strings, place = np.unique(determinants, return_inverse=True)
        alpha, beta = place.reshape(-1, 2).T
        filled = bits_of(strings, self._sector.orbitals).astype(float)
        same_spin = hamiltonian.one_body.diagonal() + filled @ (hamiltonian.coulomb - hamiltonian.exchange) / 2
        own = (filled * same_spin).sum(axis=1)
        energies = hamiltonian.core_energy + own[alpha] + own[beta]
        for potential, occupation in zip((filled @ hamiltonian.coulomb).T.copy(), filled.T.copy(), strict=True):
            energies += potential[alpha] * occupation[beta]
        return energies


def second_order_gains(gaps: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """From the lower eigenvalue of each 2 × 2 problem, which is second order but for intruders."""
    half_gaps = np.abs(gaps) / 2
    return np.hypot(half_gaps, couplings) - half_gaps


def lowest_of_spin(
    matrix: scipy.sparse.csr_array, raising: scipy.sparse.csr_array, count: int, guess: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Up to `count` eigenvectors that S⁺ annihilates, and their energies. The `guess` may lack the last rows."""
    vectors = _lowest_vectors(matrix + _SPIN_PENALTY * (raising.T @ raising), count, guess)
    vectors = vectors[:, ((raising @ vectors) ** 2).sum(axis=0) < 1e-4]
    return vectors, (vectors * (matrix @ vectors)).sum(axis=0)


def _lowest_vectors(matrix: scipy.sparse.csr_array, count: int, guess: np.ndarray | None) -> np.ndarray:
    """By Davidson's method where the matrix is large. Only the first, dense space can hold every symmetry."""
    size = matrix.shape[0]
    if guess is None or size <= _DENSE_UP_TO:
        return scipy.linalg.eigh(matrix.toarray(), subset_by_index=(0, min(count, size) - 1))[1]
    diagonal = matrix.diagonal()
    basis = np.pad(guess, ((0, size - len(guess)), (0, 0)))
    images = matrix @ basis
    for _ in range(60):
        values, mixing = (part[..., :count] for part in np.linalg.eigh(basis.T @ images))
        vectors = basis @ mixing
        residuals = images @ mixing - vectors * values
        going = np.linalg.norm(residuals, axis=0) > _CONVERGED_RESIDUAL
        if not going.any():
            break
        if basis.shape[1] > 10 * count:
            basis, images = vectors, images @ mixing
        steps = residuals[:, going] / np.maximum(diagonal[:, None] - values[going], 0.05)
        for _ in range(2):
            steps = scipy.linalg.orth(steps - basis @ (basis.T @ steps))
        basis = np.hstack([basis, steps])
        images = np.hstack([images, matrix @ steps])
    return vectors
