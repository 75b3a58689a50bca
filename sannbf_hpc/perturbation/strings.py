"""Products of creation and annihilation operators, as masks that a batch of determinants is tested against."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from sannbf_hpc.kernels.bits import pack, unpack


class Operator(NamedTuple):
    creates: bool
    spin: int

    def for_holes(self) -> "Operator":
        """Up to a sign for each spin, which is common to all terms that change S_z alike."""
        return Operator(not self.creates, 1 - self.spin)


class Term(NamedTuple):
    """Σ coefficients[x, p, q, …] operators[0]_p operators[1]_q …: one operator on the active space for each x."""

    operators: tuple[Operator, ...]
    coefficients: np.ndarray


@dataclass(frozen=True)
class Strings:
    """T distinct products A. Each joins a determinant m to at most one n, with ⟨m|A|n⟩ = ±1.

    Attributes:
        needs: [T, 2K]: 1 where m must be occupied, and −1 where it must be empty.
        changes: [T, 2K]: 1 where n differs from m. `flips` is the same, packed.
        passes: [T, 2K]: 1 where a particle of m changes the sign.
    """

    needs: Tensor
    changes: Tensor
    flips: Tensor
    passes: Tensor

    def __len__(self) -> int:
        return len(self.needs)

    def allowed(self, determinants: Tensor, as_kets: bool = False) -> Tensor:
        """[B, T]: whether each determinant can be the m of each string, or its n."""
        needs = self.needs * (1 - 2 * self.changes) if as_kets else self.needs
        return self._occupied(determinants) @ needs.T == needs.clamp_min(0).sum(dim=1)

    def signs(self, bras: Tensor, places: Tensor) -> Tensor:
        """At these flat places of [B, T]."""
        return 1 - 2 * ((self._occupied(bras) @ self.passes.T).take(places).int() & 1)

    def _occupied(self, determinants: Tensor) -> Tensor:
        return unpack(determinants, self.needs.shape[1] // 2).flatten(1).to(self.needs.dtype)


def compiled(terms: Sequence[Term], orbitals: int, device: torch.device) -> tuple[Strings, Tensor]:
    """The distinct strings of these terms, and the coefficients [X, T] of their sum. Those that vanish are dropped."""
    parts = [_masks(term.operators, orbitals) for term in terms]
    needs, changes, passes, signs = map(np.concatenate, zip(*parts, strict=True))
    _, first, inverse = np.unique(np.hstack([needs, changes]), axis=0, return_index=True, return_inverse=True)
    merging = scipy.sparse.csr_array((signs, (np.arange(len(signs)), inverse.ravel())))
    coefficients = np.hstack([term.coefficients.reshape(len(term.coefficients), -1) for term in terms]) @ merging
    kept = np.abs(coefficients).max(axis=0) > 1e-12
    masks = [torch.tensor(part[first[kept]], dtype=torch.float32, device=device) for part in (needs, changes, passes)]
    flips = pack(masks[1].unflatten(1, (2, orbitals)) > 0)
    return Strings(masks[0], masks[1], flips, masks[2]), torch.tensor(coefficients[:, kept], device=device)


def _masks(operators: tuple[Operator, ...], orbitals: int) -> tuple[np.ndarray, ...]:
    """For every choice of orbitals, with its constant sign: 0 where Pauli forbids it. They act on ⟨m| from the left."""
    count = orbitals ** len(operators)
    rows = np.arange(count)
    needs = np.zeros((count, 2 * orbitals), np.int8)
    changes = np.zeros_like(needs, bool)
    passes = np.zeros_like(changes)
    signs = np.ones(count)
    for operator, orbital in zip(operators, np.indices((orbitals,) * len(operators)), strict=True):
        place = operator.spin * orbitals + orbital.ravel()
        need = np.where(changes[rows, place] ^ operator.creates, 1, -1)
        below = np.arange(2 * orbitals) < place[:, None]
        signs *= (needs[rows, place] != -need) * (-1.0) ** (changes & below).sum(axis=1)
        needs[rows, place] = need
        changes[rows, place] ^= True
        passes ^= below
    return needs, changes, passes, signs
