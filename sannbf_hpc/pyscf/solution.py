"""The states of one call of the PySCF solver. What PySCF asks of them is measured when it asks."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sannbf_hpc.errors import InputError
from sannbf_hpc.estimators.observables import RDM2_BY_SPINS, SPIN_DENSITY_MATRIX
from sannbf_hpc.estimators.summary import Sums
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.integrals import Hamiltonian, Sector
from sannbf_hpc.parallel import World, borrowed_threads
from sannbf_hpc.pyscf.ci_vector import densities_of, vector_length
from sannbf_hpc.settings import PretrainKeys, Settings
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.defaults import resolved_stages, sharpened, tolerance_of
from sannbf_hpc.solver.driver import Driver
from sannbf_hpc.solver.estimation import Subject, estimate
from sannbf_hpc.solver.listener import Listener, Saved, Within
from sannbf_hpc.solver.memory import Hardware, require_memory
from sannbf_hpc.solver.preparing_stages import Prepare
from sannbf_hpc.solver.recheck import rechecked
from sannbf_hpc.solver.recipes import LARGEST_SUMMED_SPACE
from sannbf_hpc.solver.result import Result
from sannbf_hpc.solver.spectrum import measure_span, transitions_of
from sannbf_hpc.solver.stage import Inputs, Stage
from sannbf_hpc.solver.stages import Train, stages_of
from sannbf_hpc.solver.values import Prepared
from sannbf_hpc.solver.warm_start import WarmStart

#: Each can be had from the sums of any later one.
_DENSITY_MATRICES = (SPIN_DENSITY_MATRIX, "rdm1", "rdm2", RDM2_BY_SPINS)
_NOTHING_LEFT = 1 / 10  # of the tolerance
_WORTH_MOVING = 1 / 40
_ROUGH_SHARE = 1 / 16
_ROUGH_SAMPLES = 1024
_SPOILT_SHARE = 1.0  # of the excess that an orbital update leaves, as the tolerance; the stop rule ends at a tenth


class Solution:
    """`driver` has all its stages in memory. `steps` counts those of the lowest state since its first call.

    It `is_provisional` between two orbital updates of a CASSCF.
    """

    def __init__(self, driver: Driver, is_delocalized: bool, steps: int) -> None:
        self.driver = driver
        self.is_delocalized = is_delocalized
        self.steps = steps
        self.is_provisional = False
        self._measured: dict[int, tuple[tuple[str, ...], Sums]] = {}
        self._written_out: dict[int, dict[str, np.ndarray]] = {}

    @property
    def result(self) -> Result:
        return self.driver.outcome().result

    @property
    def states(self) -> Sequence[Any]:
        """The figures of each, by the names that `Result` has for the lowest."""
        return self.result.levels

    @property
    def prepared(self) -> Prepared:
        return self.driver.value(Prepare.kind)

    @property
    def space(self) -> ActiveSpace:
        return self.prepared.space

    @property
    def sector(self) -> Sector:
        return self.space.hamiltonian.sector

    @property
    def is_sampled(self) -> bool:
        return not self.driver.stages[-1].choices.sampler.is_exact

    @cached_property
    def subjects(self) -> list[Subject]:
        with borrowed_threads():
            return self.driver.subjects()

    def density(self, name: str, root: int) -> np.ndarray:
        """One of the density matrices. Samples' rows would cost more than all amplitudes, where those fit in memory."""
        if self.is_sampled and vector_length(self.sector) <= LARGEST_SUMMED_SPACE:
            if root not in self._written_out:
                subject = self.subjects[root]
                with borrowed_threads(self.driver.world):
                    self._written_out[root] = self.driver.world.on_rank_zero(lambda: densities_of(subject))
            return self._written_out[root][name].copy()
        if root not in self._measured or name not in self._measured[root][0]:
            names = _DENSITY_MATRICES[: max(_DENSITY_MATRICES.index(name) + 1, 2)]
            self._measured[root] = names, self._sums_of(self.subjects[root].measuring(*names))
        names, sums = self._measured[root]
        return self.subjects[root].measuring(*names).observables.values(sums)[name]

    def rough_densities(self, root: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the one-body and two-body density matrices, from few samples where they have to be sampled."""
        if not self.is_sampled or vector_length(self.sector) <= LARGEST_SUMMED_SPACE:
            two_body = self.density("rdm2", root)
            return self.density("rdm1", root), two_body
        subject = self.subjects[root].measuring("rdm1", "rdm2", samples=_ROUGH_SAMPLES)
        values = subject.observables.values(self._sums_of(subject))
        return values["rdm1"], values["rdm2"]

    def _sums_of(self, subject: Subject) -> Sums:
        """Measure a state's observables, and return their sums."""
        listener = Listener()
        with borrowed_threads(self.driver.world):
            estimate(subject, "densities", listener)
        return listener.require("densities").value.sums

    def transition_density(self, root: int, other: "Solution", other_root: int) -> np.ndarray:
        """⟨root|a†_p a_q|other_root⟩."""
        if other is self and root == other_root:
            return self.density("rdm1", root)
        if other is self:
            return self.driver.outcome().observables["transition_rdm1"].value[root, other_root].copy()
        own, theirs = (replace(sector, labels=(), irrep=0) for sector in (self.sector, other.sector))
        if (own.orbitals, own.particles) != (theirs.orbitals, theirs.particles):
            raise InputError("`trans_rdm1` needs two states of the same electrons and orbitals.")
        if own.spin != theirs.spin:  # no spin-free operator joins them
            return np.zeros((own.orbitals, own.orbitals))
        pair = self.subjects[root], other.subjects[other_root]
        if not np.allclose(self.rotation, other.rotation) or pair[0].problem.of_holes != pair[1].problem.of_holes:
            raise InputError(
                "`trans_rdm1`: these states were sampled in different orbitals. Find both in one call, with `nroots`."
            )
        listener = Listener()
        with borrowed_threads(self.driver.world):
            measure_span(pair, listener)
        return transitions_of(pair[0].problem, listener.require("span").value).between_basis_states()[0, 1]

    @property
    def rotation(self) -> np.ndarray:
        """The sampled orbitals, as columns over the caller's."""
        return np.eye(self.sector.orbitals) if self.space.rotation is None else self.space.rotation

    def in_orbitals(self, new: np.ndarray) -> "Solution":
        """The same states, for a caller whose orbitals are now the columns of `new`."""
        kept = self.driver.finished()
        prepared = kept["integrals"].value
        prepared = replace(prepared, space=replace(prepared.space, rotation=new.T @ self.rotation))
        kept["integrals"] = replace(kept["integrals"], value=prepared)
        del kept["result"]
        rotated = Solution(_solved(replace(self.driver, listener=Listener(kept))), self.is_delocalized, self.steps)
        rotated._measured = self._measured  # their sums are in the sampled orbitals
        return rotated


def solve(
    world: World,
    hamiltonian: Hamiltonian,
    settings: Settings,
    earlier: Solution | None,
    warm_steps: int | None = None,
    watch: Listener | None = None,
) -> Solution:
    """Return the lowest states.

    Args:
        world: The ranks.
        hamiltonian: The electrons'.
        settings: The solver's, with the number of states.
        earlier: Those of an earlier call, which it starts from where they are of the same space.
        warm_steps: To make just so many steps from those, as between two orbital updates of a CASSCF.
        watch: May ask to stop.
    """
    sector = hamiltonian.sector
    states = settings.excited.states
    solved = partial(
        _solution, world, hamiltonian, late_tolerance=tolerance_of(settings.stages()[-1]), watch=watch or Listener()
    )
    if earlier is None or (earlier.sector, len(earlier.states)) != (sector, states):
        return solved(sharpened(settings, sector), None)
    if warm_steps is not None:
        return _continued(solved, settings, earlier, warm_steps)

    backend = Hardware.of(settings).cpu_backend
    recheck = world.on_rank_zero(lambda: rechecked(hamiltonian, earlier.prepared, states, backend))
    warm = _continued(partial(solved, warnings=recheck.warnings), settings, earlier, None)
    steps = [state.lanczos for state in warm.states]
    is_known_high = any(step and step.exact and step.gain > tolerance_of(settings) for step in steps)
    if not is_known_high and not recheck.suspects([state.extrapolated for state in warm.states]):
        return warm
    fresh = solved(sharpened(settings, sector), None)
    pairs = list(zip(warm.states, fresh.states, strict=True))
    is_lower = any(old.energy - new.energy > 2 * math.hypot(old.energy_error, new.energy_error) for old, new in pairs)
    # Only the fresh start's verdict knows what the search has found.
    return fresh if is_lower or (warm.result.converged and not fresh.result.converged) else warm


def _continued(
    solved: Callable[..., Solution], settings: Settings, earlier: Solution, warm_steps: int | None
) -> Solution:
    """Return the `earlier` states, followed to the Hamiltonian of `solved`."""
    sector = earlier.sector
    usual = _last_stage_alone(settings)
    if warm_steps is not None:
        usual = with_values(usual, {"optimizer.steps": warm_steps})
    settings = sharpened(usual, sector)
    if earlier.is_sampled:
        return solved(settings if warm_steps is None else _measured_roughly(settings), earlier)

    # States that only jitter would keep the caller's own iteration from ever converging, and an exact sum can tell.
    tolerance = tolerance_of(settings)
    kept = solved(settings, earlier, is_trained=False)
    excess = max(state.energy - state.extrapolated.energy for state in kept.states)
    if excess < _NOTHING_LEFT * tolerance:
        return kept
    if earlier.is_provisional:  # digits that the orbitals' next move would spoil are not worth their steps
        needed = min(max(tolerance, _SPOILT_SHARE * excess), tolerance_of(usual))
        settings = with_values(settings, {"optimizer.tolerance": needed})
    moved = solved(settings, earlier)
    gain = sum(old.energy - new.energy for old, new in zip(kept.states, moved.states, strict=True))
    return kept if gain < _WORTH_MOVING * tolerance and moved.result.converged else moved


def _solution(
    world: World,
    hamiltonian: Hamiltonian,
    settings: Settings,
    earlier: Solution | None,
    late_tolerance: float,
    watch: Listener,
    is_trained: bool = True,
    warnings: tuple[str, ...] = (),
) -> Solution:
    """Unless it `is_trained`, the earlier states are only measured. `warnings` are those of their recheck."""
    sector = hamiltonian.sector
    hardware = Hardware.of(settings)
    is_delocalized = earlier.is_delocalized if earlier else hamiltonian.is_delocalized
    *optimizations, last = resolved_stages(settings, sector, is_delocalized)
    optimizations.append(replace(last, optimizer=replace(last.optimizer, late_tolerance=late_tolerance)))
    require_memory(optimizations, sector, hardware, world.size, world.local_size)
    stages = stages_of(settings.stages()[0], optimizations)
    warm = earlier.driver.warm_start(earlier.steps) if earlier else None
    listener = Within(watch, None if is_trained or warm is None else _unchanged(warm, stages, world))
    inputs = Inputs(lambda: ActiveSpace(hamiltonian, warnings=warnings), warm=warm)
    driver = _solved(Driver(world, stages, inputs, hardware, listener))
    steps = (earlier.steps if earlier else 0) + is_trained * driver.outcome().result.steps
    return Solution(driver, is_delocalized, steps)


def restored(world: World, stages: Sequence[Stage], hardware: Hardware, kept: dict[str, Saved[Any]]) -> Driver:
    """A solver that has all of its work but the result."""
    inputs = Inputs(lambda: kept["integrals"].value)
    return _solved(Driver(world, stages, inputs, hardware, Listener(kept)))


def _solved(driver: Driver) -> Driver:
    with borrowed_threads():
        driver.solve()
    return driver


def _unchanged(warm: WarmStart, stages: Sequence[Stage], world: World) -> dict[str, Saved[Any]]:
    """Its trainings as finished stages of a new call. Their histories were of another Hamiltonian."""
    names = [stage.name for stage in stages if isinstance(stage, Train)]
    return {
        name: Saved(replace(training, history=[], stop_reason="converged"), True, 0.0, world.size)
        for name, training in zip(names, warm.trainings, strict=True)
    }


def _measured_roughly(settings: Settings) -> Settings:
    """Between two orbital updates nobody reads the energy."""
    samples = math.ceil(settings.estimate.samples * _ROUGH_SHARE)
    return with_values(settings, {"estimate.samples": samples, "estimate.error": None})


def _last_stage_alone(settings: Settings) -> Settings:
    """A warm start needs neither pretraining nor the narrower stages again."""
    last = replace(settings.stages()[-1], pretrain=PretrainKeys())
    return with_values(last, {"sampler.start": None}) if last.sampler.start == "mps" else last
