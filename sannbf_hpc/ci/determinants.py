"""Sets of determinants as arrays [B, 2] of one α and one β bit string, so for at most 62 orbitals."""

import itertools
from functools import cache

import numpy as np
import scipy.sparse

from sannbf_hpc.hamiltonian.mean_field import MeanField

MOST_ORBITALS = 62
_LEADING = 200
_SWEEPS = 20


def bits_of(strings: np.ndarray, orbitals: int) -> np.ndarray:
    return strings[..., None] >> np.arange(orbitals) & 1


def strings_of(orbitals: range | list[int], count: int) -> np.ndarray:
    """Every way to put `count` particles of one spin into these orbitals."""
    return np.array([sum(1 << p for p in chosen) for chosen in itertools.combinations(orbitals, count)], np.int64)


def occupations_of(determinants: np.ndarray) -> np.ndarray:
    """[B, 2]: the strings of the singly and of the doubly occupied orbitals."""
    alpha, beta = determinants.T
    return np.stack([alpha ^ beta, alpha & beta], axis=1)


@cache
def _arrangements(open_shells: int, spin: int) -> np.ndarray:
    """[count, open shells] of 0 and 1: which have α spin."""
    return bits_of(strings_of(range(open_shells), (open_shells + spin) // 2), open_shells)


def spin_complete(occupations: np.ndarray, spin: int, orbitals: int) -> np.ndarray:
    """Every determinant with S_z = `spin` / 2 of these distinct occupations. S² does not lead out of such a set."""
    counts = np.bitwise_count(occupations[:, 0])
    parts = []
    for count in np.unique(counts).tolist():
        singly, doubly = occupations[counts == count].T
        masks = 1 << bits_of(singly, orbitals).nonzero()[1].reshape(len(singly), count)
        alpha = masks @ _arrangements(count, spin).T
        parts.append(np.stack([alpha, singly[:, None] ^ alpha], axis=2) | doubly[:, None, None])
    return np.concatenate([part.reshape(-1, 2) for part in parts])


def spin_raising(determinants: np.ndarray, orbitals: int) -> scipy.sparse.csr_array:
    """The matrix of S⁺, up to one sign. S⁻S⁺ vanishes on the states whose total spin is their S_z."""
    alpha, beta = determinants.T
    source, orbital = bits_of(beta & ~alpha, orbitals).nonzero()
    mask = 1 << orbital
    passed = np.bitwise_count((alpha ^ beta)[source] & mask - 1)
    raised, target = np.unique(determinants[source] ^ mask[:, None], axis=0, return_inverse=True)
    shape = max(len(raised), 1), len(determinants)
    return scipy.sparse.csr_array(((-1.0) ** passed, (target.ravel(), source)), shape=shape)


def nearest_determinants(determinants: np.ndarray, vector: np.ndarray, orbitals: int) -> list[MeanField]:
    """A state's leading determinant, and the one in any orbitals that overlaps it most. Their energies are left out.

    The overlap is linear in each orbital, so its gradient spans better orbitals, as in a power iteration.
    """
    largest = np.argsort(-np.abs(vector), kind="stable")[:_LEADING]
    filled = bits_of(determinants[largest], orbitals)
    rows = [filled[:, spin].nonzero()[1].reshape(len(largest), -1) for spin in range(2)]
    leading = [np.eye(orbitals)[:, own[0]] for own in rows]
    random = np.random.default_rng(0)
    fitted = list(leading)
    for spin in (0, 1) * _SWEEPS:
        # A little noise keeps the minors from being singular.
        own = (fitted[spin] + 1e-6 * random.normal(size=fitted[spin].shape))[rows[spin]]
        terms = vector[largest] * np.linalg.det(own) * np.linalg.det(fitted[1 - spin][rows[1 - spin]])
        gradient = np.zeros_like(fitted[spin])
        np.add.at(gradient, rows[spin], terms[:, None, None] * np.linalg.inv(own).mT)
        fitted[spin] = np.linalg.qr(gradient / terms.sum() + fitted[spin])[0]
    return [MeanField(np.nan, alpha, beta) for alpha, beta in (leading, fitted)]
