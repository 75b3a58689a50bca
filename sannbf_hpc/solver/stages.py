"""The kinds of stage, and the order in which they depend on each other.

Each imports its numerical work late, since a run is planned, and bad input refused, without waiting for torch.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from sannbf_hpc.ci.energies import Root
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.mean_field import in_representation
from sannbf_hpc.launcher import available_cores
from sannbf_hpc.mps.dmrg import run_dmrg
from sannbf_hpc.parallel import World
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.settings.keys import Role
from sannbf_hpc.solver.defaults import for_pretraining, pretraining_choices
from sannbf_hpc.solver.preparing_stages import Couple, FindStarts, FitStarts, Prepare
from sannbf_hpc.solver.result import Outcome
from sannbf_hpc.solver.stage import InputLabels, Stage, StageRunner, digest
from sannbf_hpc.solver.values import Dmrg, LowerState, Prepared, Race, Training, merged

if TYPE_CHECKING:
    from sannbf_hpc.solver.race import Referee

_RACE_SHARE = 0.35  # of a time budget, by which a race has to be over
_CLOSING_SECONDS = 3.0  # of a time budget, for starting the program and for writing its result


class OptimizeOrbitals(Stage):
    """CASSCF, averaged over the states, in a space that can be written out."""

    kind = "casscf"
    file = "casscf.h5"

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        return [inputs.system, self.choices.states, settings.optimizer.minutes]

    def perform(self, driver: StageRunner) -> None:
        from sannbf_hpc.solver.casscf import optimize_orbitals

        optimize_orbitals(driver, self)


class OptimizeOrbitalsByNetwork(OptimizeOrbitals):
    """The same in a larger space, with a run of the network for each round."""

    kind = "sampled_casscf"
    samples = True


class CopyLower(Stage):
    """The finished runs below an excited state."""

    kind = "lower"
    file = "lower.h5"

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        return inputs.below

    def made(self, driver: StageRunner) -> tuple[LowerState, ...]:
        return driver.world.on_rank_zero(driver.inputs.below)


class FindRoots(Stage):
    """The selected CI's excited states, from which the higher of several states start."""

    kind = "roots"
    file = "roots.h5"

    def settings_among(self, optimizations: Sequence[Settings]) -> Settings:
        return optimizations[-1]

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        return self.choices.states

    def made(self, driver: StageRunner) -> tuple[Root, ...]:
        from sannbf_hpc.ci.survey import survey_roots

        if driver.inputs.warm is not None:
            return driver.inputs.warm.starts
        prepared: Prepared = driver.value(Prepare.kind)

        def work() -> tuple[Root, ...]:
            with threadpool_limits(1):
                given = Fock(prepared.space.hamiltonian), prepared.mean_field, driver.hardware.cpu_backend
                return survey_roots(*given, self.choices.states, self.choices.orbitals.is_like_large)

        return driver.world.on_rank_zero(work)


class RunDmrg(Stage):
    """The MPS that pretraining fits."""

    kind = "dmrg"
    file = "mps.h5"
    is_threaded = True
    if_too_long = (
        "DMRG keeps no checkpoint, and has not ended in two jobs running. Raise the wall time, or lower "
        "`pretrain.bond_dimension` or `pretrain.sweeps`."
    )

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        return settings.chosen(Role.DMRG)

    def made(self, driver: StageRunner) -> Dmrg:
        world = driver.world
        listener = driver.listener
        prepared: Prepared = driver.value(Prepare.kind)
        choices = self.choices.dmrg
        assert choices is not None
        representation = self.choices.ansatz.representation
        particles = in_representation(representation, prepared.space.hamiltonian, prepared.determinant)
        threads = _threads_of_host(world)
        listener.note(f"DMRG at bond dimension {choices.bond_dimension}…")

        def work() -> Dmrg:
            with listener.scratch(self.name) as folder:
                return Dmrg(*run_dmrg(*particles, choices, threads, folder, listener.stop_if_asked))

        dmrg = world.on_rank_zero(work)
        listener.note(f"DMRG: {dmrg.energy:.6f}")
        return dmrg


