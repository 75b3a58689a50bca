"""An active-space solver for PySCF: `mc.fcisolver = Solver(mol)` in CASCI and CASSCF."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import lib, symm
from pyscf.lib import logger

from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.observables import SPIN_DENSITY_MATRIX
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.hamiltonian.symmetry import Symmetry, fits, in_irrep
from sannbf_hpc.mps.dmrg import require_block2
from sannbf_hpc.parallel import World, borrowed_threads
from sannbf_hpc.settings import Pretrain, Settings
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver import driver
from sannbf_hpc.solver.defaults import resolved_stages
from sannbf_hpc.solver.memory import Hardware, require_memory
from sannbf_hpc.solver.result import Outcome
from sannbf_hpc.solver.stages import stages_of
from sannbf_hpc.solver.warm_start import WarmStart

__all__ = ["Solver"]

_STEPS_IN_A_MICRO_ITERATION = 20
_DENSITY_MATRICES = ("rdm1", "rdm2", SPIN_DENSITY_MATRIX)


@dataclass(frozen=True, eq=False)
class _Vector:
    """What PySCF keeps as `mc.ci`. The state has S_z = S, and `projection` is the caller's S_z / S."""

    sector: Sector
    outcome: Outcome
    warm: WarmStart
    projection: float
    is_delocalized: bool

    def value(self, observable: str) -> np.ndarray:
        return self.outcome.observables[observable].value.copy()


