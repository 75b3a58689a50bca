"""An unrestricted determinant, the starting point of the ansatz."""

from dataclasses import dataclass

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian


@dataclass(frozen=True)
class MeanField:
    """`alpha` [K, n_alpha] and `beta` [K, n_beta] hold the occupied orbitals as columns.

    `broken_symmetry` is a mean field of lower S_z, where its projection on this one's spin is the better start.
    """

    energy: float
    alpha: np.ndarray
    beta: np.ndarray
    broken_symmetry: "MeanField | None" = None

    @property
    def orbitals(self) -> np.ndarray:
        """[K, N], the α columns first."""
        return np.hstack([self.alpha, self.beta])

    @property
    def densities(self) -> np.ndarray:
        """[2, K, K]."""
        return np.stack([self.alpha @ self.alpha.T, self.beta @ self.beta.T])

    @property
    def occupations(self) -> np.ndarray:
        """[2, K]."""
        return np.stack([(self.alpha**2).sum(axis=1), (self.beta**2).sum(axis=1)])

    @property
    def broken_pairs(self) -> int:
        """How many β orbitals have no α orbital much like them."""
        overlaps = np.linalg.svd(self.alpha.T @ self.beta, compute_uv=False)
        return int((overlaps**2 < 0.5).sum())

    @property
    def open_shells(self) -> int:
        """How many natural orbitals are neither full nor empty."""
        return int((np.abs(np.linalg.eigvalsh(self.densities.sum(axis=0)) - 1) < 0.9).sum())

    @property
    def pattern(self) -> str:
        """A sign for each orbital: a or b for a local moment of that spin, and else its number of electrons."""
        alpha, beta = self.occupations
        open_shells = np.where(alpha > beta, "a", "b")
        return "".join(
            np.where(np.abs(alpha - beta) >= 0.5, open_shells, np.round(alpha + beta).astype(int).astype(str))
        )

    def for_holes(self) -> "MeanField":
        """The same state: α holes fill what the β electrons leave empty."""
        other = self.broken_symmetry and self.broken_symmetry.for_holes()
        return MeanField(self.energy, complement(self.beta), complement(self.alpha), other)

    def rotated(self, rotation: np.ndarray) -> "MeanField":
        """The same state over new orbitals, which are the columns of `rotation`."""
        other = self.broken_symmetry and self.broken_symmetry.rotated(rotation)
        return MeanField(self.energy, rotation.T @ self.alpha, rotation.T @ self.beta, other)


def complement(orbitals: np.ndarray) -> np.ndarray:
    size, count = orbitals.shape
    return np.linalg.eigh(orbitals @ orbitals.T)[1][:, : size - count]


def in_representation(name: str, hamiltonian: Hamiltonian, mean_field: MeanField) -> tuple[Hamiltonian, MeanField]:
    """From the electrons' to those of the particles that are sampled."""
    return (hamiltonian.for_holes(), mean_field.for_holes()) if name == "hole" else (hamiltonian, mean_field)
