"""One memory budget: what a rank will need, and the workspace from which every chunk size follows."""

import importlib.util
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

from sannbf_hpc.ansatz.shape import Shape
from sannbf_hpc.ci.sizes import cluster_bytes, selected_ci_bytes, tuning_bytes
from sannbf_hpc.control.sizes import Size
from sannbf_hpc.errors import InputError
from sannbf_hpc.hamiltonian.integrals import Sector
from sannbf_hpc.launcher import host_memory
from sannbf_hpc.settings import Settings
from sannbf_hpc.settings.choices import AnsatzChoices, Choices
from sannbf_hpc.solver.defaults import particle_sector
from sannbf_hpc.solver.recipes import exact_bytes

GIB = 2**30
_LIBRARIES = 0.28 * GIB
_NUMBA = 0.09 * GIB
_PYSCF = 0.07 * GIB
_LEAST_ROOM = 2**25  # a small system's selected CI guards its state, and is worth so much beyond any budget
_SMALLEST_WORKSPACE = 2**22
_USUAL_WORKSPACE = 2**26


def has_warp() -> bool:
    return importlib.util.find_spec("warp") is not None


class Hardware(NamedTuple):
    """What the user asks of the machine, in the words of the campaign keys. Each job settles it anew."""

    device: str = "auto"
    backend: str | None = None
    memory: float | None = None

    @property
    def cpu_backend(self) -> str:
        """For the work that rank 0 does on its host."""
        return "torch" if self.backend == "torch" else "numba"

    @staticmethod
    def of(settings: Settings) -> "Hardware":
        if settings.ansatz.backend == "warp" and not has_warp():
            raise InputError('ansatz.backend = "warp" needs NVIDIA Warp: install this package with its extra `gpu`.')
        device = "cpu" if settings.ansatz.backend == "numba" else settings.device
        return Hardware(device, settings.ansatz.backend, settings.memory)


@dataclass(frozen=True)
class MemoryPlan:
    """Bytes on one rank. `parts` are named by the setting that lowers each.

    `only_on_host` of them stay there when the rest are on a GPU. A module's Jacobian comes in parts that each fill the
    workspace, of which `workspaces` are alive at a time.
    """

    libraries: float
    parts: dict[str, float]
    budget: float
    workspaces: int
    only_on_host: float

    @property
    def arrays(self) -> float:
        return sum(self.parts.values())

    @property
    def on_card(self) -> float:
        return self.arrays - self.only_on_host

    @property
    def workspace(self) -> int:
        """A power of two, so that a slightly different host makes the same chunks."""
        spare = max((self.budget - self.libraries - self.arrays) / self.workspaces, _SMALLEST_WORKSPACE)
        return min(_USUAL_WORKSPACE, 2 ** int(math.log2(spare)))

    @property
    def peak(self) -> float:
        return self.libraries + self.arrays + self.workspaces * self.workspace

    @property
    def _remedy(self) -> str:
        largest = max(self.parts, key=lambda name: self.parts[name])
        return f"Lower {largest}, which takes {self.parts[largest] / GIB:,.2f} GiB"

    def require_card(self, budget: float) -> None:
        if self.on_card > budget:
            raise InputError(
                f"This run needs about {self.on_card / GIB:,.2f} GiB on each rank's GPU, which has room for "
                f"{budget / GIB:,.2f} GiB. {self._remedy}, or give each rank a card of its own."
            )

    def require_fit(self) -> None:
        if self.peak > self.budget:
            remedy = f"{self._remedy}, or raise" if self.budget > self.libraries else "Raise"
            raise InputError(
                f"This run needs about {self.peak / GIB:,.2f} GiB on each rank, and the budget is "
                f"{self.budget / GIB:,.2f} GiB. {remedy} `memory` if the machine has more."
            )


def shape_of(choices: AnsatzChoices, electrons: Sector) -> Shape:
    return Shape(
        sector=particle_sector(choices.representation, electrons),
        spin_adapted=choices.spin_adapted,
        hidden=choices.hidden,
        layers=choices.layers,
        sets=choices.sets,
        network=choices.network,
        activation=choices.activation,
        jastrow=choices.jastrow,
        pair_rows=choices.pair_rows,
    )


