"""The orbital side of CASSCF, by PySCF's optimizer."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.scf import Orbitals

_ENERGY_TOLERANCE = 1e-8  # hartree
_GRADIENT_TOLERANCE = 1e-4


@dataclass(frozen=True)
class FixedDensities:
    """In place of an active-space solver: a state that stays as it is while the orbitals move."""

    one_body: np.ndarray
    two_body: np.ndarray

    def kernel(self, h1e: Any, eri: Any, norb: int, nelec: Any, ecore: float = 0.0, **_: Any) -> tuple[float, Any]:
        from pyscf import ao2mo

        energy = np.vdot(h1e, self.one_body) + np.vdot(ao2mo.restore(1, eri, norb), self.two_body) / 2
        return float(ecore + energy), self.one_body

    def make_rdm12(self, *_: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.one_body, self.two_body


class Rotated(NamedTuple):
    """The orbitals after some macro iterations, their `energy`, and what it has fallen by."""

    orbitals: Orbitals
    energy: float
    gain: float
    is_converged: bool


def optimized_orbitals(orbitals: Orbitals, sector: Sector, solver: Any, iterations: int) -> Rotated:
    """Make at most so many macro iterations. The active orbitals keep their order, and do not mix with each other."""
    from pyscf import lib, mcscf

    filled = orbitals.core.shape[1]
    field = orbitals.field
    # mcscf.CASSCF would convert the field and, for a molecule with symmetry, sort the orbitals.
    casscf = mcscf.mc1step.CASSCF(field, sector.orbitals, (sector.n_alpha, sector.n_beta), filled)
    if getattr(field, "with_df", None) is not None:
        casscf = mcscf.density_fit(casscf, with_df=field.with_df)
    casscf.set(fcisolver=solver, max_cycle_macro=iterations, canonicalization=False, chkfile=None, verbose=0)
    casscf.mo_coeff = np.hstack([orbitals.core, orbitals.active, orbitals.virtual])
    first: list[float] = []
    with lib.with_omp_threads(1):  # threads add in no fixed order
        is_converged, energy, _, _, moved, _ = mcscf.mc1step.kernel(
            casscf,
            casscf.mo_coeff,
            tol=_ENERGY_TOLERANCE,
            conv_tol_grad=_GRADIENT_TOLERANCE,
            callback=lambda seen: first.append(seen["elast"]),
            verbose=0,
            dump_chk=False,
        )
    moved = orbitals._replace(core=moved[:, :filled], active=moved[:, filled : filled + sector.orbitals])
    return Rotated(moved, float(energy), float(first[0] - energy), bool(is_converged))
