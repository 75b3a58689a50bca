"""The methods that PySCF calls on an active-space solver."""

import sys
import traceback
from collections.abc import Callable, Mapping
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
from sannbf_hpc.pyscf.angular_momentum import AngularMomentum, angular_momentum, wanted_momentum
from sannbf_hpc.pyscf.determinants import large_coefficients
from sannbf_hpc.pyscf.solution import Solution, solve
from sannbf_hpc.pyscf.vector import Reader, is_ours, vectors_of
from sannbf_hpc.settings.files import settings_without_system
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.memory import Hardware

_STEPS_IN_A_MICRO_ITERATION = 10
_MOST_ROOTS = 64
_MOST_PASSED_OVER = 8  # lower states of another angular momentum
_MULTISTATE_PDFT = ("pyscf.mcpdft.lpdft", "pyscf.mcpdft.mspdft")
_CASSCF = ("pyscf.mcscf.mc1step", "pyscf.mcscf.mc2step")


class _OverAllSolvers:
    """An attribute that PySCF's wrapper of `state_average_mix` combines from its solvers.

    That wrapper is a subclass of the first solver. It starts from a copy of that one's attributes, and sets `converged`
    to the truth of a generator.
    """

    def __init__(self, combined: Callable[[list[Any]], Any], default: Any) -> None:
        self._combined = combined
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, solver: Any, value: Any) -> None:
        vars(solver)[f"_{self._name}"] = value

    def __get__(self, solver: Any, owner: type) -> Any:
        if solver is None:
            return self
        if hasattr(solver, "fcisolvers"):
            return self._combined([getattr(own, self._name, self._default) for own in solver.fcisolvers])
        return vars(solver)[f"_{self._name}"]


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
        lanczos: After a CASCI, the `Lanczos` of each root, as in a run's result. A CASSCF leaves it empty.
        wfnsym: The states' irrep by name or number, as in PySCF, which needs `orbsym`. None: the lowest of all.
            Those of a linear molecule and of an atom also fix the angular momentum.

    Raises:
        InputError: A key is unknown, or is for runs with a folder.
    """

    nroots = 1
    orbsym: Any = None
    wfnsym: Any = None
    converged = _OverAllSolvers(lambda each: all(map(np.all, each)), True)
    warnings = _OverAllSolvers(lambda each: [warning for own in each for warning in own], ())
    energy_error = _OverAllSolvers(np.hstack, 0.0)
    lanczos = _OverAllSolvers(lambda each: [step for own in each for step in own], ())

    def __init__(
        self, mol: Any = None, spin: int | None = None, settings: Mapping[str, Any] | None = None, comm: Any = None
    ) -> None:
        self.mol = mol
        self.spin = spin
        self.stdout = sys.stdout if mol is None else mol.stdout
        self.verbose = logger.NOTE if mol is None else mol.verbose
        self.converged = False
        self.energy_error = 0.0
        self.warnings = []
        self.lanczos = []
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
        _refuse_multistate_pdft()
        solution, roots = self._solve(h1e, eri, nelec, ci0, ecore, options)
        result = solution.result
        states = [solution.states[root] for root in roots]
        errors = np.array([state.energy_error for state in states])
        self.converged = result.converged
        self.warnings = list(result.warnings)
        self.energy_error = errors if len(errors) > 1 else errors[0]
        self.lanczos = [state.lanczos for state in states if state.lanczos is not None]
        log = logger.new_logger(self, options.get("verbose"))
        for step in self.lanczos:
            log.info("SA-NNBF Lanczos E = %s", step.words)
        for state in states:
            log.info("SA-NNBF E = %.9f +/- %.1e after %d steps", state.energy, state.energy_error, solution.steps)
        for note in result.notes:
            log.note("%s", note)
        for warning in result.warnings:
            log.warn("%s", warning)
        return _as_pyscf_has_them(solution, roots, nelec)

    def approx_kernel(
        self, h1e: Any, eri: Any, norb: int, nelec: Any, ci0: Any = None, ecore: float = 0.0, **options: Any
    ) -> tuple[Any, Any]:
        """A few steps, between CASSCF's orbital updates."""
        solution, roots = self._solve(h1e, eri, nelec, ci0, ecore, options, _STEPS_IN_A_MICRO_ITERATION)
        solution.is_provisional = True
        return _as_pyscf_has_them(solution, roots, nelec)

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
        return vectors_of(solution.in_orbitals(np.asarray(u)), _twice_sz(nelec))[root]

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

    def _earlier(self, ci0: Any) -> tuple[Solution | None, list[int]]:
        """Return the solution behind the caller's states, and their roots in it."""
        is_list = isinstance(ci0, list | tuple) or (isinstance(ci0, np.ndarray) and ci0.ndim > 2)
        found = [self.read(own) for own in (ci0 if is_list else [ci0]) if is_ours(own)]
        return (found[0][0], [root for _, root in found]) if found else (None, [])

    def _solve(
        self, h1e: Any, eri: Any, nelec: Any, ci0: Any, ecore: float, options: dict[str, Any], steps: int | None = None
    ) -> tuple[Solution, list[int]]:
        """Return a solution, and those of its roots that were asked for."""
        count = self._roots(options)
        earlier, earlier_roots = self._earlier(ci0)
        # The orbitals follow the network's density matrices, which a Lanczos step leaves as they are.
        keys = {"estimate.lanczos": False} if steps is not None or _is_called_from(_CASSCF) else {}
        with self._world.failing_together():
            hamiltonian, momentum = self._world.on_rank_zero(lambda: self._problem(h1e, eri, nelec, ecore, options))

            def lowest(states: int) -> Solution:
                settings = with_values(self._settings, {"excited.states": states, **keys})
                return solve(self._world, hamiltonian, settings, earlier, steps)

            if momentum is None:
                return lowest(count), list(range(count))
            is_continued = earlier is not None and earlier.sector == hamiltonian.sector and len(earlier_roots) == count
            states = len(earlier.states) if earlier and is_continued else count
            if is_continued and steps is not None:
                return lowest(states), earlier_roots
            most = min(count + _MOST_PASSED_OVER, hamiltonian.sector.spin_states)
            while True:
                solution = lowest(states)
                roots = [root for root in range(states) if momentum.fits(*solution.rough_densities(root))]
                if len(roots) >= count:
                    return solution, roots[:count]
                if states >= most:
                    raise InputError(
                        f"`wfnsym`: of the {states} lowest states of its irrep in D2h or C2v, {len(roots)} have "
                        f"the angular momentum {momentum.wanted}, and {count} are asked for. Choose a larger active "
                        "space, or build the molecule in that subgroup and set `nroots`."
                    )
                states = min(max(states + 1, 2 * states - count), most)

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

    def _problem(
        self, h1e: Any, eri: Any, nelec: Any, ecore: float, options: dict[str, Any]
    ) -> tuple[Hamiltonian, AngularMomentum | None]:
        twice_sz = _twice_sz(nelec)
        spin = self._fixed_spin()
        if spin is None and twice_sz is not None:
            spin = abs(twice_sz)
        hamiltonian = hamiltonian_from_arrays(h1e, eri, int(np.sum(nelec)), spin, ecore)
        # As in PySCF, a pair of electron numbers fixes S_z.
        if abs(twice_sz or 0) > hamiltonian.sector.spin:
            raise InputError(f"nelec = {tuple(nelec)} has a higher S_z than spin = {hamiltonian.sector.spin} allows.")
        wfnsym, orbsym = (_given(options, name, getattr(self, name)) for name in ("wfnsym", "orbsym"))
        return (hamiltonian, None) if wfnsym is None else self._in_irrep(hamiltonian, wfnsym, orbsym)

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

    def _in_irrep(
        self, hamiltonian: Hamiltonian, wfnsym: Any, orbsym: Any
    ) -> tuple[Hamiltonian, AngularMomentum | None]:
        """PySCF numbers the irreps of linear molecules and atoms so that the last digit is that in D2h or C2v."""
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
        hamiltonian = in_irrep(hamiltonian, Symmetry(labels, tuple(range(8))), number % 10)
        group = getattr(self.mol, "groupname", "")
        wanted = wanted_momentum(group, wfnsym, number)
        momentum = None if wanted is None else angular_momentum(hamiltonian, list(map(int, orbsym)), group, wanted)
        if momentum is None and number >= 10:
            raise InputError(
                f"`wfnsym` = {wfnsym!r} asks for an angular momentum, which these active orbitals do not keep. Give "
                "the solver the molecule, built with symmetry=True, and make each degenerate shell active as a whole."
            )
        is_trivial = momentum is not None and not momentum.generators and momentum.wanted == 0
        return hamiltonian, None if is_trivial else momentum