class Solver(lib.StreamObject):
    """The lowest state of one total spin, for PySCF's CASCI and CASSCF.

    Args:
        mol: The molecule, for its log and the names of its irreps.
        spin: 2S. By default it is what `fix_spin_` asks for, or else N_α − N_β.
        settings: Campaign keys, dotted or nested.

    Attributes:
        converged: After a call, whether the energy can be trusted. `warnings` say why not.
        energy_error: Its statistical error.
        wfnsym: The state's irrep by name or number, as in PySCF, which needs `orbsym`. None: the lowest of all.

    Raises:
        InputError: A key is unknown, or is for runs with a folder.
    """

    nroots = 1
    orbsym: Any = None
    wfnsym: Any = None

    def __init__(self, mol: Any = None, spin: int | None = None, settings: Mapping[str, Any] | None = None) -> None:
        self.mol = mol
        self.spin = spin
        self.stdout = sys.stdout if mol is None else mol.stdout
        self.verbose = logger.NOTE if mol is None else mol.verbose
        self.converged = False
        self.energy_error = 0.0
        self.warnings: list[str] = []
        # Orbital gradients need more digits than an energy does.
        self._settings = settings_without_system(settings or {}, {"ansatz.precision": "float64"})
        for key, value in self._settings.chosen("excited.", "system.").items():
            if value != "canonical":
                raise InputError(
                    f"`{key}` is for runs with a folder: use `sannbf_hpc.run_arrays`, not the PySCF solver."
                )
        if self._settings.pretrain.bond_dimension is not None:
            require_block2()

    def dump_flags(self, verbose: Any = None) -> "Solver":
        log = logger.new_logger(self, verbose)
        log.info("******** %s ********", type(self))
        for key, value in ({"spin": self.spin, "wfnsym": self.wfnsym} | self._settings.chosen()).items():
            log.info("%s = %s", key, value)
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[float, Any]:
        """The energy and the state. `ci0`, the state of an earlier call, is where the optimization starts."""
        vector = self._solve(self._hamiltonian(h1e, eri, nelec, ecore, options), nelec, ci0, {})
        result = vector.outcome.result
        self.converged = result.converged
        self.warnings = list(result.warnings)
        self.energy_error = result.energy_error
        log = logger.new_logger(self, options.get("verbose"))
        log.info("SA-NNBF E = %.9f +/- %.1e after %d steps", result.energy, result.energy_error, vector.warm.steps)
        for note in result.notes:
            log.note("%s", note)
        for warning in result.warnings:
            log.warn("%s", warning)
        return result.energy, vector

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[float, Any]:
        """A few steps, between CASSCF's orbital updates."""
        overrides = {"optimizer.steps": _STEPS_IN_A_MICRO_ITERATION} if isinstance(ci0, _Vector) else {}
        vector = self._solve(self._hamiltonian(h1e, eri, nelec, ecore, options), nelec, ci0, overrides)
        return vector.outcome.result.energy, vector

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, **options: Any) -> np.ndarray:
        return fcivec.value("rdm1")

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        total = fcivec.value("rdm1")
        difference = fcivec.projection * fcivec.value(SPIN_DENSITY_MATRIX)  # Wigner–Eckart
        return (total + difference) / 2, (total - difference) / 2

    def make_rdm12(self, fcivec: Any, norb: int, nelec: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        return fcivec.value("rdm1"), fcivec.value("rdm2")

    def spin_square(self, fcivec: Any, norb: int, nelec: Any) -> tuple[float, float]:
        """The measured ⟨S²⟩, and 2S + 1."""
        value = fcivec.outcome.result.s2
        return value, float(np.sqrt(max(4 * value + 1, 0)))

    def _hamiltonian(self, h1e: Any, eri: Any, nelec: Any, ecore: float, options: dict[str, Any]) -> Hamiltonian:
        if self.nroots != 1:
            raise InputError("The solver finds the lowest state of one spin: `nroots` must be 1.")
        twice_sz = _twice_sz(nelec)
        spin = self._fixed_spin()
        if spin is None and twice_sz is not None:
            spin = abs(twice_sz)
        hamiltonian = hamiltonian_from_arrays(h1e, eri, int(np.sum(nelec)), spin, ecore)
        # As in PySCF, a pair of electron numbers fixes S_z.
        if abs(twice_sz or 0) > hamiltonian.sector.spin:
            raise InputError(f"nelec = {tuple(nelec)} has a higher S_z than spin = {hamiltonian.sector.spin} allows.")
        wfnsym, orbsym = (_given(options, name, getattr(self, name)) for name in ("wfnsym", "orbsym"))
        return hamiltonian if wfnsym is None else self._in_irrep(hamiltonian, wfnsym, orbsym)

    def _fixed_spin(self) -> int | None:
        """2S, from `fix_spin_` or from `spin`."""
        squared = getattr(self, "ss_value", None)
        if squared is None:
            return None if self.spin is None else abs(self.spin)
        spin = round(np.sqrt(max(4 * squared + 1, 0)) - 1)
        if spin < 0 or abs(spin * (spin + 2) / 4 - squared) > 1e-6:
            raise InputError(f"`fix_spin_`: ss = {squared} is no S(S + 1), such as 0, 0.75 or 2.")
        if self.spin is not None and abs(self.spin) != spin:
            raise InputError(f"`fix_spin_` asks for 2S = {spin}, but the solver has spin = {self.spin}. Set only one.")
        return spin

    def _in_irrep(self, hamiltonian: Hamiltonian, wfnsym: Any, orbsym: Any) -> Hamiltonian:
        """PySCF numbers the irreps of linear molecules so that the last digit is the irrep in D2h or C2v."""
        if orbsym is None or len(orbsym) == 0:
            raise InputError(
                "`wfnsym` needs the orbitals' irreps: build the molecule with symmetry=True, or set `orbsym`."
            )
        labels = tuple(int(label) % 10 for label in orbsym)
        if not fits(hamiltonian, labels):
            raise InputError("`orbsym` does not fit the integrals, so `wfnsym` cannot be kept to.")
        try:
            number = symm.irrep_name2id(self.mol.groupname, wfnsym) if isinstance(wfnsym, str) else int(wfnsym)
        except (KeyError, AttributeError, ValueError, RuntimeError):
            raise InputError(f"`wfnsym` = {wfnsym!r} is no irrep of the solver's molecule.") from None
        return in_irrep(hamiltonian, Symmetry(labels, tuple(range(8))), number % 10)

    def _solve(self, hamiltonian: Hamiltonian, nelec: Any, ci0: Any, overrides: dict[str, Any]) -> _Vector:
        sector = hamiltonian.sector
        warm = ci0.warm if isinstance(ci0, _Vector) and ci0.sector == sector else None
        settings = self._settings if warm is None else _last_stage_alone(self._settings)
        settings = with_values(settings, overrides | {"estimate.observables": _DENSITY_MATRICES})
        is_delocalized = hamiltonian.is_delocalized if warm is None else ci0.is_delocalized
        optimizations = resolved_stages(settings, sector, is_delocalized)
        require_memory(optimizations, sector, Hardware.of(settings), 1, 1)
        stages = stages_of(settings.stages()[0], optimizations, sector)
        inputs = driver.Inputs(lambda: ActiveSpace(hamiltonian), warm=warm)
        solver = driver.Solver(World(), stages, inputs, Hardware.of(settings))
        with borrowed_threads():
            solver.solve()
        twice_sz = _twice_sz(nelec)
        projection = 1.0 if twice_sz is None else twice_sz / max(sector.spin, 1)
        return _Vector(sector, solver.outcome(), solver.warm_start(), projection, is_delocalized)


def _twice_sz(nelec: Any) -> int | None:
    return int(nelec[0] - nelec[1]) if np.ndim(nelec) else None


def _given(options: dict[str, Any], name: str, default: Any) -> Any:
    return default if options.get(name) is None else options[name]


def _last_stage_alone(settings: Settings) -> Settings:
    """A warm start needs neither pretraining nor the narrower stages again."""
    last = replace(settings.stages()[-1], pretrain=Pretrain())
    return with_values(last, {"sampler.start": None}) if last.sampler.start == "mps" else last
