"""The squared overlap of two states, F = ⟨Φ/Ψ⟩_Ψ ⟨Ψ/Φ⟩_Φ. Samples of both see weight that either has alone."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sannbf_hpc.kernels.interface import Amplitudes, Wavefunction
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.sampler import Sampler, Walkers, WholeSpaceSampler
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.sampling.whole_space import all_amplitudes
from sannbf_hpc.streams import Stream

BATCHES = 16


class Samples(NamedTuple):
    """This rank's samples of a state. The weights add up to one over all ranks."""

    configurations: Tensor
    amplitudes: Amplitudes
    weights: Tensor

    @staticmethod
    def pooled(shards: list[Shard]) -> "Samples":
        configurations, sign, log, weights = (
            torch.cat(parts)
            for parts in zip(*((s.configurations, *s.amplitudes, s.weights) for s in shards), strict=True)
        )
        return Samples(configurations, Amplitudes(sign, log), weights / len(shards))

    @staticmethod
    def everywhere(world: World, state: Wavefunction, space: Tensor) -> "Samples":
        amplitudes = all_amplitudes(world, state, space)
        mine = world.share(len(space))
        return Samples(space[mine], amplitudes.take(mine), (2 * amplitudes.log).softmax(dim=0)[mine])


def independent_shards(sampler: Sampler, state: Wavefunction, walkers: Walkers, stream: Stream) -> Iterator[Shard]:
    for batch in map(stream.child, range(BATCHES)):
        for repeat in range(3):
            shard, walkers, _ = sampler.draw(state, walkers, batch.child(repeat))
        yield shard


def mean_ratio(world: World, samples: Samples | Shard, other: Wavefunction) -> Tensor:
    """⟨other / own⟩ over samples of the own state."""
    return world.sum((samples.weights @ other.amplitudes(samples.configurations).over(samples.amplitudes))[None])[0]


def product_of_means(forth: list[float], back: list[float]) -> tuple[float, float]:
    """With its error, from two independent series of batches."""
    (a, b), (da, db) = np.mean([forth, back], axis=1), np.std([forth, back], axis=1, ddof=1) / len(forth) ** 0.5
    return float(a * b), float(np.linalg.norm([a * db, b * da, da * db]))


def squared_overlap(
    world: World, sampler: Sampler, pair: Sequence[tuple[Wavefunction, Walkers]], stream: Stream
) -> tuple[float, float]:
    """F and its error; exact where the space is listed."""
    if isinstance(sampler, WholeSpaceSampler):
        listed = (all_amplitudes(world, state, sampler.space) for state, _ in pair)
        left, right = (sign * (2 * log).softmax(dim=0).sqrt() for sign, log in listed)
        return float(left @ right) ** 2, 0.0
    series = [
        [float(mean_ratio(world, shard, other)) for shard in independent_shards(sampler, *own, stream.child(side))]
        for side, (own, (other, _)) in enumerate(zip(pair, reversed(pair), strict=True))
    ]
    return product_of_means(*series)