class Racing(Stage):
    """Part of the race. It does not run again for other tuning, under which its winner goes on like any checkpoint."""

    file = "race.h5"
    samples = True

    def depends_on(self, settings: Settings, inputs: InputLabels) -> Any:
        return settings.chosen(Role.STATE)

    def work_of_none(self, value_of: Callable[[str], Any]) -> Race | None:
        return Race() if value_of(FindStarts.kind).entrants < max(self.number or 0, 2) else None

    def _referee(self, driver: StageRunner) -> "Referee":
        from sannbf_hpc.solver.race import Referee

        deadline = _RACE_SHARE * self.choices.optimizer.seconds / self.choices.states
        bounds = [start.bound for start in driver.value(FindStarts.kind).ranked]
        return Referee(self.name, partial(driver.problem, self), bounds, driver.listener, deadline)


class Heat(Racing):
    """The first steps from the start of its `number`."""

    kind = "heat"

    def work_of_none(self, value_of: Callable[[str], Any]) -> Race | None:
        """A start that there was no time to fit would lose for that alone."""
        is_unfitted = FitStarts.kind in self.needs and len(value_of(FitStarts.kind)) < (self.number or 1)
        return Race() if is_unfitted else super().work_of_none(value_of)

    def perform(self, driver: StageRunner) -> None:
        self._referee(driver).heat((self.number or 1) - 1)


class Final(Racing):
    """The rounds in which the starts that have survived their heats are told apart."""

    kind = "race"

    def perform(self, driver: StageRunner) -> None:
        self._referee(driver).final([driver.value(heat.name) for heat in driver.of_kind(Heat)])


class Train(Stage):
    """One that changes a network. Its label has two parts: for the state, and for how that is trained."""

    file = "checkpoint.h5"
    samples = True

    def label(self, earlier: list[str], settings: Settings, inputs: InputLabels) -> str:
        state = settings.chosen(Role.STATE)
        if state.get("ansatz.layers") == 1:  # format 1's labels do not name a single layer
            del state["ansatz.layers"]
        return f"{self.name}-{digest(earlier, state)}-{digest(settings.chosen(Role.TRAINING))}"

    def perform(self, driver: StageRunner) -> None:
        from sannbf_hpc.solver.training import Trainer

        problem = driver.problem(self)
        warm = driver.inputs.warm
        is_first_optimization = isinstance(self, Optimize) and self is driver.of_kind(Train)[0]
        trainer = Trainer(
            problem,
            self.name,
            driver.listener,
            earlier=self._earlier(driver),
            deadline=self._deadline(driver),
            steps_before=warm.schedule_steps if warm else 0,
            raced=self._raced(driver),
            target=problem.mps if isinstance(self, Pretrain) else None,
            neighbour=driver.inputs.neighbour if is_first_optimization else lambda: None,
            is_last=self is driver.of_kind(Train)[-1],
        )
        with problem.machine.working():
            trainer.run()

    def _earlier(self, driver: StageRunner) -> Training | None:
        """Return the training that this one goes on from."""
        warm = driver.inputs.warm
        return warm.trainings[self.root] if warm else None

    def _raced(self, driver: StageRunner) -> Training | None:
        """Return the training that has won the race, if this stage follows one."""
        race: Race = driver.value(Final.kind) if Final.kind in self.needs else Race()
        return race.trainings.get(race.winner)

    def _states_done(self, driver: StageRunner) -> float:
        """Return how many states' shares of a time budget may be spent by its end."""
        return self.root + 1

    def _deadline(self, driver: StageRunner) -> float:
        """Return the seconds of the whole run after which it has to end."""
        choices = self.choices
        if choices.optimizer.seconds == math.inf:
            return math.inf
        measurements = choices.states + len(driver.of_kind(MeasureSpan))
        seconds = choices.optimizer.seconds - measurements * choices.estimate_seconds - _CLOSING_SECONDS
        seconds -= choices.lanczos_seconds
        return seconds * self._states_done(driver) / choices.states


class Pretrain(Train):
    """The fit of the network to the MPS."""

    kind = "pretrain"

    def settings_among(self, optimizations: Sequence[Settings]) -> Settings:
        return for_pretraining(optimizations[0])


class Optimize(Train):
    """One `[[stage]]` of the lowest state's optimization."""

    kind = "optimize"

    def settings_among(self, optimizations: Sequence[Settings]) -> Settings:
        return optimizations[(self.number or 1) - 1]

    def _earlier(self, driver: StageRunner) -> Training | None:
        before = [stage.name for stage in driver.of_kind(Train) if stage.name in self.needs]
        return driver.value(before[0]) if before else super()._earlier(driver)

    def _states_done(self, driver: StageRunner) -> float:
        return (self.number or 1) / len(driver.of_kind(Optimize))


