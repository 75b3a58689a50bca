"""One memory budget: what a rank will need, and the workspace from which every chunk size follows."""

import contextlib
import math
import os
from dataclasses import dataclass
from pathlib import Path

from sannbf_hpc.campaign.defaults import shape_of
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.settings import Settings

GIB = 2**30
_LIBRARIES, _NUMBA = 0.28 * GIB, 0.09 * GIB
_SMALLEST_WORKSPACE, _USUAL_WORKSPACE = 2**22, 2**26


@dataclass(frozen=True)
class MemoryPlan:
    """Bytes on one rank. `parts` are named by the setting that lowers each.

    A module's Jacobian comes in parts that each fill the workspace, of which `workspaces` are alive at a time.
    """

    libraries: float
    parts: dict[str, float]
    budget: float
    workspaces: int

    @property
    def workspace(self) -> int:
        """A power of two, so that a slightly different host makes the same chunks."""
        spare = max((self.budget - self.libraries - sum(self.parts.values())) / self.workspaces, _SMALLEST_WORKSPACE)
        return min(_USUAL_WORKSPACE, 2 ** int(math.log2(spare)))

    @property
    def peak(self) -> float:
        return self.libraries + sum(self.parts.values()) + self.workspaces * self.workspace

    def require_fit(self) -> None:
        if self.peak > self.budget:
            largest = max(self.parts, key=lambda name: self.parts[name])
            remedy = (
                f"Lower {largest}, which takes {self.parts[largest] / GIB:,.2f} GiB, or raise"
                if self.budget > self.libraries
                else "Raise"
            )
            raise InputError(
                f"This run needs about {self.peak / GIB:,.2f} GiB on each rank, and the budget is "
                f"{self.budget / GIB:,.2f} GiB. {remedy} `memory` if the machine has more."
            )


def host_memory() -> float:
    """The machine's memory, or its control group's limit if that is lower."""
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def plan_memory(settings: Settings, electrons: Sector, ranks: int = 1, ranks_on_host: int = 1) -> MemoryPlan:
    """For resolved settings. The factors count the copies that the code holds at its peak."""
    shape, size = shape_of(settings, electrons), electrons.orbitals
    pairs, item = size * (size + 1) // 2, 4 if settings.ansatz.precision == "float32" else 8
    samples = min(settings.sampler.walkers or 0, electrons.dimension)
    # Rows of Jacobian factors: everyone's, and the work on this rank's own.
    factors = samples * (3.5 if ranks == 1 else 1 + 3 / ranks)
    gram = samples * (samples + 3 * 512) / 2 / ranks
    is_rotated = not settings.system.atoms and settings.system.orbitals == "localized"
    parts = {
        "`system.active`": 2 * 8 * pairs**2 + 2 * 4 * pairs * 1.5 * size**2,
        "`ansatz.hidden`": 8 * 10 * shape.parameters + item * factors * 2 * shape.hidden * shape.layers,
        "`sampler.walkers`": item * (gram + factors * (shape.outputs + 3 * size)) + 4000 * samples,
        "`estimate.observables` (rdm2)": 8 * 32 * 3 * size**4 * settings.estimate.needs_two_body(is_rotated),
        '`sampler.method` (from "exact")': 300 * electrons.dimension * (settings.sampler.method == "exact"),
    }
    budget = settings.memory * GIB if settings.memory else 0.9 * host_memory() / ranks_on_host
    libraries = _LIBRARIES + _NUMBA * (settings.ansatz.backend != "torch")
    return MemoryPlan(libraries, parts, budget, 1 if shape.network == "perceptron" else 5)
