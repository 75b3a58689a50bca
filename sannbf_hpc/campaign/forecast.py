"""The sizes, the memory and the speed that a run can be expected to have on a stated machine."""

import math
import time
from typing import NamedTuple

from sannbf_hpc.ci.energies import FEW_OPEN_SHELLS
from sannbf_hpc.control.sizes import Means, Size, Sizing
from sannbf_hpc.hamiltonian.integrals import Hamiltonian
from sannbf_hpc.hamiltonian.mean_field_search import MeanFieldSearch
from sannbf_hpc.launcher import available_cores
from sannbf_hpc.pieces import Allowance
from sannbf_hpc.settings.choices import NO_STEP_LIMIT, Choices
from sannbf_hpc.solver.memory import GIB, Hardware, MemoryPlan, at_size, other_peaks, plan_memory, shape_of

_CORE_SPEED = 3.5e10  # counted work in a second, on a core with AVX2
_GPU_SPEED = 1.1e13  # on an H100
_CARD = 0.7 * 80 * GIB
_TRAINING_SHARE = 0.65  # of a time budget
_SEARCH_SECONDS = 5.0


class Forecast(NamedTuple):
    """Of the `size` that a run ends with. `steps` is None without a time budget, and `peak` is a rank's bytes."""

    size: Size
    parameters: int
    step_seconds: float
    steps: int | None
    peak: float


def forecast(choices: Choices, hamiltonian: Hamiltonian, hardware: Hardware, gpus: int) -> Forecast:
    """For so many GPUs with a rank each, or with none for one rank on this machine's cores."""
    electrons = hamiltonian.sector
    shape = shape_of(choices.ansatz, electrons)
    cores = len(available_cores())

    def memory_at(size: Size) -> MemoryPlan:
        return plan_memory(at_size(choices, size), electrons, hardware, max(gpus, 1))

    def fits(size: Size) -> bool:
        memory = memory_at(size)
        is_host_known = not gpus or hardware.memory is not None
        return (memory.peak <= memory.budget or not is_host_known) and (memory.on_card <= _CARD or not gpus)

    terms = min(shape.sector.n_alpha, shape.sector.n_beta) // 2 + 1 if shape.spin_adapted else 1
    sizing = Sizing(choices, shape, terms, 1, fits)
    has_budget = choices.optimizer.steps == NO_STEP_LIMIT and not choices.sampler.is_exact
    seconds = _TRAINING_SHARE * choices.optimizer.seconds / choices.states if has_budget else math.inf
    means = Means(seconds, gpus * _GPU_SPEED or cores * _CORE_SPEED, cores, gpus)
    size = sizing.planned(means, Size.usual(choices))
    step_seconds = sizing.step_seconds(means, size)

    peaks = other_peaks(choices, electrons, hardware)
    training = memory_at(size).peak
    if peaks.get("selected CI", 0) > 1.1 * training and not _has_selected_ci(hamiltonian):
        del peaks["selected CI"]
    steps = round(seconds / step_seconds) if has_budget else None
    return Forecast(size, sizing.parameters(size), step_seconds, steps, max([training, *peaks.values()]))


def _has_selected_ci(hamiltonian: Hamiltonian) -> bool:
    """A cluster has too many open shells for it."""
    search = MeanFieldSearch(hamiltonian, Allowance(time.monotonic() + _SEARCH_SECONDS))
    field = search.lowest()
    return (field.broken_symmetry or field).open_shells <= max(FEW_OPEN_SHELLS, hamiltonian.sector.spin + 2)
