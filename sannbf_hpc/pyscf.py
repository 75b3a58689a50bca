"""An active-space solver for PySCF: `mc.fcisolver = Solver(mol)` in CASCI and CASSCF."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from sannbf_hpc.campaign.in_memory import Solution, solve
from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.observables import SPIN_DENSITY_MATRIX
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.hamiltonian.sources import source_of
from sannbf_hpc.parallel import borrowed_threads
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.settings.keys import with_values

__all__ = ["Solver"]

_STEPS_IN_A_MICRO_ITERATION = 20


@dataclass(frozen=True, eq=False)
class _Vector:
    """What PySCF keeps as `mc.ci`. The state has S_z = S, and `projection` is the caller's S_z / S."""

    sector: Sector
    solution: Solution
    projection: float


class Solver(lib.StreamObject):
    """`settings` has campaign keys, dotted or nested. `spin` is 2S; by default it is that of `nelec`.

    After a call, `converged`, `warnings` and `energy_error` tell how far the energy can be trusted.
    """

    nroots = 1

    def __init__(self, mol: Any = None, spin: int | None = None, settings: Mapping[str, Any] | None = None) -> None:
        self.mol, self.spin = mol, spin
        self.stdout, self.verbose = (sys.stdout, logger.NOTE) if mol is None else (mol.stdout, mol.verbose)
        self.converged, self.energy_error, self.warnings = False, 0.0, list[str]()
        # Orbital gradients need more digits than an energy does.
        self._settings = settings_without_system(settings or {}, {"ansatz.precision": "float64"})
        for key in (
            *self._settings.chosen("pretrain.", "excited.", "estimate.error", "system."),
            *["stage"] * bool(self._settings.stage),
        ):
            raise InputError(f"`{key}` is for runs with a folder: use `sannbf_hpc.run_arrays`, not the PySCF solver.")

    def dump_flags(self, verbose: Any = None) -> "Solver":
        log = logger.new_logger(self, verbose)
        log.info("******** %s ********", type(self))
        for key, value in ({"spin": self.spin} | self._settings.chosen()).items():
            log.info("%s = %s", key, value)
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[float, Any]:
        vector = self._solve(h1e, eri, nelec, ci0, ecore, {})
        solution, log = vector.solution, logger.new_logger(self, options.get("verbose"))
        self.converged, self.warnings, self.energy_error = (
            not solution.warnings,
            solution.warnings,
            solution.summary.energy_error,
        )
        log.info("SA-NNBF E = %.9f +/- %.1e after %d steps", solution.summary.energy, self.energy_error, solution.steps)
        for warning in self.warnings:
            log.warn("%s", warning)
        return solution.summary.energy, vector

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[float, Any]:
        """A few steps, between CASSCF's orbital updates."""
        vector = self._solve(
            h1e, eri, nelec, ci0, ecore, {"optimizer.steps": _STEPS_IN_A_MICRO_ITERATION} if ci0 else {}
        )
        return vector.solution.summary.energy, vector

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, **options: Any) -> np.ndarray:
        return fcivec.solution.observables["rdm1"].value.copy()

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        total = self.make_rdm1(fcivec, norb, nelec)
        difference = fcivec.projection * fcivec.solution.observables[SPIN_DENSITY_MATRIX].value  # Wigner–Eckart
        return (total + difference) / 2, (total - difference) / 2

    def make_rdm12(self, fcivec: Any, norb: int, nelec: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.make_rdm1(fcivec, norb, nelec), fcivec.solution.observables["rdm2"].value.copy()

    def spin_square(self, fcivec: Any, norb: int, nelec: Any) -> tuple[float, float]:
        """The measured ⟨S²⟩, and 2S + 1."""
        value = fcivec.sector.spin_squared + fcivec.solution.summary.spin_excess
        return value, float(np.sqrt(max(4 * value + 1, 0)))

    def _solve(self, h1e: Any, eri: Any, nelec: Any, ci0: Any, ecore: float, overrides: dict[str, Any]) -> _Vector:
        if self.nroots != 1:
            raise InputError("The solver finds the lowest state of one spin: `nroots` must be 1.")
        electrons = int(np.sum(nelec))
        twice_sz = int(nelec[0] - nelec[1]) if np.ndim(nelec) else None
        spin = abs(self.spin) if self.spin is not None else twice_sz and abs(twice_sz)
        hamiltonian = hamiltonian_from_arrays(h1e, eri, electrons, spin, ecore)
        sector = hamiltonian.sector
        # As in PySCF, a pair of electron numbers fixes S_z.
        if abs(twice_sz or 0) > sector.spin:
            raise InputError(f"nelec = {tuple(nelec)} has a higher S_z than spin = {sector.spin} allows.")
        warm = ci0.solution if isinstance(ci0, _Vector) and ci0.sector == sector else None
        settings = with_values(
            self._settings, overrides | {"estimate.observables": ("rdm1", "rdm2", SPIN_DENSITY_MATRIX)}
        )
        with borrowed_threads():
            solution = solve(settings, source_of(hamiltonian, False), warm)
        return _Vector(sector, solution, 1.0 if twice_sz is None else twice_sz / max(sector.spin, 1))
