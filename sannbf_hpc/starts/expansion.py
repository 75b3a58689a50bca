"""Short sums of determinants, varied after their projection on the spin and on a symmetry.

They hold the correlation among open shells that a network is slowest to learn, since it would have to tunnel from one
mean field to another. Determinants are added one at a time (Rodríguez-Guzmán, Jiménez-Hoyos, Schutski and Scuseria,
2013).
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from sannbf_hpc.ansatz.fitting import minimum_from_zero
from sannbf_hpc.hamiltonian.integrals import pair_index
from sannbf_hpc.pieces import Allowance
from sannbf_hpc.starts.pool import Pool
from sannbf_hpc.starts.projected import Elements, ProjectedDeterminants, images_of
from sannbf_hpc.symmetry.projection import Projector

_ITERATIONS = 60
_ENOUGH = 3e-5  # of the correlation energy, gained by one iteration
_RIDGE = 0.003  # of the same, against terms that cancel: they would multiply the noise of the training
_SMALLEST_COEFFICIENT = 0.1  # of the largest, in the scaling of the variables


class Expansion(NamedTuple):
    """The projection of Σ coefficients[i] orbitals[i], which is normalized. `orbitals` are [terms, K, N]."""

    energy: float
    orbitals: Tensor
    coefficients: Tensor
    projector: Projector | None

    def terms(self) -> tuple[Tensor, Tensor]:
        """Return all of its determinants with their images, and their weights."""
        if self.projector is None:
            return self.orbitals, self.coefficients
        characters = torch.from_numpy(self.projector.characters)
        # The real part of a complex character gives half of a projector.
        shares = characters / (len(characters) * characters @ characters).sqrt()
        images = images_of(self.orbitals, self.projector.group)
        return images.flatten(0, 1), torch.outer(self.coefficients, shares).flatten()


@dataclass(frozen=True)
class Variation:
    """Of sums under one `projector`. `correlation` is about what a mean field's energy lacks, and sets the scale."""

    determinants: ProjectedDeterminants
    projector: Projector | None
    correlation: float
    allowance: Allowance = field(default_factory=Allowance)

    def of(self, orbitals: Tensor) -> Expansion:
        """Return the lowest sum of these determinants [terms, K, N]."""
        orbitals = self.determinants.orthonormal(orbitals)
        return self._lowest(orbitals, *self._matrices(orbitals))

    def varied(self, expansion: Expansion) -> Expansion:
        """Return it after all of its orbitals have been varied."""
        sizes = expansion.coefficients.abs()
        scales = 1 / (sizes / sizes.max()).clamp_min(_SMALLEST_COEFFICIENT)[:, None, None]

        def energy(change: Tensor) -> Tensor:
            orbitals = expansion.orbitals + scales * change
            overlaps, hamiltonian = self._matrices(orbitals)
            return _lowest_value(overlaps, hamiltonian + torch.diag(self._ridges(orbitals)))

        return self.of(expansion.orbitals + scales * self._minimum(energy, expansion.orbitals))

    def extended(self, expansion: Expansion, guess: Tensor) -> Expansion:
        """Return it with one more determinant, which alone is varied from this `guess` [K, N]."""
        energy_with = self._energy_with(expansion)
        change = self._minimum(lambda change: energy_with(guess + change), guess)
        return self.of(torch.cat([expansion.orbitals, (guess + change)[None]]))

    def best_addition(self, expansion: Expansion, determinants: Tensor) -> Tensor:
        """Return the one of these [count, K, N] that lowers its energy most as it is."""
        return min(determinants, key=self._energy_with(expansion))

    def energy_in_span(self, expansion: Expansion, pool: Pool) -> float:
        """Return the lowest energy that its determinants and those of the pool have together, under its projector."""
        assert self.projector is not None
        count = len(pool.orbitals)
        orbitals = torch.cat([pool.orbitals, expansion.orbitals])
        borders = self._elements(orbitals[:, None], expansion.orbitals)
        overlaps, hamiltonian = (
            torch.hstack([torch.vstack([inner, border[:count].T]), border])
            for inner, border in zip(pool.matrices(self.projector), borders, strict=True)
        )
        return min(self._lowest(orbitals, overlaps, hamiltonian).energy, expansion.energy)

    def _lowest(self, orbitals: Tensor, overlaps: Tensor, hamiltonian: Tensor) -> Expansion:
        coefficients = _lowest_vector(overlaps, hamiltonian + torch.diag(self._ridges(orbitals)))
        energy = self.determinants.hamiltonian.core_energy + float(coefficients @ hamiltonian @ coefficients)
        return Expansion(energy, orbitals, coefficients, self.projector)

    def _energy_with(self, expansion: Expansion) -> Callable[[Tensor], Tensor]:
        """Return the lowest energy in the span of the whole sum and a new determinant, as a function of that."""
        coefficients = expansion.coefficients
        hamiltonian = self._matrices(expansion.orbitals).hamiltonian + torch.diag(self._ridges(expansion.orbitals))
        own = coefficients @ hamiltonian @ coefficients

        def energy(new: Tensor) -> Tensor:
            overlap, coupling = self._elements(torch.cat([expansion.orbitals, new[None]]), new)
            return _lowest_value(
                _two_by_two(torch.ones_like(own), coefficients @ overlap[:-1], overlap[-1]),
                _two_by_two(own, coefficients @ coupling[:-1], coupling[-1] + self._ridges(new)),
            )

        return energy

    def _minimum(self, energy: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
        if self.allowance.is_over():
            return torch.zeros_like(like)
        first = energy(torch.zeros_like(like))

        def loss(change: Tensor) -> Tensor:
            return (energy(change.view_as(like)) - first) / self.correlation

        return minimum_from_zero(loss, like.numel(), _ITERATIONS, _ENOUGH, self.allowance.is_over).view_as(like)

    def _elements(self, bras: Tensor, kets: Tensor) -> Elements:
        if self.projector is None:
            return self.determinants.elements(bras, kets)
        shares = torch.from_numpy(self.projector.characters) / len(self.projector)
        each = self.determinants.elements(bras[..., None, :, :], images_of(kets, self.projector.group))
        return Elements(each.overlap @ shares, each.hamiltonian @ shares)

    def _matrices(self, orbitals: Tensor) -> Elements:
        rows, columns = torch.tril_indices(len(orbitals), len(orbitals))
        places = torch.from_numpy(pair_index(len(orbitals)))
        return Elements(*(own[places] for own in self._elements(orbitals[rows], orbitals[columns])))

    def _ridges(self, orbitals: Tensor) -> Tensor:
        """A determinant that breaks all of the symmetries keeps about the inverse of `parts` in its projection."""
        parts = (1 + orbitals.shape[-1] / 2) * (len(self.projector) if self.projector else 1)
        return _RIDGE * self.correlation / parts * self.determinants.norms(orbitals)


def _two_by_two(first: Tensor, between: Tensor, last: Tensor) -> Tensor:
    return torch.stack([first, between, between, last]).view(2, 2)


def _lowest_vector(overlaps: Tensor, hamiltonian: Tensor) -> Tensor:
    """Directions in which the overlaps all but vanish are left out."""
    sizes, directions = scipy.linalg.eigh(overlaps.detach().numpy())
    basis = (directions / np.sqrt(np.abs(sizes) + 1e-300))[:, sizes >= min(1e-9 * sizes[-1], sizes[-1])]
    return torch.from_numpy(basis @ np.linalg.eigh(basis.T @ hamiltonian.detach().numpy() @ basis)[1][:, 0])


def _lowest_value(overlaps: Tensor, hamiltonian: Tensor) -> Tensor:
    """The value is stationary in its vector, which therefore needs no derivative."""
    vector = _lowest_vector(overlaps, hamiltonian)
    return vector @ hamiltonian @ vector / (vector @ overlaps @ vector)
