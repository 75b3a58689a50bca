"""Going on from the solution of a Hamiltonian much like this one, as in the iterations of CASSCF."""

from dataclasses import dataclass, replace

import numpy as np

from sannbf_hpc.ci.energies import Root
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Coupling, Prepared, Training
from sannbf_hpc.symmetry.permutations import are_symmetries

LATEST_IN_SCHEDULE = 600  # steps: later, the rate would be too low to follow the Hamiltonian


@dataclass(frozen=True)
class WarmStart:
    """`trainings` has the last one of each state. `steps` counts the lowest state's in all the solutions before."""

    prepared: Prepared
    coupling: Coupling | None
    roots: tuple[Root, ...]
    trainings: tuple[Training, ...]
    steps: int

    @property
    def schedule_steps(self) -> int:
        return min(self.steps, LATEST_IN_SCHEDULE)

    def prepared_for(self, space: ActiveSpace) -> Prepared:
        """With the rotation and the determinants of before, which the network's parameters refer to."""
        earlier = self.prepared
        rotation: np.ndarray | None = earlier.space.rotation
        if rotation is not None:
            space = replace(space, hamiltonian=rotated(space.hamiltonian, rotation), rotation=rotation, symmetry=None)
        energy = Fock(space.hamiltonian).determinant(earlier.mean_field.alpha, earlier.mean_field.beta).energy
        return replace(
            earlier, space=space, mean_field=replace(earlier.mean_field, energy=energy), ci=None, ci_warnings=()
        )

    @property
    def starts(self) -> tuple[Root, ...]:
        """The roots without their energies, which were of the earlier Hamiltonian."""
        return tuple(root._replace(energies=None) for root in self.roots)


def continued(problem: Problem, optimization: Optimization, last: Progress) -> Progress:
    """Return the progress before the first step from the averaged state of the `last`, widened as far as is asked."""
    hidden = max(last.hidden, problem.choices.ansatz.hidden)
    narrow = problem.ansatz.shape_with(last.hidden, last.sets)
    parameters = problem.ansatz.widened(last.average, narrow, hidden, problem.stream("widening", hidden))
    progress = optimization.begin(problem.ansatz.state(parameters, hidden, last.sets), last.walkers)
    # The last may have had other integrals.
    if last.projector and are_symmetries(problem.hamiltonian, last.projector.group).all():
        return replace(progress, projector=last.projector)
    return progress
