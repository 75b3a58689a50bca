"""When a run grows, and to what size.

With a time budget it doubles towards the size that was planned, once its samples so far are a fifth of what the next
size needs. The network also waits for a stall, since one that still gains needs its steps more than new parameters.

Without a plan, a run that has stalled doubles its width and its walkers in turn, each time that its steps have doubled.
Where the walkers already span all that the network can do, it doubles its sets instead of them.
"""

from dataclasses import replace

import numpy as np
import torch

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.start import with_sets_split, with_twice_the_sets
from sannbf_hpc.control.sizes import SAMPLES_PER_PARAMETER, WANTED_STEPS, Size, Sizing
from sannbf_hpc.control.stall import has_stalled
from sannbf_hpc.estimators.history import History, trace
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream

_FIRST_CHECK = 300  # earlier, dearer steps would cost more than they gain
_SPANNED = 0.05  # the novelty
_AHEAD = 5  # higher gives the last size more of the time, and lower makes the first steps cheaper
_FIRST_PLANNED_CHECK = 100
_CHECK_EVERY = 10


def size_of(choices: Choices, progress: Progress) -> Size:
    return Size(progress.hidden, len(progress.walkers.configurations), progress.sets or choices.ansatz.sets)


def with_plan(progress: Progress, size: Size, seconds: float) -> Progress:
    """Return it with the size that was planned for a budget of so many seconds."""
    return progress.keeping(planned_for=seconds, **{f"planned_{name}": own for name, own in size._asdict().items()})


def plan_of(progress: Progress, seconds: float) -> Size | None:
    """Return the size that was planned for this budget, if any."""
    if progress.kept.get("planned_for") != seconds:
        return None
    return Size(*(int(progress.kept[f"planned_{name}"]) for name in Size._fields))


def next_of_plan(sizing: Sizing, planned: Size, progress: Progress, history: History) -> Size | None:
    """Return the next size on the way to the `planned` one, if it is due."""
    if progress.step % _CHECK_EVERY:
        return None
    present = size_of(sizing.choices, progress)
    samples = _AHEAD * np.nansum(trace(history, "walkers"))
    larger = next(sizing.networks_after(present), None)
    if larger is not None and larger.sets <= planned.sets and larger.hidden <= planned.hidden:
        has_samples = samples >= SAMPLES_PER_PARAMETER * sizing.parameters(larger)
        if has_samples and has_stalled(
            sizing.choices.optimizer.tolerance, progress.step, _FIRST_PLANNED_CHECK, history
        ):
            return larger
    larger = present._replace(walkers=2 * present.walkers)
    return larger if larger.walkers <= planned.walkers and samples >= WANTED_STEPS * larger.walkers else None


def wants_growth(choices: Choices, progress: Progress, history: History) -> bool:
    earliest = max(_FIRST_CHECK, 2 * progress.kept.get("grown_at", 0))
    return "growth" in choices.rules and has_stalled(choices.optimizer.tolerance, progress.step, earliest, history)


def wanted_size(choices: Choices, progress: Progress) -> Size | None:
    """Return the next size, or None once nothing may double."""
    present = size_of(choices, progress)
    wider = present._replace(hidden=2 * present.hidden) if 2 * present.hidden <= choices.ansatz.widest else None
    other = None
    if progress.kept.get("novelty", 1.0) < _SPANNED and 2 * present.sets <= choices.ansatz.most_sets:
        other = present._replace(sets=2 * present.sets)
    elif not choices.sampler.is_exact and 2 * present.walkers <= choices.sampler.most_walkers:
        other = present._replace(walkers=2 * present.walkers)
    others_grown = present.walkers / choices.sampler.walkers * 2 ** progress.kept.get("sets_doubled", 0)
    return (other or wider) if present.hidden / choices.ansatz.hidden > others_grown else (wider or other)


def grown(ansatz: Ansatz, progress: Progress, size: Size, stream: Stream, is_planned: bool = False) -> Progress:
    """Return the same wavefunction, average and momentum at a larger size. With more sets it begins at the average.

    A state that has stalled gets sets that are far from its own, and one that grows as planned splits those it has.
    """
    shape = ansatz.shape_with(progress.hidden, progress.sets)
    if size.sets > shape.sets:
        doubled_sets = with_sets_split if is_planned else with_twice_the_sets
        average = progress.average.new_tensor(doubled_sets(shape, progress.average.cpu().numpy(), stream.generator()))
        memory = average.new_zeros(len(progress.memory), len(average))
        larger = replace(progress, parameters=average, average=average, memory=memory, sets=size.sets)
        doubled = progress.kept.get("sets_doubled", 0) + 1
        return larger.keeping(grown_at=progress.step, restarted_at=progress.step, sets_doubled=doubled)

    def widened(vector: torch.Tensor) -> torch.Tensor:
        return ansatz.widened(vector, shape, size.hidden, stream)

    new_units = widened(torch.zeros_like(progress.parameters))
    walkers = progress.walkers if size.hidden > progress.hidden else progress.walkers.resized(size.walkers)
    return replace(
        progress,
        hidden=size.hidden,
        parameters=widened(progress.parameters),
        average=widened(progress.average),
        memory=torch.stack([widened(row) - new_units for row in progress.memory]),
        walkers=walkers,
    ).keeping(grown_at=progress.step)
