"""The network's density matrices, for the rounds of a campaign's CASSCF."""

from dataclasses import replace

import numpy as np

from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.parallel import World
from sannbf_hpc.pyscf.solution import Solution, solve
from sannbf_hpc.settings import Estimate, Settings, System
from sannbf_hpc.settings.keys import with_values
from sannbf_hpc.solver.listener import Listener

_SHARE = 1 / 16  # of a time budget, for each round


class NetworkDensities:
    """Each call starts from the states of the one before."""

    def __init__(self, world: World, settings: Settings) -> None:
        self._world = world
        minutes = settings.optimizer.minutes
        bare = replace(settings, system=System(), estimate=Estimate(settings.estimate.samples, lanczos=False))
        self._settings = with_values(bare, {"optimizer.minutes": minutes and _SHARE * minutes})
        self._earlier: Solution | None = None

    def __call__(self, hamiltonian: Hamiltonian, watch: Listener) -> tuple[np.ndarray, np.ndarray]:
        """Return the one-body and two-body matrices, averaged over the states. `watch` may ask to stop."""
        solution = self._earlier = solve(self._world, hamiltonian, self._settings, self._earlier, watch=watch)
        roots = range(len(solution.states))
        two_body, one_body = (np.mean([solution.density(name, root) for root in roots], 0) for name in ("rdm2", "rdm1"))
        return one_body, two_body
