"""What a run keeps of a molecule's atomic orbitals, so that its folder can give dipoles and a Molden file alone."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class AtomicData:
    """Over the orbitals that observables are given in, and in atomic units.

    Attributes:
        dipole: [3, K, K], of an active electron, its charge included.
        fixed_dipole: [3], of the nuclei and the frozen electrons. Both count from the origin of the coordinates.
        molden_basis: The sections of a Molden file that come before its orbitals.
        molden_orbitals: [functions, K], in that file's order.
    """

    dipole: np.ndarray
    fixed_dipole: np.ndarray
    molden_basis: str
    molden_orbitals: np.ndarray

    @staticmethod
    def of(mole: Any, core: np.ndarray, active: np.ndarray) -> "AtomicData":
        position = mole.intor_symmetric("int1e_r")
        fixed = mole.atom_charges() @ mole.atom_coords() - 2 * np.einsum("pi,xpi->x", core, position @ core)
        return AtomicData(-active.T @ position @ active, fixed, *molden_parts(mole, active))

    def natural_orbitals_molden(self, one_body: np.ndarray) -> str:
        """The sections of a Molden file with the active natural orbitals of a density matrix, fullest first."""
        occupations, rotation = np.linalg.eigh(-one_body)
        return molden_sections(self.molden_basis, self.molden_orbitals @ rotation, -occupations)


def molden_parts(mole: Any, orbitals: np.ndarray) -> tuple[str, np.ndarray]:
    """Return the sections of a Molden file that come before its orbitals, and the orbitals as that file has them."""
    from pyscf.tools import molden

    if mole._bas[:, 1].max() > 4:
        mole, orbitals = molden.remove_high_l(mole, orbitals)
    if mole.cart:  # PySCF's Cartesian functions are not normalized
        orbitals = np.sqrt(mole.intor("int1e_ovlp").diagonal())[:, None] * orbitals
    text = io.StringIO()
    molden.header(mole, text, ignore_h=False)
    basis = text.getvalue()
    return basis[basis.index("[Atoms]") :], orbitals[molden.order_ao_index(mole)]


def molden_sections(basis: str, orbitals: np.ndarray, occupations: np.ndarray, levels: np.ndarray | None = None) -> str:
    """Return those of a whole file but its title, from what `molden_parts` gives."""
    lines = [basis, "[MO]"]
    for number, (occupation, orbital) in enumerate(zip(occupations, orbitals.T, strict=True)):
        level = 0.0 if levels is None else round(float(levels[number]), 6)
        lines += [" Sym= A", f" Ene= {level}", " Spin= Alpha", f" Occup= {occupation:.6f}"]
        lines += [f" {function:4d} {value:.14g}" for function, value in enumerate(orbital, 1)]
    return "\n".join(lines) + "\n"
