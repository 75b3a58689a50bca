"""What a run that has stalled can do: restore a symmetry, or grow. Each leaves it as it is if that is of no use."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

from sannbf_hpc.control.growth import Size, grown, wanted_size
from sannbf_hpc.control.projection import symmetry_search, with_projector
from sannbf_hpc.estimators.extrapolation import recent_excess
from sannbf_hpc.estimators.history import History
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.solver.memory import plan_memory
from sannbf_hpc.solver.problem import Problem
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
        if not self._fits(Size(progress.hidden, len(progress.walkers.configurations)), LARGEST_GROUP):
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
        self.tell(f"from step {progress.step}, {size.hidden} units and {size.walkers} walkers")
        return grown(self.problem.ansatz, progress, size, self.problem.stream("widening", size.hidden))

    @cached_property
    def _operators(self) -> Operators:
        hamiltonian = self.problem.hamiltonian
        return Operators(
            self.problem.world.on_rank_zero(lambda: symmetries_of(hamiltonian)), hamiltonian.sector.particles
        )

    def _fits(self, size: Size, images: int) -> bool:
        problem = self.problem
        world = problem.world
        ansatz = replace(problem.choices.ansatz, hidden=size.hidden)
        sampler = replace(problem.choices.sampler, walkers=size.walkers)
        larger = replace(problem.choices, ansatz=ansatz, sampler=sampler)
        electrons = problem.prepared.space.hamiltonian.sector
        memory = plan_memory(larger, electrons, problem.machine.hardware, world.size, world.local_size, images)
        return all(world.gather_objects(memory.peak <= memory.budget))
