"""A second round of draws, among those of the first, by what the frozen state says of each.

The guide knows only spatial occupations, and misses a determinant's ratios by orders of magnitude. The frozen state
comes far closer, for a small part of an amplitude's cost. So its terms are summed over many candidates, and
the network is asked only for the difference, at the few candidates where that is likely to be large.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from sannbf_hpc.kernels.interface import GUIDE_RANGE, Amplitudes, Wavefunction

_BY_THE_GUIDE = 0.25  # of the draws, for where the frozen state is wrong: the noise is never far above the guide's
_UNUSED_BITS = 2.0**26  # the first round's draws depend on only the leading bits of their uniform number


class Candidates(NamedTuple):
    """Rows [B, width] of the first round, padded with zeros. Sample b's lead to `targets` from `first[b]` on.

    Attributes:
        elements, sizes: As in `Connections`.
        frozen: The elements times the frozen state's ratios.
        exponents: As in `FrozenRows`.
    """

    targets: Tensor
    first: Tensor
    elements: Tensor
    sizes: Tensor
    frozen: Tensor
    exponents: Tensor


def chances_of(sizes: Tensor, draws: float) -> Tensor:
    """Return min(1, scale · size), with each row's scale raised until its chances add up to about `draws`."""
    chances = torch.zeros_like(sizes)
    scale = sizes.new_zeros(len(sizes))
    for _ in range(3):
        certain = chances == 1
        rest = sizes.masked_fill(certain, 0.0).sum(dim=1).clamp_min(1e-100)
        scale = torch.maximum(scale, (draws - certain.sum(dim=1)) / rest)
        chances = (sizes * scale[:, None]).clamp_max_(1.0)
    return chances


def screened_sums(
    state: Wavefunction, own: Amplitudes, candidates: Candidates, count: float, uniform: Tensor
) -> Tensor:
    """Return unbiased estimates [B] of Σ element · Ψ(target) / Ψ(sample), from `count` amplitudes for each sample."""
    width = candidates.elements.shape[1]
    if width == 0:
        return torch.zeros_like(uniform)
    guesses = candidates.exponents.clamp(-GUIDE_RANGE, GUIDE_RANGE).exp_().mul_(candidates.frozen)
    guesses.nan_to_num_(0.0, 0.0, 0.0)
    worths = _shares(guesses.abs()).lerp_(_shares(candidates.sizes), _BY_THE_GUIDE)
    chances = chances_of(worths, count)

    running = chances.cumsum(dim=1).add_((uniform * _UNUSED_BITS % 1)[:, None])
    marks = torch.arange(1, min(int(count) + 1, width) + 1, dtype=running.dtype, device=running.device)
    slots = torch.searchsorted(running, marks.repeat(len(running), 1))
    is_drawn = slots < width
    slots *= is_drawn
    places = (candidates.first[:, None] + slots).flatten().clamp_max_(len(candidates.targets) - 1)
    sign, log = (values.view(slots.shape) for values in state.amplitudes(candidates.targets[places]))
    terms = (log - own.log[:, None]).exp_().mul_(sign * own.sign[:, None]).mul_(candidates.elements.gather(1, slots))
    misses = (terms - guesses.gather(1, slots)) / chances.gather(1, slots)
    return guesses.sum(dim=1) + misses.where(is_drawn, 0.0).sum(dim=1)


def _shares(sizes: Tensor) -> Tensor:
    return sizes / sizes.sum(dim=1, keepdim=True).clamp_min(1e-300)
