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
_LIBRARIES = 0.46 * GIB
_SMALLEST_WORKSPACE, _USUAL_WORKSPACE = 2**22, 2**26


@dataclass(frozen=True)
class MemoryPlan:
    """Bytes on one rank. `parts` are named by the setting that lowers each."""

    parts: dict[str, float]
    budget: float

    @property
    def workspace(self) -> int:
        """A power of two, so that a slightly different host makes the same chunks."""
        spare = max(self.budget - _LIBRARIES - sum(self.parts.values()), _SMALLEST_WORKSPACE)
        return min(_USUAL_WORKSPACE, 2 ** int(math.log2(spare)))

    @property
    def peak(self) -> float:
        return _LIBRARIES + sum(self.parts.values()) + self.workspace

    def require_fit(self) -> None:
        if self.peak > self.budget:
            largest = max(self.parts, key=lambda name: self.parts[name])
            remedy = (
                f"Lower {largest}, which takes {self.parts[largest] / GIB:,.2f} GiB, or raise"
                if self.budget > _LIBRARIES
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
    pairs, observables = size * (size + 1) // 2, set(settings.estimate.observables)
    samples = min(settings.sampler.walkers or 0, electrons.dimension)
    other_features = sum(map(sum, shape.blocks)) - 2 * shape.hidden * shape.layers
    factors = samples * (1 + 3 / ranks)  # rows of Jacobian factors: everyone's, and the work on this rank's own
    gram = samples**2 / ranks * (0.55 if samples > 2048 else 1)  # the upper triangle's pages are never touched
    correlations = observables & {"spin_correlation", "group_spin_correlation"} or settings.estimate.groups
    two_body = "rdm2" in observables or (
        correlations and not settings.system.atoms and settings.system.orbitals == "localized"
    )
    listed = electrons.dimension * (settings.sampler.method == "exact")
    parts = {
        "`system.active`": 2 * 8 * pairs**2 + 2 * 8 * pairs * size * (-(-size // 16) * 16),
        "`ansatz.hidden`": 8 * (14 * shape.parameters + factors * 2 * shape.hidden * shape.layers),
        "`sampler.walkers`": 8 * (gram + factors * other_features) + 4000 * (settings.sampler.walkers or 0),
        "`estimate.observables` (rdm2)": 8 * 32 * 3 * size**4 if two_body else 0,
        '`sampler.method` (from "exact")': 300 * listed,
    }
    return MemoryPlan(parts, settings.memory * GIB if settings.memory else 0.9 * host_memory() / ranks_on_host)
