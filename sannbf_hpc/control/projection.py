"""A run that has stalled looks for a symmetry to project its state on, again each time that its steps have doubled."""

from collections.abc import Callable
from dataclasses import replace

import torch

from sannbf_hpc.control.stall import has_stalled
from sannbf_hpc.estimators.history import History
from sannbf_hpc.optimize.progress import Progress
from sannbf_hpc.optimize.step import Optimization
from sannbf_hpc.sampling.sampler import ChainSampler
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.settings.choices import Choices
from sannbf_hpc.streams import Stream
from sannbf_hpc.symmetry.projection import Projector
from sannbf_hpc.symmetry.search import SymmetrySearch
from sannbf_hpc.symmetry.subgroups import Operators

_FIRST_SEARCH = 100  # earlier, the state cannot tell the characters apart


def wants_search(choices: Choices, progress: Progress, history: History) -> bool:
    if "projection" not in choices.rules or not choices.ansatz.may_project or progress.projector is not None:
        return False
    earliest = max(_FIRST_SEARCH, 2 * progress.kept.get("searched_at", 0))
    return has_stalled(choices.optimizer.tolerance, progress.step, earliest, history)


def symmetry_search(
    optimization: Optimization, operators: Operators, progress: Progress, excess: float, poll: Callable[[], None]
) -> SymmetrySearch:
    """Return the search for the averaged state, which is thought to lie `excess` too high."""
    state = progress.averaged_state(optimization.ansatz)

    def local_energies(shard: Shard, stream: Stream) -> torch.Tensor:
        return optimization.objective(state, shard, progress.draws, stream).local

    return SymmetrySearch(operators, state, optimization.sampler, progress.walkers, local_energies, excess, poll)


def with_projector(optimization: Optimization, progress: Progress, projector: Projector, stream: Stream) -> Progress:
    """Go on from the projection of the averaged state. Its walkers find the images first, and the rules start anew."""
    sampler = optimization.sampler
    assert isinstance(sampler, ChainSampler)
    progress = replace(progress, parameters=progress.average, projector=projector)
    moved = sampler.advance(progress.state(optimization.ansatz), progress.walkers, sampler.choices.burn_in // 3, stream)
    kept = {"grown_at": progress.step, "restarted_at": progress.step}
    return replace(progress, memory=torch.zeros_like(progress.memory), walkers=moved.walkers, kept=kept)
