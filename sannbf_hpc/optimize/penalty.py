"""Excited states: H + Σ w |Φ⟩⟨Φ| over the states below has the next one as its ground state."""

from dataclasses import dataclass

import torch

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import Energies
from sannbf_hpc.estimators.overlap import Samples, mean_ratio
from sannbf_hpc.sampling.shard import Shard
from sannbf_hpc.settings.choices import Bounds

_LARGEST_OVERLAP = 0.95


@dataclass(frozen=True)
class SampledState:
    """It does not change, so one pool of its `samples` serves every step."""

    state: State
    energy: float
    samples: Samples


@dataclass(frozen=True)
class OverlapPenalty:
    """`weight` bounds w, in hartree."""

    below: tuple[SampledState, ...]
    weight: Bounds

    def added_to(self, energies: Energies, state: State, shard: Shard) -> Energies:
        if not self.below:
            return energies
        ratios = torch.stack(
            [
                lower.state.amplitudes(shard.configurations).over(shard.amplitudes)
                * mean_ratio(shard.world, lower.samples, state)
                for lower in self.below
            ]
        )
        weight = self.weight.held(self._adapted(energies, ratios, shard))
        # The preconditioner must know the stiffest direction, which the penalty raises by w.
        return Energies(energies.local + weight * ratios.sum(dim=0), energies.diagonal + weight, energies.control)

    def _adapted(self, energies: Energies, ratios: torch.Tensor, shard: Shard) -> float:
        """Twice the height, above the lowest state, of Ψ with the states below projected out.

        By the variational principle that height is at least the gap, which is what w must exceed.
        """
        lowest = min(lower.energy for lower in self.below)
        heights = energies.local - lowest
        height, square, *overlaps = shard.mean(torch.vstack([heights, heights**2, ratios])).tolist()
        noise = 2 * (max(square - height**2, 0.0) / shard.walkers) ** 0.5
        return 2 * (abs(height) + noise) / (1 - min(max(sum(overlaps), 0.0), _LARGEST_OVERLAP))
