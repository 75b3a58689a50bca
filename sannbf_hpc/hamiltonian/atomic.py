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
        from pyscf.tools import molden

        position = mole.intor_symmetric("int1e_r")
        fixed = mole.atom_charges() @ mole.atom_coords() - 2 * np.einsum("pi,xpi->x", core, position @ core)
        shown, orbitals = molden.remove_high_l(mole, active) if mole._bas[:, 1].max() > 4 else (mole, active)
        text = io.StringIO()
        molden.header(shown, text, ignore_h=False)
        basis = text.getvalue()
        ordered = orbitals[molden.order_ao_index(shown)]
        return AtomicData(-active.T @ position @ active, fixed, basis[basis.index("[Atoms]") :], ordered)

    def natural_orbitals_molden(self, one_body: np.ndarray) -> str:
        """The sections of a Molden file with the active natural orbitals of a density matrix, fullest first."""
        occupations, rotation = np.linalg.eigh(-one_body)
        lines = [self.molden_basis, "[MO]"]
        for occupation, orbital in zip(-occupations, (self.molden_orbitals @ rotation).T, strict=True):
            lines += [" Sym= A", " Ene= 0.0", " Spin= Alpha", f" Occup= {occupation:.6f}"]
            lines += [f" {number:4d} {value:.14g}" for number, value in enumerate(orbital, 1)]
        return "\n".join(lines) + "\n"
