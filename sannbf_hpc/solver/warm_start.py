"""Going on from the solution of a Hamiltonian much like this one, as in the iterations of CASSCF."""

from dataclasses import dataclass, replace

import numpy as np

from sannbf_hpc.ci.energies import Root
from sannbf_hpc.hamiltonian.active_space import ActiveSpace
from sannbf_hpc.hamiltonian.fock import Fock
from sannbf_hpc.hamiltonian.orbitals import rotated
from sannbf_hpc.solver.values import Coupling, Prepared, Training

_LATEST_IN_SCHEDULE = 600  # steps: later, the rate would be too low to follow the Hamiltonian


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
        return min(self.steps, _LATEST_IN_SCHEDULE)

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
