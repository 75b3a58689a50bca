"""What a step lowers: the energy, or the infidelity with an MPS."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import State, Wavefunction
from sannbf_hpc.estimators.guide import fit_guide
from sannbf_hpc.estimators.local_energy import Energies, LocalEnergy
from sannbf_hpc.kernels.interface import Guide, Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.streams import Stream


class Objective(Protocol):
    def guide(self, state: State, walkers: Tensor, stream: Stream) -> Guide | None:
        """A fresh guide for the draws, if it makes any."""

    def __call__(self, state: State, shard: Shard, guide: Guide | None, stream: Stream, effort: float = 1) -> Energies:
        """`effort` is the share of its draws to make."""


@dataclass(frozen=True)
class Energy:
    local_energy: LocalEnergy
    guided: bool

    def guide(self, state: State, walkers: Tensor, stream: Stream) -> Guide | None:
        if not self.guided or self.local_energy.selection.threshold == 0:
            return None
        return fit_guide(self.local_energy.excitations, state, state.shape.sector, walkers, stream)

    def steered(self, guide: Guide | None, effort: float) -> LocalEnergy:
        selection = Selection(self.local_energy.selection.threshold, guide)
        return replace(self.local_energy, selection=selection, draws=round(effort * self.local_energy.draws))

    def __call__(self, state: State, shard: Shard, guide: Guide | None, stream: Stream, effort: float = 1) -> Energies:
        uniform = stream.uniform(shard.numbers, 1)[0]
        steered = self.steered(guide, effort)
        # A configuration that stands for many walkers is summed exactly, at up to twice the cost of their draws.
        stands_for = torch.maximum(shard.counts, shard.weights * shard.walkers)
        heavy = (2 * steered.draws * stands_for >= state.shape.sector.connections) & (stands_for >= 4)
        if guide is None or not heavy.any():
            return steered(state, shard.configurations, shard.amplitudes, uniform)
        energies = Energies(torch.empty_like(uniform), torch.empty_like(uniform))
        for chosen, local_energy in ((~heavy, steered), (heavy, replace(steered, selection=Selection(0.0)))):
            part = local_energy(state, shard.configurations[chosen], shard.amplitudes.take(chosen), uniform[chosen])
            energies.local[chosen], energies.diagonal[chosen] = part
        return energies


@dataclass(frozen=True)
class Infidelity:
    """The energy of −|Φ⟩⟨Φ| / F. Its gradient is that of −log F, and its variance is 1 / F − 1."""

    world: World
    target: Wavefunction

    def guide(self, state: State, walkers: Tensor, stream: Stream) -> None:
        return None

    def __call__(self, state: State, shard: Shard, guide: Guide | None, stream: Stream, effort: float = 1) -> Energies:
        top = self.world.concatenate(shard.amplitudes.log).max()
        own = shard.amplitudes._replace(log=shard.amplitudes.log - top)
        ratios = self.target.amplitudes(shard.configurations).over(own)
        return Energies(-ratios / self.world.sum((shard.weights @ ratios)[None]), torch.zeros_like(ratios))
