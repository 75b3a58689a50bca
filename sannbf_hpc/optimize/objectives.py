"""What a step lowers: the energy, or the infidelity with an MPS."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from sannbf_hpc.ansatz.state import Measurable, State
from sannbf_hpc.estimators.guide import fit_guide
from sannbf_hpc.estimators.local_energy import DrawPlan, Energies, LocalEnergy
from sannbf_hpc.kernels.interface import Guide, Wavefunction
from sannbf_hpc.parallel import World
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.streams import Stream


class Objective(Protocol):
    @property
    def makes_draws(self) -> bool: ...

    def guide(self, state: Measurable, walkers: Tensor, stream: Stream) -> Guide | None:
        """A fresh guide for the draws, if it makes any."""

    def __call__(self, state: State, shard: Shard, plan: DrawPlan, stream: Stream) -> Energies: ...


@dataclass(frozen=True)
class Energy:
    local_energy: LocalEnergy
    guided: bool

    @property
    def makes_draws(self) -> bool:
        return self.local_energy.threshold > 0

    def guide(self, state: Measurable, walkers: Tensor, stream: Stream) -> Guide | None:
        if not (self.guided and self.makes_draws):
            return None
        return fit_guide(self.local_energy.excitations, state, walkers, stream)

    def __call__(self, state: State, shard: Shard, plan: DrawPlan, stream: Stream) -> Energies:
        uniform = stream.uniform(shard.numbers, 1)[0]
        drawn = replace(self.local_energy, plan=plan)
        # A configuration that stands for many walkers is summed exactly, at up to twice the cost of their draws.
        stands_for = torch.maximum(shard.counts, shard.weights * shard.walkers)
        heavy = (2 * plan.count * stands_for >= state.shape.sector.connections) & (stands_for >= 4)
        if plan.guide is None or not heavy.any():
            return drawn(state, shard.configurations, shard.amplitudes, uniform)
        energies = uniform.new_empty(3, len(uniform))
        for chosen, local_energy in ((~heavy, drawn), (heavy, drawn.exact)):
            part = local_energy(state, shard.configurations[chosen], shard.amplitudes.take(chosen), uniform[chosen])
            energies[:, chosen] = torch.stack(part)
        return Energies(*energies)


@dataclass(frozen=True)
class Infidelity:
    """The energy of −|Φ⟩⟨Φ| / F. Its gradient is that of −log F, and its variance is 1 / F − 1."""

    world: World
    target: Wavefunction
    makes_draws = False

    def guide(self, state: Measurable, walkers: Tensor, stream: Stream) -> None:
        return None

    def __call__(self, state: State, shard: Shard, plan: DrawPlan, stream: Stream) -> Energies:
        top = self.world.concatenate(shard.amplitudes.log).max()
        own = shard.amplitudes._replace(log=shard.amplitudes.log - top)
        ratios = self.target.amplitudes(shard.configurations).over(own)
        nothing = torch.zeros_like(ratios)
        return Energies(-ratios / shard.mean(ratios), nothing, nothing)
