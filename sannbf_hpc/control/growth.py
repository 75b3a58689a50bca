"""A run that has stalled doubles its width and its walkers in turn, each time that its steps have doubled."""

from dataclasses import replace
from typing import NamedTuple

import torch

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.control.stall import has_stalled
from sannbf_hpc.estimators.history import History
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream

_FIRST_CHECK = 300  # earlier, dearer steps would cost more than they gain


class Size(NamedTuple):
    hidden: int
    walkers: int


def wants_growth(choices: Choices, progress: Progress, history: History) -> bool:
    earliest = max(_FIRST_CHECK, 2 * progress.kept.get("grown_at", 0))
    return "growth" in choices.rules and has_stalled(choices.optimizer.tolerance, progress.step, earliest, history)


def wanted_size(choices: Choices, progress: Progress) -> Size | None:
    """Return the next size, or None once neither the width nor the walkers may double."""
    present = Size(progress.hidden, len(progress.walkers.configurations))
    may_widen = 2 * present.hidden <= choices.ansatz.widest
    may_add_walkers = not choices.sampler.is_exact and 2 * present.walkers <= choices.sampler.most_walkers
    if not (may_widen or may_add_walkers):
        return None
    is_wider_already = present.hidden / choices.ansatz.hidden > present.walkers / choices.sampler.walkers
    if may_add_walkers and (is_wider_already or not may_widen):
        return present._replace(walkers=2 * present.walkers)
    return present._replace(hidden=2 * present.hidden)


def grown(ansatz: Ansatz, progress: Progress, size: Size, stream: Stream) -> Progress:
    """Return the same wavefunction, average and momentum at a larger size."""

    def widened(vector: torch.Tensor) -> torch.Tensor:
        return ansatz.widened(vector, progress.hidden, size.hidden, stream)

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
