"""The classes of perturbers (Angeli, Cimiraglia and Malrieu, J. Chem. Phys. 117, 9138), as active-space operators.

Indices i and j are core, r and s virtual, and a, b and c active. A perturber is named by its spatial i, j, r and s. Its
norm and energy add up over the spins of those, each choice of which leaves another operator on the active space.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sannbf_hpc.perturbation.strings import Operator, Term

_SPINS = (0, 1)


@dataclass(frozen=True)
class OuterIntegrals:
    """Orbitals are canonical within the core and within the virtual space.

    Attributes:
        one_body: Gives the block, such as "va", of the one-body operator with the core's potential.
        two_body: Gives a block of (pq|rs), such as "vaaa", by the letters c, a and v.
    """

    core_levels: np.ndarray
    virtual_levels: np.ndarray
    active: int
    one_body: Callable[[str], np.ndarray]
    two_body: Callable[[str], np.ndarray]


class Perturbers(NamedTuple):
    """A class of L perturbers.

    Attributes:
        outer_energies: [L]: what moving the electrons outside the active space costs.
        channels: Sums of terms, each of which changes N_α and N_β by fixed numbers. Their coefficients have a multiple
            of L rows, since several choices of the outer spins may lead there.
    """

    name: str
    outer_energies: np.ndarray
    channels: list[list[Term]]


def _create(spin: int) -> Operator:
    return Operator(True, spin)


def _remove(spin: int) -> Operator:
    return Operator(False, spin)


def doubly_external_energy(integrals: OuterIntegrals) -> float:
    """The class ijrs, which leaves the active space alone."""
    gaps = integrals.virtual_levels - integrals.core_levels[:, None]
    total = 0.0
    for own_gaps, block in zip(gaps, integrals.two_body("cvcv"), strict=True):
        total -= float((block * (2 * block - block.transpose(2, 1, 0)) / np.add.outer(own_gaps, gaps)).sum())
    return total


def perturber_classes(integrals: OuterIntegrals) -> Iterator[Perturbers]:
    """All others, one at a time, since their integrals may be large."""
    core = -integrals.core_levels
    virtual = integrals.virtual_levels
    if len(virtual):
        yield Perturbers("r", virtual, _one_removed(integrals))
        yield _pair("rs", virtual, integrals.two_body("vava"), _remove)
    if len(core):
        yield Perturbers("i", core, _one_added(integrals))
        yield _pair("ij", core, integrals.two_body("caca"), _create)
    if len(core) and len(virtual):
        yield Perturbers("ir", np.add.outer(virtual, core).ravel(), _excited_through(integrals))
        yield _pair_and_one("rsi", virtual, core, integrals.two_body("vcva").transpose(0, 2, 1, 3), _remove)
        yield _pair_and_one("ijr", core, virtual, integrals.two_body("cvca").transpose(0, 2, 1, 3), _create)


def _one_removed(integrals: OuterIntegrals) -> list[list[Term]]:
    """h_ra a_a + (ra|bc) a†_b a_c a_a."""
    cubic = integrals.two_body("vaaa").transpose(0, 2, 3, 1)
    return [
        [
            Term((_remove(spin),), integrals.one_body("va")),
            *(Term((_create(other), _remove(other), _remove(spin)), cubic) for other in _SPINS),
        ]
        for spin in _SPINS
    ]


def _one_added(integrals: OuterIntegrals) -> list[list[Term]]:
    """h_ia a†_a + (ia|bc) a†_a a†_b a_c."""
    cubic = integrals.two_body("caaa")
    return [
        [
            Term((_create(spin),), integrals.one_body("ca")),
            *(Term((_create(spin), _create(other), _remove(other)), cubic) for other in _SPINS),
        ]
        for spin in _SPINS
    ]


def _excited_through(integrals: OuterIntegrals) -> list[list[Term]]:
    """δ_στ (h_ri + (ri|ab) E_ab) − (rb|ai) a†_aτ a_bσ, for r of spin σ and i of spin τ."""
    size = integrals.active
    constant = integrals.one_body("vc").ravel()
    direct = integrals.two_body("vcaa").reshape(-1, size, size)
    exchanged = integrals.two_body("vaac").transpose(0, 3, 2, 1).reshape(-1, size, size)
    keeping = [Term((), np.tile(constant, 2))]
    for spin in _SPINS:
        by_outer_spin = [direct - exchanged * (outer == spin) for outer in _SPINS]
        keeping.append(Term((_create(spin), _remove(spin)), np.concatenate(by_outer_spin)))
    return [keeping, *([Term((_create(spin), _remove(1 - spin)), exchanged)] for spin in _SPINS)]


def _pair(name: str, levels: np.ndarray, block: np.ndarray, operator: Callable[[int], Operator]) -> Perturbers:
    """(ra|sb) a_a a_b, or its like for two core holes. With r = s there is one state of opposite spins, not two."""
    first, second = np.tril_indices(len(levels))
    coefficients = block[first, :, second] * np.where(first == second, np.sqrt(0.5), 1.0)[:, None, None]
    channels = [[Term((operator(spin), operator(spin)), coefficients)] for spin in _SPINS]
    channels.append([Term((operator(0), operator(1)), np.concatenate([coefficients, coefficients.mT]))])
    return Perturbers(name, levels[first] + levels[second], channels)


def _pair_and_one(
    name: str, pair_levels: np.ndarray, levels: np.ndarray, block: np.ndarray, operator: Callable[[int], Operator]
) -> Perturbers:
    """(ri|sa) a_a from a `block` [r, s, i, a], or its like. Either of the pair, or both, may have the spin of i."""
    first, second = np.tril_indices(len(pair_levels))
    halved = np.where(first == second, np.sqrt(0.5), 1.0)[:, None, None]
    one, other = (halved * part for part in (block[first, second], block[second, first]))
    coefficients = np.stack([one, other, one - other]).reshape(-1, block.shape[3])
    energies = np.add.outer(pair_levels[first] + pair_levels[second], levels).ravel()
    return Perturbers(name, energies, [[Term((operator(spin),), coefficients)] for spin in _SPINS])