class Excite(Train):
    """The optimization of the state of its `number`, above those before it."""

    kind = "excite"

    @property
    def root(self) -> int:
        return (self.number or 1) - 1

    def settings_among(self, optimizations: Sequence[Settings]) -> Settings:
        return optimizations[-1]


class Measure(Stage):
    """One that samples trained states. These and the result are labelled together, by `Plan.measuring`."""

    file = "sums.h5"
    samples = True


class MeasureSpan(Measure):
    """H and the overlaps between several states, by which they are unmixed."""

    kind = "span"

    def perform(self, driver: StageRunner) -> None:
        from sannbf_hpc.solver.spectrum import measure_span

        trained = driver.trained()
        with trained[0].problem.machine.working():
            measure_span(trained, driver.listener)


class MeasureEnergy(Measure):
    """One piece of the lowest state's estimate. Number 0 follows the others, and goes on to `estimate.error`."""

    kind = "estimate"

    def perform(self, driver: StageRunner) -> None:
        from sannbf_hpc.solver.division import with_its_seconds
        from sannbf_hpc.solver.estimation import estimate

        subject = with_its_seconds(driver.subjects()[self.root])
        others = merged([driver.value(name) for name in self.needs]) if self.number == 0 else None
        with subject.problem.machine.working():
            estimate(subject, self.name, driver.listener, others)


class MeasureHigher(MeasureEnergy):
    """The estimate of the state of its `number`."""

    kind = "state"

    @property
    def root(self) -> int:
        return (self.number or 1) - 1


class SampleLanczos(Measure):
    """One piece of each state's Lanczos step."""

    kind = "lanczos"
    file = "lanczos.h5"

    def perform(self, driver: StageRunner) -> None:
        from sannbf_hpc.solver.division import with_its_seconds
        from sannbf_hpc.solver.lanczos import sample_steps

        subjects = [with_its_seconds(subject) for subject in driver.subjects()]
        choices = subjects[0].problem.choices
        shares = choices.estimate.pieces * len(subjects)
        later = [shares - ((self.number or 1) - 1) * len(subjects) - done for done in range(1, len(subjects) + 1)]
        deadlines = [_measuring_deadline(choices, own / shares) for own in later]
        with subjects[0].problem.machine.working():
            sample_steps(subjects, self.name, driver.listener, deadlines)


class SolveExactly(Measure):
    """The exact energies. They do not depend on the trained states, which only shorten the way."""

    kind = "exact"
    file = "exact.h5"
    samples = False
    is_threaded = True

    def perform(self, driver: StageRunner) -> None:
        from sannbf_hpc.solver.exact import solve_exactly

        deadline = _measuring_deadline(self.choices, 0.0)
        solve_exactly(driver.subjects(), self.name, driver.listener, deadline, _threads_of_host(driver.world))


class Correlate(Measure):
    """Each state's NEVPT2."""

    kind = "perturbation"
    file = "nevpt2.h5"
    if_too_long = "NEVPT2 of one state did not fit in a job. Raise the stage's `walltime`, or `estimate.error`."

    def perform(self, driver: StageRunner) -> None:
        from sannbf_hpc.solver.correlation import correlate

        correlate(driver, self.name)


def _measuring_deadline(choices: Choices, share_left: float) -> float:
    """Return the seconds of the whole run after which just this share of the Lanczos step's is left."""
    if choices.lanczos_seconds == math.inf:
        return math.inf
    return choices.optimizer.seconds - _CLOSING_SECONDS - share_left * choices.lanczos_seconds


def _threads_of_host(world: World) -> int:
    """Return the threads for rank 0, while the others wait."""
    return min(len(available_cores()), world.threads * world.local_size)


