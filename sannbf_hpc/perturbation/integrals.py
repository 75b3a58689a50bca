"""The integrals with core and virtual indices that NEVPT2 needs, from PySCF."""

from typing import Any

import numpy as np
from pyscf import ao2mo

from sannbf_hpc.hamiltonian.scf import Orbitals
from sannbf_hpc.perturbation.classes import OuterIntegrals


def outer_integrals(
    field: Any, fitting: Any, bare: np.ndarray, spaces: dict[str, np.ndarray], levels: dict[str, np.ndarray]
) -> OuterIntegrals:
    """Return them for orbitals that are canonical already.

    Args:
        field: A PySCF mean field, whose two-body integrals are taken unless there is a density `fitting`.
        bare: The one-body operator with the core's potential, over the atomic orbitals.
        spaces: The orbitals as columns, under "c", "a" and "v". `levels` has the energies of "c" and "v".
    """

    def one_body(letters: str) -> np.ndarray:
        return spaces[letters[0]].T @ bare @ spaces[letters[1]]

    def two_body(letters: str) -> np.ndarray:
        blocks = [spaces[letter] for letter in letters]
        shape = [block.shape[1] for block in blocks]
        if 0 in shape:
            return np.zeros(shape)
        if fitting:
            return fitting.ao2mo(blocks, compact=False).reshape(shape)
        return ao2mo.general(field.mol if field._eri is None else field._eri, blocks, compact=False).reshape(shape)

    return OuterIntegrals(levels["c"], levels["v"], spaces["a"].shape[1], one_body, two_body)


def integrals_around(orbitals: Orbitals, density: np.ndarray) -> OuterIntegrals:
    """Return those of a state with this one-body `density` matrix, whose Fock operator makes the rest canonical."""
    canonical = orbitals.canonical(density)
    ends = np.cumsum([orbitals.core.shape[1], orbitals.active.shape[1]])
    spaces, levels = (dict(zip("cav", np.split(own, ends, axis=-1), strict=True)) for own in canonical[:2])
    return outer_integrals(orbitals.field, getattr(orbitals.field, "with_df", None), canonical.bare, spaces, levels)
