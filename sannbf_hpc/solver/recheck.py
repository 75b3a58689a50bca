"""Whether the states of a warm start are still the lowest. Training follows a state through a crossing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sannbf_hpc.ci.energies import CiEnergies
from sannbf_hpc.ci.survey import survey_roots, survey_states
from sannbf_hpc.estimators.extrapolation import Extrapolated
from sannbf_hpc.hamiltonian.fock import relaxed
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.solver.values import Prepared

_HARMLESS = 2e-4  # hartree: to be in a state that much too high is no fault
_ITERATIONS = 150


class Recheck(NamedTuple):
    """What the search for the lowest states finds on the new Hamiltonian.

    Attributes:
        ci: The selected CI's energies of the lowest states, as far as it can tell them.
        has_lower_mean_field: Whether one lies below that which the earlier one relaxes to.
        warnings: Of states that are too close to order.
    """

    ci: tuple[CiEnergies, ...]
    has_lower_mean_field: bool
    warnings: tuple[str, ...]

    def suspects(self, reached: Sequence[Extrapolated]) -> bool:
        """Whether a lower state may lie beneath one of these, which come lowest first."""
        if not self.ci:
            return self.has_lower_mean_field
        pairs = zip(reached, self.ci, strict=False)
        return any(own.energy - own.error > ci.estimate + ci.error + _HARMLESS for own, ci in pairs)


def rechecked(hamiltonian: Hamiltonian, earlier: Prepared, states: int, backend: str) -> Recheck:
    """Search `hamiltonian` as a first call would, for so many `states`. `earlier` is of the Hamiltonian before."""
    with threadpool_limits(1):  # the same bits on any number of cores
        search = MeanFieldSearch(hamiltonian)
        lowest = search.lowest()
        survey = survey_states(search.fock_of, lowest, backend)
        roots = survey_roots(search.fock_of, lowest, backend, states) if states > 1 else ()
        rotation = earlier.space.rotation
        old = earlier.mean_field if rotation is None else earlier.mean_field.rotated(rotation.T)
        is_lower = False
        for new, before in ((lowest, old), (lowest.broken_symmetry, old.broken_symmetry)):
            if new is not None and before is not None:
                counts = np.array([before.alpha.shape[1], before.beta.shape[1]])
                (followed,) = relaxed(search.fock_of, before.densities[None], counts, _ITERATIONS)
                is_lower |= new.energy < followed.energy - _HARMLESS
            else:
                is_lower |= new is not None
    energies = (survey.energies, *(root.energies for root in roots))
    return Recheck(tuple(own for own in energies if own is not None), is_lower, survey.warnings)