def at_size(choices: Choices, size: Size) -> Choices:
    ansatz = replace(choices.ansatz, hidden=size.hidden, sets=size.sets)
    return replace(choices, ansatz=ansatz, sampler=replace(choices.sampler, walkers=size.walkers))


def plan_memory(
    choices: Choices, electrons: Sector, hardware: Hardware, ranks: int = 1, ranks_on_host: int = 1, images: int = 1
) -> MemoryPlan:
    """At the sizes that a stage starts with, and for a projected state with so many `images`.

    The factors count the copies that the code holds at its peak.
    """
    shape = shape_of(choices.ansatz, electrons)
    size = electrons.orbitals
    pairs = size * (size + 1) // 2
    item = 4 if choices.ansatz.precision == "float32" else 8
    samples = min(choices.sampler.walkers, electrons.dimension)
    # Rows of Jacobian factors: everyone's, and the work on this rank's own.
    factors = images * samples * (3.5 if ranks == 1 else 1 + 3 / ranks)
    gram = samples * (samples + 3 * 512) / 2 / ranks
    tables = 3 + (choices.local_energy.control_variate != "off")
    two_body = 8 * size**4 * choices.estimate.needs_two_body(choices.orbitals.is_rotated)
    parts = {
        "`system.active`": 2 * 8 * pairs**2 + 4 * tables * pairs * size**2,
        "`ansatz.hidden`": 8 * 14 * shape.parameters + item * factors * 2 * shape.hidden * shape.layers,
        "`sampler.walkers`": item * (gram + factors * (shape.output_width + 3 * size)) + 4000 * samples,
        "`estimate.observables` (rdm2)": 3 * 32 * two_body,
        '`sampler.method` (from "exact")': 300 * electrons.dimension * choices.sampler.is_exact,
    }
    budget, libraries = _budget_and_libraries(hardware, ranks_on_host)
    libraries += _PYSCF * choices.ansatz.is_start_correlated
    return MemoryPlan(libraries, parts, budget, 1 if shape.network == "perceptron" else 5, 3 * 31 * two_body)


def _budget_and_libraries(hardware: Hardware, ranks_on_host: int) -> tuple[float, float]:
    budget = hardware.memory * GIB if hardware.memory else 0.9 * host_memory() / ranks_on_host
    return budget, _LIBRARIES + _NUMBA * (hardware.backend != "torch")


def room_for_pieces(hardware: Hardware, ranks_on_host: int) -> float:
    """Return the bytes that the work before the first step may take on a rank."""
    budget, libraries = _budget_and_libraries(hardware, ranks_on_host)
    return max(budget - libraries - _PYSCF, _LEAST_ROOM)


def other_peaks(choices: Choices, electrons: Sector, hardware: Hardware) -> dict[str, float]:
    """Return the bytes of a rank in the work that does not sample. What would not fit is made smaller, or left out."""
    budget, libraries = _budget_and_libraries(hardware, 1)
    held = 4 * electrons.orbitals**4  # two copies of the integrals
    room = room_for_pieces(hardware, 1) - held

    def if_fitting(size: float) -> float:
        return size * (size <= room)

    peaks = {
        "selected CI": min(selected_ci_bytes(electrons), room),
        "tuning": if_fitting(tuning_bytes(electrons.orbitals)) * choices.orbitals.may_localize,
        "coupled cluster": if_fitting(cluster_bytes(electrons.orbitals)) * choices.ansatz.is_start_correlated,
        "exact": exact_bytes(electrons, choices.states) if choices.lanczos == "exact" else 0,
    }
    return {name: min(libraries + _PYSCF + held + size, budget) for name, size in peaks.items() if size > 0}


def require_memory(stages: Iterable[Choices], electrons: Sector, hardware: Hardware, *ranks: int) -> None:
    """Raise InputError unless every stage fits. `ranks` are those in all and those on this host."""
    for choices in stages:
        plan_memory(choices, electrons, hardware, *ranks).require_fit()
