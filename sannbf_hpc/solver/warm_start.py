"""Going on from the solution of a Hamiltonian much like this one, as in the iterations of CASSCF."""

from dataclasses import dataclass, replace

import numpy as np

from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.solver.estimation import exact_sums, trained_state
from sannbf_hpc.solver.problem import Problem
from sannbf_hpc.solver.values import Coupling, Prepared, Training

_LATEST_IN_SCHEDULE = 600  # steps: later, the rate would be too low to follow the Hamiltonian
_WORTH_MOVING = 1 / 40  # of the tolerance


@dataclass(frozen=True)
class WarmStart:
    """`steps` counts those of all the solutions before."""

    prepared: Prepared
    coupling: Coupling | None
    training: Training
    steps: int

    @property
    def schedule_steps(self) -> int:
        return min(self.steps, _LATEST_IN_SCHEDULE)

    def prepared_for(self, space: ActiveSpace) -> Prepared:
        """With the rotation and the determinants of before, which the network's parameters refer to."""
        earlier = self.prepared
        rotation: np.ndarray | None = earlier.space.rotation
        if rotation is not None:
            space = replace(space, hamiltonian=rotated(space.hamiltonian, rotation), rotation=rotation, symmetry=None)
        energy = Fock(space.hamiltonian).determinant(earlier.mean_field.alpha, earlier.mean_field.beta).energy
        space = replace(space, warnings=earlier.space.warnings)
        return replace(earlier, space=space, mean_field=replace(earlier.mean_field, energy=energy), ci=None)


def steadied(problem: Problem, training: Training, warm: WarmStart) -> Training:
    """Keep the earlier state unless the new one is clearly lower, where an exact sum can tell.

    A state that only jitters would keep the caller's own iteration from ever converging.
    """
    if not problem.choices.sampler.is_exact:
        return training
    plain = replace(problem, choices=replace(problem.choices, estimate=type(problem.choices.estimate)()))
    origin = problem.prepared.mean_field.energy
    old, new = (
        exact_sums(plain, trained_state(problem, own), origin)["w_e"].sum() for own in (warm.training, training)
    )
    if old > new + _WORTH_MOVING * problem.choices.optimizer.tolerance:
        return training
    return replace(training, progress=replace(warm.training.progress, step=training.progress.step))
