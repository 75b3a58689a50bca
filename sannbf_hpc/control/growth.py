"""A symmetry, more width or more walkers, for a run that has all but stopped gaining while much is left."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.estimators.error_bars import energy_fall
from sannbf_hpc.estimators.extrapolation import recent_excess
from sannbf_hpc.estimators.history import History, trace
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.sampling.sampler import ChainSampler
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.projection import Projector

_CHECK_EVERY = 50
_FIRST_SEARCH = 100
_FIRST_CHECK = 300
_PATIENCE = 1000  # steps for a run that is nearly there to get there as it is
_SLOW = 0.25  # of what is left, gained by doubling the steps: below this a step of twice the work is the better buy


class Size(NamedTuple):
    hidden: int
    walkers: int


def wants_search(tolerance: float, progress: Progress, history: History) -> bool:
    """For a symmetry. Like growth, it is due again only once the steps have doubled."""
    earliest = max(_FIRST_SEARCH, 2 * progress.kept.get("searched_at", 0))
    return progress.projector is None and _has_stalled(tolerance, progress.step, earliest, history)


def wants_growth(tolerance: float, progress: Progress, history: History) -> bool:
    return _has_stalled(tolerance, progress.step, max(_FIRST_CHECK, 2 * progress.kept.get("grown_at", 0)), history)


def _has_stalled(tolerance: float, step: int, earliest: float, history: History) -> bool:
    if step % _CHECK_EVERY or step < earliest:
        return False
    excess = recent_excess(history)
    is_near = excess < (3 if step < _PATIENCE else 2) * tolerance
    return not is_near and energy_fall(trace(history, "energy"))[0] <= _SLOW * excess


def wanted_size(choices: Choices, progress: Progress) -> Size | None:
    """The width and the walkers double in turn. None once neither may."""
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
    """The same wavefunction, average and momentum."""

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


def projected(optimization: Optimization, progress: Progress, projector: Projector, stream: Stream) -> Progress:
    """It goes on from the averaged state, whose walkers have to find the images first."""
    state = replace(progress, projector=projector).averaged_state(optimization.ansatz)
    step = progress.step
    sampler = optimization.sampler
    assert isinstance(sampler, ChainSampler)
    return replace(
        progress,
        parameters=progress.average,
        memory=torch.zeros_like(progress.memory),
        walkers=sampler.advance(state, progress.walkers, sampler.choices.burn_in // 3, stream).walkers,
        projector=projector,
    ).keeping(diagonal=math.nan, stride=1.0, grown_at=step, projected_at=step)
