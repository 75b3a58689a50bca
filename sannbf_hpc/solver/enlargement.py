"""What a run that has stalled can do: restore a symmetry, grow or leap. It stays as it is if that is of no use."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from sannbf_hpc.control.growth import Size, grown, wanted_size
from sannbf_hpc.control.projection import symmetry_search, with_projector
from sannbf_hpc.control.trial import Trial
from sannbf_hpc.estimators.extrapolation import recent_excess
from sannbf_hpc.estimators.history import History
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.solver.memory import plan_memory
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
        if not self._fits(Size.of(problem.choices, progress), LARGEST_GROUP):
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

    def grown(self, progress: Progress) -> Progress:
        size = wanted_size(self.problem.choices, progress)
        if size is None or not self._fits(size, len(progress.projector) if progress.projector else 1):
            return progress
        self.tell(f"from step {progress.step}, {size.hidden} units, {size.sets} set(s) and {size.walkers} walkers")
        return grown(self.problem.ansatz, progress, size, self.problem.stream("widening", size.hidden))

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

    def _fits(self, size: Size, images: int) -> bool:
        problem = self.problem
        world = problem.world
        ansatz = replace(problem.choices.ansatz, hidden=size.hidden, sets=size.sets)
        sampler = replace(problem.choices.sampler, walkers=size.walkers)
        larger = replace(problem.choices, ansatz=ansatz, sampler=sampler)
        electrons = problem.prepared.space.hamiltonian.sector
        memory = plan_memory(larger, electrons, problem.machine.hardware, world.size, world.local_size, images)
        return all(world.gather_objects(memory.peak <= memory.budget and memory.on_card <= problem.machine.card))