class Conclude(Stage):
    """The result and its verdict."""

    kind = "result"
    file = "result.h5"

    def made(self, driver: StageRunner) -> Outcome:
        from sannbf_hpc.solver.checks import Raced
        from sannbf_hpc.solver.conclusion import Finished, conclude

        def saved(kind: type[Stage]) -> list[Any]:
            return [driver.listener.require(stage.name) for stage in driver.of_kind(kind)]

        def only_value(kind: type[Stage]) -> Any:
            return next((own.value for own in saved(kind)), None)

        subjects = driver.subjects()
        estimates = driver.of_kind(MeasureEnergy)
        is_searched = bool(driver.of_kind(FindStarts))
        finished = Finished(
            optimizations=saved(Optimize),
            pieces=[[driver.value(own.name) for own in estimates if own.root == root] for root in range(len(subjects))],
            steps=[own.value for own in saved(SampleLanczos)],
            exact=only_value(SolveExactly),
            raced=Raced(only_value(FindStarts), only_value(Final)) if is_searched else None,
            span=only_value(MeasureSpan),
            roots=only_value(FindRoots),
            dmrg=only_value(RunDmrg),
            pretraining=only_value(Pretrain),
            corrections=only_value(Correlate) or (),
            seconds=sum(driver.listener.require(stage.name).seconds for stage in driver.stages if stage is not self),
        )
        return driver.world.on_rank_zero(lambda: conclude(subjects, finished))


def _kinds(base: type[Stage]) -> dict[str, type[Stage]]:
    found = {base.kind: base} if "kind" in vars(base) else {}
    return found | {name: kind for own in base.__subclasses__() for name, kind in _kinds(own).items()}


KINDS = _kinds(Stage)


def kind_of(name: str) -> str:
    return name.rstrip("0123456789")


def stage_named(name: str, needs: Sequence[str], choices: Choices) -> Stage:
    """Return the stage that was stored under this name."""
    number = name.removeprefix(kind_of(name))
    return KINDS[kind_of(name)](tuple(needs), choices, int(number) if number else None)


def stages_of(first: Settings, optimizations: list[Choices]) -> list[Stage]:
    """Return all stages, in an order in which they can run.

    Args:
        first: The settings of the first optimization, which say whether anything comes before it.
        optimizations: The choices of each optimization.
    """
    choices = optimizations[0]
    last = optimizations[-1]
    stages: list[Stage] = []

    def added(stage: Stage) -> tuple[str]:
        stages.append(stage)
        return (stage.name,)

    casscf = {"exact": OptimizeOrbitals, "sampled": OptimizeOrbitalsByNetwork}.get(choices.casscf)
    integrals = added(Prepare(added(casscf((), choices)) if casscf else (), choices))
    needs: tuple[str, ...] = integrals
    if choices.ansatz.starts > 1:
        needs += added(FindStarts(integrals, choices))
    if choices.ansatz.spin_adapted:
        needs += added(Couple(needs if choices.spin.may_flip else (), choices))
    if choices.ansatz.is_start_correlated:
        needs += added(FitStarts(needs, choices))
    if choices.ansatz.starts > 1:
        heats = [added(Heat(needs, choices, number))[0] for number in range(1, choices.ansatz.starts + 1)]
        needs += added(Final((*needs, *heats), choices))
    if first.excited.below:
        needs += added(CopyLower(integrals, choices))
    if choices.dmrg is not None:
        needs += added(RunDmrg(integrals, choices))
        needs = added(Pretrain(needs, pretraining_choices(first, choices)))
    for number, own in enumerate(optimizations, 1):
        needs = added(Optimize(needs, own, number))
    if last.states > 1:
        roots = added(FindRoots(integrals, last))
        for number in range(2, last.states + 1):
            needs = added(Excite(needs + roots, last, number))
    return stages + measuring_stages(needs[0], last)


def measuring_stages(training: str, choices: Choices) -> list[Stage]:
    """Return what follows the last training, of that name: the estimates, the Lanczos step and the result."""
    span = [MeasureSpan((training,), choices)] if choices.states > 1 else []
    needs = (span[0].name if span else training,)
    count = 1 if choices.sampler.is_exact else choices.estimate.pieces
    pieces = [MeasureEnergy(needs, choices, number) for number in range(1, count + 1)]
    estimates = [*pieces, *(MeasureHigher(needs, choices, number) for number in range(2, choices.states + 1))]
    if choices.estimate.error is not None and not choices.sampler.is_exact:
        estimates.append(MeasureEnergy(tuple(piece.name for piece in pieces), choices, 0))
    bounds: list[Stage] = [SolveExactly(needs, choices)] if choices.lanczos == "exact" else []
    if choices.lanczos == "sampled":
        bounds = [SampleLanczos(needs, choices, number) for number in range(1, choices.estimate.pieces + 1)]
    measurements = [*estimates, *bounds, *[Correlate(needs, choices)] * choices.estimate.nevpt2]
    return [*span, *measurements, Conclude(tuple(stage.name for stage in measurements), choices)]
