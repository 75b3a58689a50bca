"""The symmetries of integrals in local orbitals: permutations of the orbitals, with signs."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian

_TOLERANCE = 2e-3  # hartree, in the norm of all the integrals' changes. The energy feels about its square
_MOST_PERMUTATIONS = 512
_MOST_TRIES = 50_000  # of one orbital's image: equal and uncoupled orbitals have endless permutations
_PROBES = 2


@dataclass(frozen=True, eq=False)
class Permutations:
    """Signed permutations: number g takes orbital p to signs[g, p] times orbital targets[g, p]. Both are [G, K]."""

    targets: np.ndarray
    signs: np.ndarray

    def __len__(self) -> int:
        return len(self.targets)

    def take(self, numbers: np.ndarray) -> Self:
        return type(self)(self.targets[numbers], self.signs[numbers])


def symmetries_of(hamiltonian: Hamiltonian) -> Permutations:
    """Return the signed permutations that leave the integrals as they are, the identity first.

    Of two that differ only by the sign of every orbital, the one is given that keeps the first orbital's.

    Where there are very many, these are only some.
    """
    size = hamiltonian.sector.orbitals
    found = np.array(list(itertools.islice(_one_body_symmetries(hamiltonian), _MOST_PERMUTATIONS)))
    candidates = Permutations(*found.reshape(-1, 2, size).swapaxes(0, 1))
    return candidates.take(np.flatnonzero(are_symmetries(hamiltonian, candidates)))


def are_symmetries(hamiltonian: Hamiltonian, permutations: Permutations) -> np.ndarray:
    """Return for each permutation whether it leaves the integrals as they are.

    The two-body integrals are compared by their products with random signs, which keep a change's norm.
    """
    targets, signs = permutations.targets, permutations.signs
    fock = hamiltonian.even_fock()
    moved = fock[targets[:, :, None], targets[:, None]] * signs[:, :, None] * signs[:, None]
    squares = np.square(moved - fock).sum(axis=(1, 2))

    p, q = np.tril_indices(hamiltonian.sector.orbitals)
    pair_targets = hamiltonian.pairs[targets[:, p], targets[:, q]]
    pair_signs = signs[:, p] * signs[:, q]
    for probe in np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(p))):
        product = hamiltonian.two_body @ probe
        change = (probe[pair_targets] * pair_signs) @ hamiltonian.two_body - product[pair_targets] * pair_signs
        squares += np.square(change).sum(axis=1) / _PROBES
    return squares < _TOLERANCE**2


def _one_body_symmetries(hamiltonian: Hamiltonian) -> Iterator[np.ndarray]:
    """Yield the targets and signs [2, K] that keep the Fock, Coulomb and exchange matrices, by backtracking."""
    size = hamiltonian.sector.orbitals
    fock = hamiltonian.even_fock()
    unsigned = np.stack([hamiltonian.coulomb, hamiltonian.exchange, np.abs(fock)])
    diagonals = np.vstack([unsigned.diagonal(axis1=1, axis2=2), fock.diagonal()])
    are_alike = np.abs(diagonals[:, :, None] - diagonals[:, None]).max(axis=0) < _TOLERANCE
    order = _most_coupled_first(fock)
    targets = np.zeros(size, np.int64)
    signs = np.zeros(size, np.int64)
    tries = itertools.count()

    def extended(depth: int) -> Iterator[np.ndarray]:
        if depth == size:
            yield np.stack([targets, signs])
            return
        orbital = order[depth]
        placed = order[:depth]
        changes = unsigned[:, :, targets[placed]] - unsigned[:, orbital, placed][:, None]
        fits = are_alike[orbital] & (np.abs(changes).max(axis=(0, 2), initial=0.0) < _TOLERANCE)
        fits[targets[placed]] = False
        for target in sorted(np.flatnonzero(fits), key=lambda own: own != orbital):
            for sign in (1, -1) if depth else (1,):
                row = sign * fock[target, targets[placed]] * signs[placed]
                if np.abs(row - fock[orbital, placed]).max(initial=0.0) < _TOLERANCE and next(tries) < _MOST_TRIES:
                    targets[orbital] = target
                    signs[orbital] = sign
                    yield from extended(depth + 1)

    return extended(0)


def _most_coupled_first(fock: np.ndarray) -> np.ndarray:
    """Return the orbitals in an order in which each is the most coupled to those before, which fix its image."""
    order = [0]
    while len(order) < len(fock):
        coupling = np.abs(fock[order]).max(axis=0)
        coupling[order] = -1
        order.append(int(coupling.argmax()))
    return np.array(order)
