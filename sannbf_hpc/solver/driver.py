"""The one driver: `sannbf run`, `submit`, the Python interface and the PySCF solver all come through here."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from threadpoolctl import threadpool_limits
from torch import OutOfMemoryError
from torch.nn import Module

from sannbf_hpc.ci.energies import Root
from sannbf_hpc.ci.survey import survey_roots
from sannbf_hpc.errors import SannbfError
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.mean_field import in_representation
from sannbf_hpc.launcher import available_cores
from sannbf_hpc.mps.dmrg import run_dmrg
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.parallel import World
from sannbf_hpc.solver.conclusion import conclude
from sannbf_hpc.solver.defaults import particle_sector
from sannbf_hpc.solver.estimation import Subject, estimate, merged
from sannbf_hpc.solver.listener import Listener, Pace, Saved
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.preparation import couple, flips_of, prepare
from sannbf_hpc.solver.problem import Machine, Problem
from sannbf_hpc.solver.result import Outcome
from sannbf_hpc.solver.spectrum import measure_span, problem_above, unmixed
from sannbf_hpc.solver.stages import MEASUREMENTS, TRAININGS, Stage
from sannbf_hpc.solver.training import Trainer
from sannbf_hpc.solver.values import Coupling, Dmrg, LowerState, Prepared, Training
from sannbf_hpc.solver.warm_start import WarmStart

_CLOSING_SECONDS = 3.0  # of a time budget, for starting the program and for writing its result


@contextmanager
def _within_gpu_memory() -> Iterator[None]:
    """The kernels halve their batches by themselves, so what arrives here cannot be split."""
    try:
        yield
    except OutOfMemoryError:
        raise SannbfError(
            "The GPU is out of memory. The last checkpoint is whole. Give each rank a card of its own, use more ranks, "
            "or lower `sampler.walkers` or `ansatz.hidden`; then give the same command again."
        ) from None


@dataclass(frozen=True)
class Inputs:
    """What a run starts from. Rank 0 calls the functions, and only if their stages are not finished.

    Attributes:
        space: The system; or what a lower state's run made of it, whose orbitals an excited state has to share.
        below: The states below an excited one.
        module: The user's own network.
        warm: An earlier solution of a Hamiltonian much like this one.
    """

    space: Callable[[], ActiveSpace | Prepared]
    below: Callable[[], tuple[LowerState, ...]] = tuple
    module: Module | None = None
    warm: WarmStart | None = None


@dataclass
class Driver:
    """Each stage takes the work of earlier ones from the `listener`, and gives its own to it."""

    world: World
    stages: Sequence[Stage]
    inputs: Inputs
    hardware: Hardware
    listener: Listener = field(default_factory=Listener)

    def solve(self, stages: Sequence[Stage] | None = None) -> None:
        """Do these stages, or all, unless they are finished."""
        for stage in self.stages if stages is None else stages:
            if not self.listener.is_finished(stage.name):
                with self.listener.running(stage.name), _within_gpu_memory():
                    self._perform(stage)

    def outcome(self) -> Outcome:
        """After `solve`, where the listener keeps the work in memory."""
        return self._value("result")

    def finished(self) -> dict[str, Saved[Any]]:
        """The work so far, by stage."""
        names = [*(stage.name for stage in self.stages), "estimate0"]
        return {name: self.listener.require(name) for name in names if self.listener.is_finished(name)}

    def warm_start(self, steps: int) -> WarmStart:
        """After `solve`: what a Hamiltonian much like this one can start from, so many `steps` into its schedule."""
        coupling = self._value("spin") if self._of_kind("spin") else None
        roots = self._value("roots") if self._of_kind("roots") else ()
        trainings = tuple(self._value(stage.name) for stage in self._last_trainings)
        return WarmStart(self._value("integrals"), coupling, roots, trainings, steps)

    def subjects(self) -> list[Subject]:
        """Once they are trained: the states that are reported, lowest first."""
        trained = self._trained(self.stages[-1])
        return unmixed(trained, self._value("span")) if len(trained) > 1 else trained

    def problem(self, stage: Stage) -> Problem:
        problem = self._lowest_problem(stage)
        for lower in self._last_trainings[: stage.root]:
            problem = problem_above(problem, self._value(lower.name), self._value("roots"))
        return problem

    def _trained(self, stage: Stage) -> list[Subject]:
        """Each state as its training left it."""
        first, *higher = (self._value(own.name) for own in self._last_trainings)
        subjects = [Subject.trained(self._lowest_problem(stage), first)]
        for training in higher:
            problem = problem_above(subjects[-1].problem, subjects[-1].training, self._value("roots"))
            subjects.append(Subject.trained(problem, training))
        return subjects

    @property
    def _last_trainings(self) -> list[Stage]:
        return [*self._of_kind("optimize")[-1:], *self._of_kind("excite")]

    def _lowest_problem(self, stage: Stage) -> Problem:
        prepared: Prepared = self._value("integrals")
        choices = stage.choices
        electrons = prepared.space.hamiltonian.sector
        machine = Machine.claimed(self.world, self.hardware, choices, electrons)
        mps = None
        if stage.kind == "pretrain" or (choices.sampler.start == "mps" and self._of_kind("dmrg")):
            particles = particle_sector(choices.ansatz.representation, electrons)
            mps = MatrixProductState(particles, self._value("dmrg").blocks, machine.device)
        coupling = self._value("spin") if self._of_kind("spin") else None
        below = self._value("lower") if self._of_kind("lower") else ()
        if below:
            prepared = replace(prepared, ci=None)  # which was of the lowest state
        return Problem(machine, choices, prepared, coupling, mps, self.inputs.module, below)

    def _perform(self, stage: Stage) -> None:
        if stage.kind in TRAININGS:
            self._train(stage)
        elif stage.kind in MEASUREMENTS:
            self._measure(stage)
        else:
            pace = Pace()
            work: dict[str, Callable[[Stage], Any]] = {
                "integrals": self._prepared,
                "spin": self._coupling,
                "roots": self._roots,
                "lower": lambda _: self.world.on_rank_zero(self.inputs.below),
                "dmrg": self._dmrg,
                "result": self._concluded,
            }
            value = work[stage.kind](stage)
            self.listener.save(stage.name, Saved(value, True, pace.seconds, self.world.size))

    def _prepared(self, stage: Stage) -> Prepared:
        def work() -> Prepared:
            with threadpool_limits(1):  # the same bits on any number of cores
                space = self.inputs.space()
                if isinstance(space, Prepared):
                    return space
                if self.inputs.warm is not None:
                    return self.inputs.warm.prepared_for(space)
                return prepare(space, stage.choices.orbitals, self.hardware.cpu_backend)

        prepared = self.world.on_rank_zero(work)
        self.listener.note(f"Mean field: {prepared.mean_field.energy:.6f}")
        return prepared

    def _coupling(self, stage: Stage) -> Coupling | None:
        if self.inputs.warm is not None:
            return self.inputs.warm.coupling
        flips = flips_of(self._value("integrals")) if stage.needs else 0
        return self.world.on_rank_zero(lambda: couple(stage.choices.spin, flips))

    def _roots(self, stage: Stage) -> tuple[Root, ...]:
        if self.inputs.warm is not None:
            return self.inputs.warm.starts
        prepared: Prepared = self._value("integrals")

        def work() -> tuple[Root, ...]:
            with threadpool_limits(1):
                fock_of = Fock(prepared.space.hamiltonian)
                return survey_roots(fock_of, prepared.mean_field, self.hardware.cpu_backend, stage.choices.states)

        return self.world.on_rank_zero(work)

    def _dmrg(self, stage: Stage) -> Dmrg:
        prepared: Prepared = self._value("integrals")
        choices = stage.choices.dmrg
        assert choices is not None
        start = prepared.determinant
        particles = in_representation(stage.choices.ansatz.representation, prepared.space.hamiltonian, start)
        threads = min(len(available_cores()), self.world.threads * self.world.local_size)
        self.listener.note(f"DMRG at bond dimension {choices.bond_dimension}…")

        def work() -> Dmrg:
            with self.listener.scratch(stage.name) as folder:
                return Dmrg(*run_dmrg(*particles, choices, threads, folder, self.listener.stop_if_asked))

        dmrg = self.world.on_rank_zero(work)
        self.listener.note(f"DMRG: {dmrg.energy:.6f}")
        return dmrg

    def _train(self, stage: Stage) -> None:
        problem = self.problem(stage)
        warm = self.inputs.warm
        earlier: Training | None = warm.trainings[stage.root] if warm else None
        if stage.kind == "optimize" and stage.needs[0].startswith(TRAININGS):
            earlier = self._value(stage.needs[0])
        steps_before = warm.schedule_steps if warm else 0
        with problem.machine.working():
            Trainer(problem, stage, self.listener, earlier, self._deadline(stage), steps_before).run()

    def _measure(self, stage: Stage) -> None:
        subjects = self._trained(stage) if stage.kind == "span" else self.subjects()
        with subjects[0].problem.machine.working():
            if stage.kind == "span":
                measure_span(subjects, self.listener)
            else:
                estimate(subjects[stage.root], stage.name, self.listener)

    def _deadline(self, stage: Stage) -> float:
        """The states share what a time budget leaves after the estimates. The lowest one's stages share its part."""
        choices = stage.choices
        if choices.optimizer.seconds == math.inf:
            return math.inf
        names = [own.name for own in self._of_kind("optimize")]
        estimates = 1 + len(self._of_kind("span")) + len(self._of_kind("state"))
        seconds = choices.optimizer.seconds - estimates * choices.estimate_seconds - _CLOSING_SECONDS
        states_done = stage.root + 1 if stage.root else (names.index(stage.name) + 1) / len(names)
        return seconds * states_done / choices.states

    def _concluded(self, stage: Stage) -> Outcome:
        subjects = self.subjects()
        work = {own.name: self.listener.require(own.name) for own in self.stages if own.kind != "result"}
        if stage.choices.estimate.error is not None and not stage.choices.sampler.is_exact:
            pieces = [work[own.name].value for own in self._of_kind("estimate")]
            with subjects[0].problem.machine.working():
                estimate(subjects[0], "estimate0", self.listener, merged(pieces))
            work["estimate0"] = self.listener.require("estimate0")
        return self.world.on_rank_zero(lambda: conclude(subjects, work))

    def _value(self, name: str) -> Any:
        return self.listener.require(name).value

    def _of_kind(self, kind: str) -> list[Stage]:
        return [stage for stage in self.stages if stage.kind == kind]
