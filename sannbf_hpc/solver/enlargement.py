"""What a run can do between steps: restore a symmetry, grow or leap. It stays as it is if that is of no use."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

from sannbf_hpc.control.growth import grown, next_of_plan, plan_of, size_of, wanted_size, wants_growth, with_plan
from sannbf_hpc.control.projection import symmetry_search, with_projector
from sannbf_hpc.control.sizes import Means, Size, Sizing
from sannbf_hpc.control.trial import Trial
from sannbf_hpc.estimators.extrapolation import recent_excess
from sannbf_hpc.estimators.history import History
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.solver.memory import at_size, plan_memory
from sannbf_hpc.solver.parts import energy_objective
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Training
from sannbf_hpc.symmetry.permutations import symmetries_of
from sannbf_hpc.symmetry.subgroups import LARGEST_GROUP, Operators


@dataclass
class Enlargement:
    """Carries out the rules that act between steps, as far as the memory allows. `tell` gets a line on each change."""

    problem: Problem
    optimization: Optimization
    tell: Callable[[str], None]

    def projected(self, progress: Progress, history: History, poll: Callable[[], None]) -> Progress:
        """Return the progress projected on the best symmetry, if any. The search calls `poll` once in a step's time."""
        problem = self.problem
        if not self._fits(size_of(problem.choices, progress), LARGEST_GROUP):
            return progress
        stream = problem.stream("symmetry", progress.step)
        gain = symmetry_search(self.optimization, self._operators, progress, recent_excess(history), poll).best(stream)
        if gain is None:
            return progress
        self.tell(
            f"from step {progress.step}, projected on {len(gain.projector)} symmetries, which gains "
            f"{1e3 * gain.energy:.1f} ± {1e3 * gain.error:.1f} mHa at once"
        )
        return with_projector(self.optimization, progress, gain.projector, stream.child("burn-in"))

    def first_walkers(self, means: Means) -> int:
        """Return how many a new training begins with."""
        usual = Size.usual(self.problem.choices)
        return self._sizing(self.problem.chosen.images if self.problem.chosen else 1).first_walkers(means, usual)

    def planned(self, progress: Progress, means: Callable[[], Means]) -> Progress:
        """Return it with a plan for this run's budget, which is made only if it has none."""
        choices = self.problem.choices
        if plan_of(progress, choices.optimizer.seconds) is not None:
            return progress
        present = size_of(choices, progress)
        sizing = self._sizing(_images(progress))
        given = means()
        size = sizing.planned(given, present)
        self.tell(f"the budget pays for {_described(size)}")
        progress = replace(progress, walkers=progress.walkers.resized(sizing.first_walkers(given, present)))
        return with_plan(progress, size, choices.optimizer.seconds)

    def grown(self, progress: Progress, history: History, is_too_late: Callable[[], bool]) -> Progress:
        """Return it at the next size, if one is due. A network that is not planned grows when it has stalled."""
        choices = self.problem.choices
        plan = plan_of(progress, choices.optimizer.seconds)
        size = plan and next_of_plan(self._sizing(_images(progress)), plan, progress, history)
        is_planned = size is not None
        if not is_planned and not (plan and choices.ansatz.may_split) and wants_growth(choices, progress, history):
            size = wanted_size(choices, progress)
        if size is None or not self._fits(size, _images(progress)) or is_too_late():
            return progress
        self.tell(f"from step {progress.step}, {_described(size)}")
        stream = self.problem.stream("widening", size.hidden)
        return grown(self.problem.ansatz, progress, size, stream.child(size.sets) if is_planned else stream, is_planned)

    def leap(self, training: Training, poll: Callable[[], None]) -> Progress | None:
        """Return the progress of a lower state, if a trial finds one."""
        problem = self.problem
        progress = training.progress
        local_energy = energy_objective(problem).local_energy
        trial = Trial(problem.world, self.optimization, local_energy, progress, training.history[-1], poll)
        leap = trial.leap(training.fallback.sound, problem.stream("trial", progress.step))
        if leap is None:
            self.tell(f"at step {progress.step}, no lower state lies where this one drifts")
            return None
        gain = f"{1e3 * leap.gain:.1f} ± {1e3 * leap.error:.1f} mHa"
        self.tell(f"at step {progress.step}, a leap to where the state drifts gains {gain}")
        return leap.progress

    @cached_property
    def _operators(self) -> Operators:
        hamiltonian = self.problem.hamiltonian
        return Operators(
            self.problem.world.on_rank_zero(lambda: symmetries_of(hamiltonian)), hamiltonian.sector.particles
        )

    def _sizing(self, images: int) -> Sizing:
        ansatz = self.problem.ansatz
        fits = partial(self._fits, images=images)
        return Sizing(self.problem.choices, ansatz.shape, ansatz.form.spin.terms, images, fits)

    def _fits(self, size: Size, images: int) -> bool:
        problem = self.problem
        world = problem.world
        electrons = problem.prepared.space.hamiltonian.sector
        memory = plan_memory(
            at_size(problem.choices, size), electrons, problem.machine.hardware, world.size, world.local_size, images
        )
        return all(world.gather_objects(memory.peak <= memory.budget and memory.on_card <= problem.machine.card))


def _images(progress: Progress) -> int:
    return len(progress.projector) if progress.projector else 1


def _described(size: Size) -> str:
    return f"{size.hidden} units, {size.sets} set(s) and {size.walkers} walkers"
