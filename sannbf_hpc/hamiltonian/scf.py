"""A molecule's restricted mean field, which gives its orbitals."""

from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.settings import System

#: Combinations of basis functions with a smaller norm are left out, as PySCF's SCF does.
LEAST_OVERLAP = 1e-6
NOT_CONVERGED = "The SCF for the orbitals did not converge: check the geometry and the spin."


class Orbitals(NamedTuple):
    """`core` and `active` are columns over the atomic orbitals. PySCF's mean `field` gives their integrals.

    Active orbitals of equal `levels` may be mixed freely.
    """

    field: Any
    core: np.ndarray
    active: np.ndarray
    levels: np.ndarray
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def configured(field: Any, system: System) -> Any:
    """A PySCF mean field with the system's relativity, which writes no file."""
    from pyscf import scf

    if system.relativity == "x2c":
        field = field.sfx2c1e()
    if not hasattr(scf.hf, "overlap_zero_eigenvalue_threshold"):  # older versions keep dependent functions
        field = scf.addons.remove_linear_dep_(field, LEAST_OVERLAP, LEAST_OVERLAP)
    field.chkfile = None
    return field


def canonical_orbitals(mole: Any, system: System, count: int) -> Orbitals:
    """The `system.frozen` lowest orbitals of RHF or ROHF, and the next `count`."""
    from pyscf import scf

    field = configured(scf.RHF(mole), system)
    field.conv_tol = 1e-11
    field.max_cycle = 200
    field.kernel()
    if not field.converged:
        field = field.newton().run()
    window = slice(system.frozen, system.frozen + count)
    # Degenerate orbitals that are filled differently must not be mixed.
    levels = np.asarray(field.mo_energy) - field.mo_occ
    warnings = () if field.converged else (NOT_CONVERGED,)
    coefficients = np.asarray(field.mo_coeff)
    return Orbitals(field, coefficients[:, : system.frozen], coefficients[:, window], levels[window], warnings)
