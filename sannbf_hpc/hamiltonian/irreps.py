"""Point-group labels of orbitals, in D2h and its subgroups.

An irrep is a number below 8 whose bits are its characters under the generators, so that the product of two irreps
is their exclusive or. A determinant's irrep is the product over its singly occupied orbitals.
"""

from dataclasses import dataclass, replace

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field import MeanField

# SCF programs leave forbidden integrals at about their convergence threshold.
_LARGEST_FORBIDDEN = 1e-5


@dataclass(frozen=True)
class Symmetry:
    """`labels` has each orbital's irrep. `names[irrep]` is what the user calls it: a name, or a file's number."""

    labels: tuple[int, ...]
    names: tuple[str | int, ...]

    def irrep_named(self, name: str | int) -> int:
        """The irrep that a user means, in any letter case.

        Raises:
            InputError: The group has no such irrep.
        """
        known = [_spelling(own) for own in self.names]
        if _spelling(name) not in known:
            raise InputError(f"`system.irrep` must be one of {', '.join(map(str, self.names))} here, not {name!r}.")
        return known.index(_spelling(name))


def _spelling(name: str | int) -> str:
    return str(name).lower().replace("''", '"').replace("″", '"').replace("′", "'").replace("_", "")


def _forbidden(hamiltonian: Hamiltonian, labels: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Masks over the one-body and the two-body integrals."""
    products = np.bitwise_xor.outer(labels, labels).astype(np.uint8)
    packed = products[np.tril_indices(len(labels))]
    return products != 0, packed[:, None] != packed


def fits(hamiltonian: Hamiltonian, labels: tuple[int, ...]) -> bool:
    """Whether every integral that the labels forbid vanishes."""
    if len(labels) != hamiltonian.sector.orbitals or not all(0 <= label < 8 for label in labels):
        return False
    parts = zip((hamiltonian.one_body, hamiltonian.two_body), _forbidden(hamiltonian, labels), strict=True)
    return not any(((np.abs(integrals) > _LARGEST_FORBIDDEN) & mask).any() for integrals, mask in parts)


def in_irrep(hamiltonian: Hamiltonian, symmetry: Symmetry, name: str | int) -> Hamiltonian:
    """Restrict a Hamiltonian to one irrep, with the forbidden integrals exactly zero.

    Raises:
        InputError: There is no such irrep, or no state of the Hamiltonian's spin has it.
    """
    sector = replace(hamiltonian.sector, labels=symmetry.labels, irrep=symmetry.irrep_named(name))
    if sector.spin_states == 0:
        raise InputError(
            f"`system.irrep`: no state of {sector.particles} electrons with 2S = {sector.spin} in these "
            f"{sector.orbitals} orbitals has the irrep {name}. Choose another, or a larger active space."
        )
    one_body, two_body = _forbidden(hamiltonian, symmetry.labels)
    return Hamiltonian(
        sector,
        hamiltonian.core_energy,
        np.where(one_body, 0.0, hamiltonian.one_body),
        np.where(two_body, 0.0, hamiltonian.two_body),
    )


def file_symmetry(hamiltonian: Hamiltonian, numbers: tuple[int, ...], window: list[int]) -> Symmetry | None:
    """From a file's ORBSYM, of which `window` is the active part; None if no numbering fits the integrals.

    Molpro and Psi4 count irreps from 1. PySCF counts from 0, and for linear molecules adds multiples of 10.
    """
    for first, labels in ((1, [number - 1 for number in numbers]), (0, [number % 10 for number in numbers])):
        active = tuple(labels[number] for number in window)
        if min(numbers, default=-1) >= first and max(labels) < 8 and fits(hamiltonian, active):
            order = 2 ** max(labels).bit_length()
            return Symmetry(active, tuple(range(first, first + order)))
    return None


def irrep_weights(determinant: MeanField, labels: tuple[int, ...]) -> np.ndarray:
    """[8]: each irrep's share of a determinant, from its overlaps with its images under the group."""
    characters = (-1.0) ** np.bitwise_count(np.bitwise_and.outer(np.arange(8), np.arange(8)))
    overlaps = [
        np.prod([np.linalg.det(part.T * signs @ part) for part in (determinant.alpha, determinant.beta)])
        for signs in characters[:, labels]
    ]
    return characters @ overlaps / 8
