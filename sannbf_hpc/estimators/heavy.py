"""The heaviest configurations of a peaked state, summed exactly while the rest are sampled.

A walker on any of them counts as their exact average. That keeps the estimate unbiased and removes the
noise of which one it was on. It also shows when the chains never reach configurations that matter.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable
from sannbf_hpc.estimators.configurations import positions_in
from sannbf_hpc.estimators.local_energy import Energies, LocalEnergy
from sannbf_hpc.estimators.summary import MOMENTS
from sannbf_hpc.kernels.interface import Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.sampler import Walkers
from sannbf_hpc.sampling.shard import reweighting

_MOST = 256
_MOST_ELEMENTS = 4e6


@dataclass(frozen=True)
class HeavySet:
    """`shares` [D] is |Ψ|^α over the set. `energies` [3, D] are its exact `Energies`, and `moments` their averages."""

    configurations: Tensor
    shares: Tensor
    moments: Tensor
    energies: Tensor

    def positions(self, state: Measurable, configurations: Tensor) -> Tensor:
        """Where each configuration stands in the set, or −1."""
        return positions_in(state.kernels, self.configurations, configurations)


def heavy_set(
    world: World, state: Measurable, local_energy: LocalEnergy, walkers: Walkers, reference: float
) -> HeavySet:
    """Chosen among stored walkers and the neighbours of the heaviest, so apart from any fresh sample."""
    exact = local_energy.exact
    rows, inverse = state.kernels.distinct(walkers.configurations)
    counts, stored = inverse.bincount(), state.amplitudes(rows)
    logs = stored.log
    if counts.max() < max(4, len(inverse) / 200):
        return HeavySet(rows[:0], logs[:0], logs.new_zeros(len(MOMENTS)), logs.new_zeros(3, 0))

    heaviest, one = rows[stored.largest_first()[:1]], logs.new_ones(1)
    neighbours = exact.excitations.connect(heaviest, Selection(0.0), 1, one / 2).target
    rows = state.kernels.distinct(torch.cat([rows, neighbours])).rows
    amplitudes = state.amplitudes(rows)
    most = max(1, min(_MOST, int(_MOST_ELEMENTS / max(state.shape.sector.connections, 1))))
    order = amplitudes.largest_first()
    expected = counts.max() * (walkers.exponent * (amplitudes.log[order] - logs[counts.argmax()])).exp()
    # Beyond the heaviest, only those that hold a walker on average and leave a walker for the rest. A rest that is
    # never visited would be missing from both the energy and its error bar.
    is_heavy = (expected > 0.99) & (expected.sum() - expected.cumsum(0) > 0.99)
    order = order[: min(most, max(1, int(is_heavy.sum())))]
    rows, amplitudes = rows[order], amplitudes.take(order)

    mine = world.share(len(rows))
    offsets = torch.zeros_like(amplitudes.log[mine])
    energies = Energies(*map(world.concatenate, exact(state, rows[mine], amplitudes.take(mine), offsets)))
    shares = (walkers.exponent * amplitudes.log).softmax(dim=0)
    weights = shares * reweighting(amplitudes, walkers.exponent, reference)
    return HeavySet(rows, shares, energies.moments(weights).sum(dim=1), torch.stack(energies))
