"""The methods that PySCF calls on an active-space solver."""

import sys
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NoReturn

import numpy as np
from pyscf import lib, symm
from pyscf.lib import logger

from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.density import at_projection
from sannbf_hpc.estimators.observables import RDM2_BY_SPINS, SPIN_DENSITY_MATRIX
from sannbf_hpc.hamiltonian.arrays import hamiltonian_from_arrays
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.irreps import Symmetry, fits, in_irrep
from sannbf_hpc.mps.dmrg import require_block2
from sannbf_hpc.parallel import World, borrowed_threads
from sannbf_hpc.pyscf.determinants import large_coefficients
from sannbf_hpc.pyscf.solution import Solution, solve
from sannbf_hpc.pyscf.vector import Reader, is_ours, vectors_of
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.memory import Hardware

_STEPS_IN_A_MICRO_ITERATION = 10
_MOST_ROOTS = 64


class Solver(lib.StreamObject):
    """The lowest states of one total spin, for PySCF's CASCI and CASSCF.

    Args:
        mol: The molecule, for its log and the names of its irreps.
        spin: 2S. By default it is what `fix_spin_` asks for, or else N_α − N_β.
        settings: Campaign keys, dotted or nested.
        comm: An mpi4py communicator whose ranks share the work, and all make the same calls. By default each process
            works alone.

    Attributes:
        nroots: How many states to find.
        converged: After a call, whether the energies can be trusted. `warnings` say why not.
        energy_error: Their statistical error: a number, or an array for several roots.
        wfnsym: The states' irrep by name or number, as in PySCF, which needs `orbsym`. None: the lowest of all.

    Raises:
        InputError: A key is unknown, or is for runs with a folder.
    """

    nroots = 1
    orbsym: Any = None
    wfnsym: Any = None

    def __init__(
        self, mol: Any = None, spin: int | None = None, settings: Mapping[str, Any] | None = None, comm: Any = None
    ) -> None:
        self.mol = mol
        self.spin = spin
        self.stdout = sys.stdout if mol is None else mol.stdout
        self.verbose = logger.NOTE if mol is None else mol.verbose
        self.converged = False
        self.energy_error: Any = 0.0
        self.warnings: list[str] = []
        # Orbital gradients need more digits than an energy does.
        self._settings = settings_without_system(settings or {}, {"ansatz.precision": "float64"})
        self.nroots = self._settings.excited.states
        for key, value in self._settings.chosen("excited.below", "system.").items():
            if value != "canonical":
                raise InputError(
                    f"`{key}` is for runs with a folder: use `sannbf_hpc.run_arrays`, not the PySCF solver."
                )
        if self._settings.pretrain.bond_dimension is not None:
            require_block2()
        self._world = World() if comm is None else World.of(comm)
        self._reader = Reader(self._world, Hardware.of(self._settings))

    def dump_flags(self, verbose: Any = None) -> "Solver":
        log = logger.new_logger(self, verbose)
        log.info("******** %s ********", type(self))
        own = {"spin": self.spin, "wfnsym": self.wfnsym, "nroots": self.nroots}
        for key, value in (own | self._settings.chosen()).items():
            log.info("%s = %s", key, value)
        return self

    def kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[Any, Any]:
        """The energy and the state, or those of each root. The optimization starts from `ci0`, if it is one of ours."""
        solution = self._solve(h1e, eri, nelec, ci0, ecore, options)
        result = solution.result
        errors = np.array([state.energy_error for state in solution.states])
        self.converged = result.converged
        self.warnings = list(result.warnings)
        self.energy_error = errors if len(errors) > 1 else result.energy_error
        log = logger.new_logger(self, options.get("verbose"))
        for state in solution.states:
            log.info("SA-NNBF E = %.9f +/- %.1e after %d steps", state.energy, state.energy_error, solution.steps)
        for note in result.notes:
            log.note("%s", note)
        for warning in result.warnings:
            log.warn("%s", warning)
        return _as_pyscf_has_them(solution)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[Any, Any]:
        """A few steps, between CASSCF's orbital updates."""
        solution = self._solve(h1e, eri, nelec, ci0, ecore, options, _STEPS_IN_A_MICRO_ITERATION)
        solution.is_provisional = True
        return _as_pyscf_has_them(solution)

    def read(self, fcivec: Any) -> tuple[Solution, int]:
        """For this package's own use: the solution behind a vector, and the vector's root in it."""
        return self._reader(fcivec)

    def make_rdm1(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> np.ndarray:
        return self._density(fcivec, "rdm1")

    def make_rdm1s(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        twice_sz, spin = self._projection(fcivec, nelec)
        total = self._density(fcivec, "rdm1")
        difference = twice_sz / max(spin, 1) * self._density(fcivec, SPIN_DENSITY_MATRIX)  # Wigner–Eckart
        return (total + difference) / 2, (total - difference) / 2

    def make_rdm12(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        two_body = self._density(fcivec, "rdm2")
        return self._density(fcivec, "rdm1"), two_body

    def make_rdm2(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> np.ndarray:
        return self._density(fcivec, "rdm2")

    def make_rdm12s(self, fcivec: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> tuple[tuple, tuple]:
        """(α, β) and (αα, αβ, ββ)."""
        by_spins = at_projection(self._density(fcivec, RDM2_BY_SPINS), *self._projection(fcivec, nelec))
        return Solver.make_rdm1s(self, fcivec, norb, nelec), (by_spins[0, 0], by_spins[0, 1], by_spins[1, 1])

    def trans_rdm1(self, cibra: Any, ciket: Any, norb: int, nelec: Any, *_: Any, **options: Any) -> np.ndarray:
        """⟨bra|a†_q a_p|ket⟩ at [p, q], as PySCF has it."""
        solution, root = self.read(cibra)
        return solution.transition_density(root, *self.read(ciket)).T

    def spin_square(self, fcivec: Any, norb: int, nelec: Any) -> tuple[float, float]:
        """The measured ⟨S²⟩, and 2S + 1."""
        solution, root = self.read(fcivec)
        value = solution.states[root].s2
        return value, float(np.sqrt(max(4 * value + 1, 0)))

    def large_ci(self, fcivec: Any, norb: int, nelec: Any, tol: float = 0.1, return_strs: bool = True) -> list[tuple]:
        """The coefficients above `tol`, or else the largest, with their α and β strings. They are of S_z = S."""
        solution, root = self.read(fcivec)
        with borrowed_threads(self._world):
            found = large_coefficients(solution, root)
        if found is None:
            logger.warn(
                self, "No CI coefficients: the state was sampled in other orbitals, and is too large to rotate."
            )
            return []
        vector, occupied = found
        chosen = np.flatnonzero(np.abs(vector) > tol).tolist() or [int(np.abs(vector).argmax())]
        rows = []
        for index in chosen:
            places = [np.flatnonzero(string) for string in occupied[index]]
            strings = [bin(sum(1 << place for place in own.tolist())) for own in places]
            rows.append((float(vector[index]), *(strings if return_strs else places)))
        return rows

    def transform_ci_for_orbital_rotation(self, fcivec: Any, norb: int, nelec: Any, u: Any) -> Any:
        """The same state, whose density matrices then come in the orbitals that are the columns of `u`."""
        if isinstance(fcivec, np.ndarray) and fcivec.ndim > 2:  # several states, from a checkpoint
            return [Solver.transform_ci_for_orbital_rotation(self, own, norb, nelec, u) for own in fcivec]
        solution, root = self.read(fcivec)
        return vectors_of(solution.in_orbitals(np.asarray(u)))[root]

    def _needs_ci_vector(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "`mc.newton()`, and the gradients and couplings of a state-averaged CASSCF, need H times a CI vector, "
            "which a sampled state lacks. Use `mc.kernel()` or `mc.mc2step()`, and `state_specific_` for gradients."
        )

    gen_linkstr = absorb_h1e = contract_2e = make_hdiag = trans_rdm12 = _needs_ci_vector

    def _needs_three_body(self, *arguments: Any, **options: Any) -> NoReturn:
        raise InputError(
            "`mrpt.NEVPT` needs density matrices of three and four bodies. Use `sannbf_hpc.pyscf.nevpt2(mc)`, which "
            "gives the same correction without them."
        )

    nevpt_intermediate = _make_dm123 = _needs_three_body

    def _density(self, fcivec: Any, name: str) -> np.ndarray:
        solution, root = self.read(fcivec)
        return solution.density(name, root)

    def _projection(self, fcivec: Any, nelec: Any) -> tuple[int, int]:
        """The caller's 2 S_z, and 2S. The state itself has S_z = S."""
        spin = self.read(fcivec)[0].sector.spin
        twice_sz = _twice_sz(nelec)
        return spin if twice_sz is None else twice_sz, spin

    def _earlier(self, ci0: Any) -> Solution | None:
        is_list = isinstance(ci0, list | tuple) or (isinstance(ci0, np.ndarray) and ci0.ndim > 2)
        first = ci0[0] if is_list and len(ci0) else ci0
        return self.read(first)[0] if is_ours(first) else None

    def _solve(
        self, h1e: Any, eri: Any, nelec: Any, ci0: Any, ecore: float, options: dict[str, Any], steps: int | None = None
    ) -> Solution:
        settings = with_values(self._settings, {"excited.states": self._roots(options)})
        with self._world.failing_together():
            hamiltonian = self._world.on_rank_zero(lambda: self._hamiltonian(h1e, eri, nelec, ecore, options))
            return solve(self._world, hamiltonian, settings, self._earlier(ci0), steps)

    def _roots(self, options: dict[str, Any]) -> int:
        count = _given(options, "nroots", self.nroots)
        if not isinstance(count, Integral) or not 1 <= int(count) <= _MOST_ROOTS:
            raise InputError(f"`nroots` must be a whole number from 1 to {_MOST_ROOTS}, not {count!r}.")
        weights = getattr(self, "weights", None)
        if weights is not None and (len(weights) != count or min(weights) < 0 or abs(sum(weights) - 1) > 1e-3):
            raise InputError(
                f"The weights {list(weights)} do not fit `nroots` = {count}: give one for each state, none below zero, "
                "and with a sum of 1."
            )
        if weights is not None and count == 1:
            raise InputError("An average needs two weights or more. For one state, leave out `state_average_`.")
        return int(count)

    def _hamiltonian(self, h1e: Any, eri: Any, nelec: Any, ecore: float, options: dict[str, Any]) -> Hamiltonian:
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


def _as_pyscf_has_them(solution: Solution) -> tuple[Any, Any]:
    vectors = vectors_of(solution)
    if len(vectors) == 1:
        return solution.result.energy, vectors[0]
    return np.array([state.energy for state in solution.states]), vectors


def _twice_sz(nelec: Any) -> int | None:
    return int(nelec[0] - nelec[1]) if np.ndim(nelec) else None


def _given(options: dict[str, Any], name: str, default: Any) -> Any:
    return default if options.get(name) is None else options[name]
