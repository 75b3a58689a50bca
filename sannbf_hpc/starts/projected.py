"""Matrix elements between determinants after projection on the total spin.

A determinant is its orbitals [K, N], with the α columns first. Wick's theorem gives the elements, at each angle of
Löwdin's projector (Jiménez-Hoyos, Henderson, Tsuchimochi and Scuseria, 2012).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.spin_projection import projector_angles
from sannbf_hpc.symmetry.permutations import Permutations


class Elements(NamedTuple):
    """⟨bra|P|ket⟩ and ⟨bra|H P|ket⟩, where P projects on the spin. H is without the core energy."""

    overlap: Tensor
    hamiltonian: Tensor


class ProjectedDeterminants:
    """Those with `up` α particles, which may be fewer than the Hamiltonian's spin has at S_z = S."""

    def __init__(self, hamiltonian: Hamiltonian, up: int) -> None:
        sector = hamiltonian.sector
        self.up = up
        self.hamiltonian = hamiltonian
        turns, weights = map(torch.from_numpy, projector_angles(sector, 2 * up - sector.particles))
        spins = (torch.arange(sector.particles) >= up).long()
        self._weights = weights
        self._turned = turns[:, :, spins]  # [angles, 2, N]: each column's two components
        self._overlaps = self._turned[:, spins]

    @cached_property
    def _integrals(self) -> tuple[Tensor, Tensor, Tensor]:
        """The one-body ones [K²], and the two-body ones [K², K²] in the direct order and in that of exchange."""
        hamiltonian = self.hamiltonian
        whole = torch.from_numpy(hamiltonian.two_body[hamiltonian.pairs][:, :, hamiltonian.pairs])
        direct, exchange = (own.flatten(0, 1).flatten(1) for own in (whole, whole.permute(0, 3, 2, 1)))
        return torch.from_numpy(hamiltonian.one_body.ravel()), direct, exchange

    def overlaps(self, bra: Tensor, ket: Tensor) -> Tensor:
        """Return ⟨bra|P|ket⟩ alone. Both are [..., K, N]."""
        return torch.linalg.det((bra.mT @ ket)[..., None, :, :] * self._overlaps) @ self._weights

    def overlaps_of(self, bras: Tensor, bra_weights: Tensor, kets: Tensor, ket_weights: Tensor) -> float:
        """Return the overlap of two sums of determinants [terms, K, N], each with its weights."""
        return float(bra_weights @ self.overlaps(bras[:, None], kets) @ ket_weights)

    def elements(self, bra: Tensor, ket: Tensor) -> Elements:
        """Both are [..., K, N]. No two may be exactly orthogonal."""
        matrices = (bra.mT @ ket)[..., None, :, :] * self._overlaps
        weights = torch.linalg.det(matrices) * self._weights
        duals = (ket[..., None, None, :, :] * self._turned[:, :, None]) @ torch.linalg.inv(matrices)[..., None, :, :]
        bra = bra[..., None, None, :, :]
        # Each is [..., angles, the ket's spin, K²].
        up, down = ((duals[..., own] @ bra[..., own].mT).flatten(-2) for own in (np.s_[: self.up], np.s_[self.up :]))
        charge = up[..., 0, :] + down[..., 1, :]
        left = torch.stack([up[..., 0, :], down[..., 1, :], 2 * up[..., 1, :]], dim=-2)
        right = torch.stack([up[..., 0, :], down[..., 1, :], down[..., 0, :]], dim=-2)
        one_body, direct, exchange = self._integrals
        two_body = (charge @ direct * charge).sum(dim=-1) - (left @ exchange * right).sum(dim=(-1, -2))
        energies = charge @ one_body + two_body / 2
        return Elements(weights.sum(dim=-1), (weights * energies).sum(dim=-1))

    def norms(self, orbitals: Tensor) -> Tensor:
        """Return ⟨orbitals|orbitals⟩ before the projection."""
        alpha, beta = orbitals.tensor_split([self.up], dim=-1)
        return torch.linalg.det(alpha.mT @ alpha) * torch.linalg.det(beta.mT @ beta)

    def orthonormal(self, orbitals: Tensor) -> Tensor:
        """Return the same determinants, normalized."""
        return torch.cat([torch.linalg.qr(own).Q for own in orbitals.tensor_split([self.up], dim=-1)], dim=-1)


def images_of(orbitals: Tensor, permutations: Permutations) -> Tensor:
    """Return the images [..., G, K, N] of determinants [..., K, N], under the inverse of each permutation."""
    return orbitals[..., torch.from_numpy(permutations.targets), :] * torch.from_numpy(permutations.signs)[:, :, None]
