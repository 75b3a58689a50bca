"""A run that has stalled doubles its width and its walkers in turn, each time that its steps have doubled.

Where the walkers already span all that the network can do, more of them are of no use, and it doubles its sets instead.
"""

from dataclasses import replace
from typing import NamedTuple

import torch

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.start import with_twice_the_sets
from sannbf_hpc.control.stall import has_stalled
from sannbf_hpc.estimators.history import History
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream

_FIRST_CHECK = 300  # earlier, dearer steps would cost more than they gain
_SPANNED = 0.05  # the novelty


class Size(NamedTuple):
    hidden: int
    walkers: int
    sets: int

    @staticmethod
    def of(choices: Choices, progress: Progress) -> "Size":
        return Size(progress.hidden, len(progress.walkers.configurations), progress.sets or choices.ansatz.sets)


def wants_growth(choices: Choices, progress: Progress, history: History) -> bool:
    earliest = max(_FIRST_CHECK, 2 * progress.kept.get("grown_at", 0))
    return "growth" in choices.rules and has_stalled(choices.optimizer.tolerance, progress.step, earliest, history)


def wanted_size(choices: Choices, progress: Progress) -> Size | None:
    """Return the next size, or None once nothing may double."""
    present = Size.of(choices, progress)
    wider = present._replace(hidden=2 * present.hidden) if 2 * present.hidden <= choices.ansatz.widest else None
    other = None
    if progress.kept.get("novelty", 1.0) < _SPANNED and 2 * present.sets <= choices.ansatz.most_sets:
        other = present._replace(sets=2 * present.sets)
    elif not choices.sampler.is_exact and 2 * present.walkers <= choices.sampler.most_walkers:
        other = present._replace(walkers=2 * present.walkers)
    others_grown = present.walkers / choices.sampler.walkers * 2 ** progress.kept.get("sets_doubled", 0)
    return (other or wider) if present.hidden / choices.ansatz.hidden > others_grown else (wider or other)


def grown(ansatz: Ansatz, progress: Progress, size: Size, stream: Stream) -> Progress:
    """Return the same wavefunction, average and momentum at a larger size. With more sets it begins at the average."""
    shape = ansatz.shape_with(progress.hidden, progress.sets)
    if size.sets > shape.sets:
        average = progress.average.new_tensor(
            with_twice_the_sets(shape, progress.average.cpu().numpy(), stream.generator())
        )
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
