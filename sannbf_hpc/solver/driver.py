"""The one driver: `sannbf run`, `submit`, the Python interface and the PySCF solver all come through here."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from torch import OutOfMemoryError

from sannbf_hpc.errors import SannbfError
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.parallel import World
from sannbf_hpc.solver.defaults import for_start, particle_sector
from sannbf_hpc.solver.estimation import Subject
from sannbf_hpc.solver.listener import Listener, Saved
from sannbf_hpc.solver.memory import Hardware
from sannbf_hpc.solver.preparing_stages import Couple, FindStarts, FitStarts, Prepare
from sannbf_hpc.solver.problem import Machine, Problem
from sannbf_hpc.solver.result import Outcome
from sannbf_hpc.solver.spectrum import problem_above, unmixed
from sannbf_hpc.solver.stage import Inputs, S, Stage
from sannbf_hpc.solver.stages import (
    Conclude,
    CopyLower,
    Excite,
    Final,
    FindRoots,
    MeasureSpan,
    Optimize,
    Pretrain,
    RunDmrg,
)
from sannbf_hpc.solver.values import Prepared, Training
from sannbf_hpc.solver.warm_start import WarmStart
from sannbf_hpc.starts.values import Start, Starts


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


@dataclass
class Driver:
    """Runs the stages. Each takes the work of earlier ones from the `listener`, and gives its own to it."""

    world: World
    stages: Sequence[Stage]
    inputs: Inputs
    hardware: Hardware
    listener: Listener = field(default_factory=Listener)

    def solve(self, stages: Sequence[Stage] | None = None) -> None:
        """Do these stages, or all, unless they are finished."""
        for stage in self.stages if stages is None else stages:
            if self.listener.is_finished(stage.name):
                continue
            with self.listener.running(stage.name), _within_gpu_memory():
                if (value := stage.work_of_none(self.value)) is None:
                    stage.perform(self)
                else:
                    self.listener.save(stage.name, Saved(value, True, 0.0, self.world.size))

    def of_kind(self, kind: type[S]) -> list[S]:
        return [stage for stage in self.stages if isinstance(stage, kind)]

    def value(self, name: str) -> Any:
        """Return what the earlier stage of this name has made."""
        return self.listener.require(name).value

    def outcome(self) -> Outcome:
        """Return the result of `solve`, where the listener keeps the work in memory."""
        return self.value(Conclude.kind)

    def finished(self) -> dict[str, Saved[Any]]:
        """Return the work so far, by stage."""
        names = (stage.name for stage in self.stages)
        return {name: self.listener.require(name) for name in names if self.listener.is_finished(name)}

    def warm_start(self, steps: int) -> WarmStart:
        """Return what a Hamiltonian much like this solved one can start from, so many `steps` into its schedule."""
        roots = self._value_if_any(FindRoots) or ()
        trainings = tuple(self.value(stage.name) for stage in self._last_trainings)
        return WarmStart(self.prepared(), self._value_if_any(Couple), roots, trainings, steps)

    def trained(self) -> list[Subject]:
        """Return each state as its training left it."""
        trainings: list[Training] = [self.value(stage.name) for stage in self._last_trainings]
        subjects = [Subject.trained(self._lowest_problem(self.stages[-1]), trainings[0])]
        for training in trainings[1:]:
            problem = problem_above(subjects[-1].problem, subjects[-1].training, self.value(FindRoots.kind))
            subjects.append(Subject.trained(problem, training))
        return subjects

    def subjects(self) -> list[Subject]:
        """Return the states that are reported, lowest first. Several are unmixed."""
        trained = self.trained()
        return unmixed(trained, self.value(MeasureSpan.kind)) if len(trained) > 1 else trained

    def prepared(self, start: int | None = None) -> Prepared:
        """Return the electrons' problem, from the start of this number or else from the one that has won."""
        prepared: Prepared = self.value(Prepare.kind)
        chosen = self._chosen(start)
        return prepared if chosen is None else prepared.starting_from(chosen.determinant)

    def problem(self, stage: Stage, start: int | None = None) -> Problem:
        """Return what a stage works on, from the start of this number or else from the one that has won."""
        problem = self._lowest_problem(stage, start)
        for lower in self._last_trainings[: stage.root]:
            problem = problem_above(problem, self.value(lower.name), self.value(FindRoots.kind))
        return problem

    @property
    def _last_trainings(self) -> list[Stage]:
        """That of each state."""
        return [self.of_kind(Optimize)[-1], *self.of_kind(Excite)]

    @property
    def _starts(self) -> Starts:
        return self._value_if_any(FindStarts) or Starts()

    def _chosen(self, start: int | None) -> Start | None:
        ranked = self._starts.ranked
        return ranked[self._number(start)] if ranked else None

    def _number(self, start: int | None) -> int:
        """Return that of this start, or else of the one that has won."""
        if start is None:
            return self.value(Final.kind).winner if self._starts.ranked else 0
        return start

    def _lowest_problem(self, stage: Stage, start: int | None = None) -> Problem:
        prepared = self.prepared(start)
        chosen = self._chosen(start)
        choices = for_start(stage.choices, None if chosen is None else chosen.images)
        electrons = prepared.space.hamiltonian.sector
        machine = Machine.claimed(self.world, self.hardware, choices, electrons)
        mps = None
        if isinstance(stage, Pretrain) or (choices.sampler.start == "mps" and self.of_kind(RunDmrg)):
            particles = particle_sector(choices.ansatz.representation, electrons)
            mps = MatrixProductState(particles, self.value(RunDmrg.kind).blocks, machine.device)
        below = self._value_if_any(CopyLower) or ()
        if below:
            prepared = replace(prepared, ci=None)  # which was of the lowest state
        coupling = self._value_if_any(Couple)
        problem = Problem(machine, choices, prepared, coupling, mps, self.inputs.module, below)
        if self.of_kind(FitStarts):
            problem = replace(problem, stored_fit=lambda: self.value(FitStarts.kind)[self._number(start)])
        return replace(problem, chosen=chosen, has_close_states=self._starts.has_close_states)

    def _value_if_any(self, kind: type[Stage]) -> Any:
        return self.value(kind.kind) if self.of_kind(kind) else None
