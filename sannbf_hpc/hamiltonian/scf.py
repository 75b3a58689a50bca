"""A molecule's restricted mean field, which gives its orbitals."""

from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.orbitals import Window
from sannbf_hpc.settings import System

#: Combinations of basis functions with a smaller norm are left out, as PySCF's SCF does.
LEAST_OVERLAP = 1e-6
NOT_CONVERGED = "The SCF for the orbitals did not converge: check the geometry and the spin."


class Canonical(NamedTuple):
    """The core, the active and the `empty` other orbitals as columns, and `bare`, the core's one-body operator."""

    coefficients: np.ndarray
    levels: np.ndarray
    empty: int
    bare: np.ndarray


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

    @property
    def virtual(self) -> np.ndarray:
        """Orthonormal columns for the rest of the basis."""
        overlap = self.field.get_ovlp()
        values, vectors = np.linalg.eigh(overlap)
        basis = vectors[:, values > LEAST_OVERLAP] / np.sqrt(values[values > LEAST_OVERLAP])
        taken = np.hstack([self.core, self.active])
        rest = basis @ np.linalg.svd(basis.T @ overlap @ taken)[0][:, taken.shape[1] :]
        return orthonormal(rest - taken @ (taken.T @ overlap @ rest), overlap)

    def canonical(self, density: np.ndarray) -> Canonical:
        """Return all orbitals, with the Fock operator of an active `density` diagonal outside the active space."""
        densities = np.stack([2 * self.core @ self.core.T, self.active @ density @ self.active.T])
        coulomb, exchange = self.field.get_jk(self.field.mol, densities)
        of_core, of_active = coulomb - exchange / 2
        bare = self.field.get_hcore() + of_core
        fock = bare + of_active
        core, virtual = (own @ np.linalg.eigh(own.T @ fock @ own)[1] for own in (self.core, self.virtual))
        coefficients = np.hstack([core, self.active, virtual])
        return Canonical(coefficients, (coefficients * (fock @ coefficients)).sum(axis=0), virtual.shape[1], bare)


def orthonormal(orbitals: np.ndarray, overlap: np.ndarray) -> np.ndarray:
    """Return the nearest orthonormal columns, which are Löwdin's."""
    values, vectors = np.linalg.eigh(orbitals.T @ overlap @ orbitals)
    return orbitals @ (vectors / np.sqrt(values)) @ vectors.T


def configured(field: Any, system: System) -> Any:
    """A PySCF mean field with the system's relativity, which writes no file."""
    from pyscf import scf

    if system.relativity == "x2c":
        field = field.sfx2c1e()
    if not hasattr(scf.hf, "overlap_zero_eigenvalue_threshold"):  # older versions keep dependent functions
        field = scf.addons.remove_linear_dep_(field, LEAST_OVERLAP, LEAST_OVERLAP)
    field.chkfile = None
    return field


def restricted_field(mole: Any, system: System) -> Any:
    """Return RHF or ROHF, after its SCF."""
    from pyscf import scf

    field = configured(scf.RHF(mole), system)
    field.conv_tol = 1e-11
    field.max_cycle = 200
    field.kernel()
    return field if field.converged else field.newton().run()


def canonical_orbitals(field: Any, window: Window) -> Orbitals:
    # Degenerate orbitals that are filled differently must not be mixed.
    levels = np.asarray(field.mo_energy) - field.mo_occ
    warnings = () if field.converged else (NOT_CONVERGED,)
    coefficients = np.asarray(field.mo_coeff)
    core, active = (coefficients[:, numbers] for numbers in window)
    return Orbitals(field, core, active, levels[window.active], warnings)
