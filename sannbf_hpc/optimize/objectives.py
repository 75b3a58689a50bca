"""What a step lowers: the energy, or the infidelity with an MPS."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from sannbf_hpc.ansatz.backflow import Backflow, Wavefunction
from sannbf_hpc.estimators.guide import fit_guide
from sannbf_hpc.estimators.local_energy import Energies, LocalEnergy
from sannbf_hpc.kernels.interface import Guide, Selection
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.streams import Stream


class Objective(Protocol):
    def guide(self, state: Backflow, walkers: Tensor, stream: Stream) -> Guide | None:
        """A fresh guide for the draws, if it makes any."""

    def __call__(
        self, state: Backflow, shard: Shard, guide: Guide | None, stream: Stream, effort: float = 1
    ) -> Energies:
        """`effort` is the share of its draws to make."""


@dataclass(frozen=True)
class Energy:
    local_energy: LocalEnergy
    guided: bool

    def guide(self, state: Backflow, walkers: Tensor, stream: Stream) -> Guide | None:
        if not self.guided or self.local_energy.selection.threshold == 0:
            return None
        return fit_guide(self.local_energy.excitations, state, state.shape.sector, walkers, stream)

    def steered(self, guide: Guide | None, effort: float) -> LocalEnergy:
        selection = Selection(self.local_energy.selection.threshold, guide)
        return replace(self.local_energy, selection=selection, draws=round(effort * self.local_energy.draws))

    def __call__(
        self, state: Backflow, shard: Shard, guide: Guide | None, stream: Stream, effort: float = 1
    ) -> Energies:
        uniform = stream.uniform(shard.numbers, 1)[0]
        return self.steered(guide, effort)(state, shard.configurations, shard.amplitudes, uniform)


@dataclass(frozen=True)
class Infidelity:
    """The energy of −|Φ⟩⟨Φ| / F. Its gradient is that of −log F, and its variance is 1 / F − 1."""

    world: World
    target: Wavefunction

    def guide(self, state: Backflow, walkers: Tensor, stream: Stream) -> None:
        return None

    def __call__(
        self, state: Backflow, shard: Shard, guide: Guide | None, stream: Stream, effort: float = 1
    ) -> Energies:
        top = self.world.concatenate(shard.amplitudes.log).max()
        own = shard.amplitudes._replace(log=shard.amplitudes.log - top)
        ratios = self.target.amplitudes(shard.configurations).over(own)
        return Energies(-ratios / self.world.sum((shard.weights @ ratios)[None]), torch.zeros_like(ratios))
