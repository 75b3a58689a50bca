"""Telling Σ from Δ, Π from Φ and S from D, which share the irreps of D2h that the states are solved in."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian

_LINEAR_GROUPS = ("Dooh", "Coov")
_PROBES = 3
_CLEAR_SYMMETRY = 0.1  # the most that a generator may leave of the squared change that the next best one makes


@dataclass(frozen=True)
class AngularMomentum:
    """The `wanted` |L_z| of a linear molecule, or L of an atom.

    Each of the `generators` is a real antisymmetric [K, K], which is −i times a component of L over the orbitals.
    """

    wanted: int
    generators: tuple[np.ndarray, ...]
    is_atom: bool

    def fits(self, one_body: np.ndarray, two_body: np.ndarray) -> bool:
        """Whether the state of these density matrices, in PySCF's order, has the wanted value."""
        square = -sum(
            np.einsum("pq,pqrs,rs", own, two_body, own, optimize=True) + np.vdot(own @ own, one_body)
            for own in self.generators
        )
        # |L_z| changes by two within one irrep of D2h.
        values = np.arange(self.wanted + 9) if self.is_atom else np.arange(self.wanted % 2, self.wanted + 9, 2)
        return bool(values[np.abs(values * (values + self.is_atom) - square).argmin()] == self.wanted)


def wanted_momentum(group: str | None, wfnsym: Any, number: int) -> int | None:
    """Return the L or |L_z| that `wfnsym`, whose id in PySCF is `number`, asks for. None if the group has none.

    For an atom PySCF fills in the ids of D2h, and those ask for no L.
    """
    if group == "SO3":
        return None if isinstance(wfnsym, Integral) and number < 8 else number // 100
    return _about_the_axis(number) if group in _LINEAR_GROUPS else None


def angular_momentum(
    hamiltonian: Hamiltonian, orbsym: Sequence[int], group: str, wanted: int
) -> AngularMomentum | None:
    """Return the operator in the active space, or None if that splits a shell and so has none."""
    is_atom = group == "SO3"
    shells = np.array([number // 100 if is_atom else _about_the_axis(number) for number in orbsym])
    labels = np.array(orbsym) % 10
    if not shells.any():
        return AngularMomentum(wanted, (), is_atom)
    generators = []
    for rotation in (1, 2, 3) if is_atom else (1,):  # the irreps of the rotations about z, y and x
        pairs = [
            (p, q)
            for p, q in itertools.combinations(range(len(labels)), 2)
            if shells[p] == shells[q] > 0 and labels[p] ^ labels[q] == rotation
        ]
        generator = _commuting(hamiltonian, pairs)
        if generator is None:
            return None
        generators.append(generator * shells.max() / np.linalg.norm(generator, 2))
    return AngularMomentum(wanted, tuple(generators), is_atom)


def _about_the_axis(number: int) -> int:
    return 2 * (number // 10) + (number % 10 in (2, 3, 6, 7))


def _commuting(hamiltonian: Hamiltonian, pairs: list[tuple[int, int]]) -> np.ndarray | None:
    """Return the one rotation within these pairs of orbitals that leaves the integrals as they are.

    The solver is given no atomic orbitals to take it from. A rotation A is a symmetry if [A, V(X)] = V([A, X]) for
    every X, where V(X) is the Coulomb potential of the density X. A few random X are enough.
    """
    if not pairs:
        return None
    size = hamiltonian.sector.orbitals
    basis = np.zeros((len(pairs), 1, size, size))
    for own, (p, q) in zip(basis, pairs, strict=True):
        own[0, p, q] = 1
        own[0, q, p] = -1

    def potential(densities: np.ndarray) -> np.ndarray:
        p, q = np.tril_indices(size)
        return ((densities[..., p, q] * (2 - (p == q))) @ hamiltonian.two_body)[..., hamiltonian.pairs]

    probes = np.random.default_rng(0).normal(size=(_PROBES, size, size))
    probes += probes.mT
    fields = potential(probes)
    changes = (basis @ fields - fields @ basis - potential(basis @ probes - probes @ basis)).reshape(len(pairs), -1)
    squares, vectors = np.linalg.eigh(changes @ changes.T)
    if len(pairs) > 1 and not squares[0] < _CLEAR_SYMMETRY * squares[1]:
        return None
    return np.tensordot(vectors[:, 0], basis[:, 0], 1)
