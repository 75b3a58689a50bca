"""The distinct samples of one step, dealt out over the ranks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sannbf_hpc.kernels.interface import Amplitudes, Kernels
from sannbf_hpc.parallel import World

_SURE_VISITS = 6


@dataclass(frozen=True)
class Shard:
    """This rank's samples. `weights` add up to one over all ranks; `numbers` count samples over all ranks.

    Over all ranks there are `total` distinct samples, whose `counts` add up to `walkers`.
    """

    world: World
    configurations: Tensor
    amplitudes: Amplitudes
    counts: Tensor
    weights: Tensor
    numbers: Tensor
    total: int
    walkers: int

    def mean(self, values: Tensor) -> Tensor:
        """Over all ranks, of `values` [..., B]."""
        sums = values @ self.weights
        return self.world.sum(sums.reshape(-1)).view(sums.shape)

    def variance(self, values: Tensor) -> float:
        return float(self.mean((values - self.mean(values)) ** 2))

    def mean_and_error(self, values: Tensor) -> tuple[float, float]:
        """The error takes the walkers to be independent."""
        mean = self.mean(values)
        return float(mean), float(self.mean(self.weights / self.counts * (values - mean) ** 2).sqrt())


def reweighting(amplitudes: Amplitudes, exponent: float, reference: float | Tensor) -> Tensor:
    """|Ψ|^(2 − α) relative to a reference log amplitude; zero where Ψ is."""
    return ((2 - exponent) * (amplitudes.log - reference)).exp().masked_fill_(amplitudes.sign == 0, 0.0)


def deal(world: World, configurations: Tensor, amplitudes: Amplitudes, counts: Tensor, weights: Tensor) -> Shard:
    """Every rank gives all the distinct samples. They are dealt like cards, since the first weigh most."""
    numbers = torch.arange(len(weights), device=weights.device)[world.rank :: world.size]
    weights = weights / weights.sum()
    return Shard(
        world,
        configurations[numbers],
        amplitudes.take(numbers),
        counts[numbers],
        weights[numbers],
        numbers,
        len(weights),
        int(counts.sum()),
    )


def merge_walkers(world: World, kernels: Kernels, walkers: Tensor, amplitudes: Amplitudes, exponent: float) -> Shard:
    """From the walkers of all ranks, which sample |Ψ|^exponent."""
    distinct, inverse = kernels.distinct(walkers)
    order = torch.arange(len(inverse), device=inverse.device)
    first = inverse.new_zeros(len(distinct)).scatter_reduce_(0, inverse, order, "amin", include_self=False)
    amplitudes, counts = amplitudes.take(first), inverse.bincount()
    weights = _with_heavy_shared(counts, amplitudes, exponent) * reweighting(amplitudes, exponent, amplitudes.log.max())
    return deal(world, distinct, amplitudes, counts, weights)


def _with_heavy_shared(counts: Tensor, amplitudes: Amplitudes, exponent: float) -> Tensor:
    """The walkers on configurations that are sure to be visited, shared among those in their exact proportions."""
    most, fullest = counts.max(dim=0)
    if most < _SURE_VISITS or amplitudes.sign[fullest] == 0:
        return counts
    expected = most * (exponent * (amplitudes.log - amplitudes.log[fullest])).clamp_max(300).exp()
    heavy = expected > _SURE_VISITS - 0.01
    return torch.where(heavy, expected * (counts[heavy].sum() / expected[heavy].sum()), counts)