def _is_called_from(modules: tuple[str, ...]) -> bool:
    """PySCF tells a solver nothing of the method that it serves."""
    return any(frame.f_globals.get("__name__") in modules for frame, _ in traceback.walk_stack(None))


def _refuse_multistate_pdft() -> None:
    """It does arithmetic on `mc.ci` by itself once the CASSCF has run, so only the callers can show it in time."""
    if _is_called_from(_MULTISTATE_PDFT):
        raise InputError(
            "L-PDFT and multi-state PDFT need H times a CI vector, which a sampled state lacks, so use "
            "`mc.state_average(weights)` in place of `mc.multi_state`, which gives each state's MC-PDFT energy."
        )


def _as_pyscf_has_them(solution: Solution, roots: list[int], nelec: Any) -> tuple[Any, Any]:
    """The energies are NumPy's numbers, whose methods PySCF's solvents call."""
    vectors = vectors_of(solution, _twice_sz(nelec))
    energies = np.array([solution.states[root].energy for root in roots])
    if len(roots) == 1:
        return energies[0], vectors[roots[0]]
    return energies, [vectors[root] for root in roots]


def _twice_sz(nelec: Any) -> int | None:
    return int(nelec[0] - nelec[1]) if np.ndim(nelec) else None


def _given(options: dict[str, Any], name: str, default: Any) -> Any:
    return default if options.get(name) is None else options[name]
