"""What one step hands to the next, and what it leaves in the history."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sannbf_hpc.ansatz.family import Ansatz
from sannbf_hpc.ansatz.projection import Projector
from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.sampling.sampler import Walkers


@dataclass(frozen=True)
class Controls:
    """What the controller has set.

    Attributes:
        novelty: The Gram matrix's, as in `Spectrum`; NaN until it is measured. The next three follow from it.
        damping: MinSR's λ.
        momentum: SPRING's μ, or AdamW's β1.
        whitening: Its strength, from 0 to 1.
        setbacks: How often the run went back to an earlier state. Each makes the steps more cautious.
        grown_at: The step at which the network or the walkers last grew, or the state was projected.
        searched_at: That of the last search for a symmetry.
        projected_at: That of the projection, or 0.
        stride: It rises while the steps go on downhill, and falls while they are noise. Below 1 it multiplies the
            rate, and above 1 it divides the damping.
        pair_freedom: How freely the pair rows move, next to the other outputs.
        boost: It multiplies the rate and the damping, and exceeds 1 in an extended system.
    """

    draws: DrawPlan
    novelty: float = math.nan
    damping: float = math.nan
    momentum: float = 0.0
    whitening: float = 0.0
    setbacks: int = 0
    grown_at: int = 0
    stride: float = 1.0
    pair_freedom: float = 0.5
    searched_at: int = 0
    projected_at: int = 0
    boost: float = 1.0


@dataclass(frozen=True)
class Progress:
    """All that the next step depends on; the same on every rank.

    The vectors are of a network of `hidden` units. The state is that network's, after the `projector` if there is one.
    """

    step: int
    hidden: int
    parameters: Tensor
    average: Tensor
    memory: Tensor
    walkers: Walkers
    controls: Controls
    projector: Projector | None = None

    def state(self, ansatz: Ansatz) -> State:
        return ansatz.state(self.parameters, self.hidden, self.projector)

    def averaged_state(self, ansatz: Ansatz) -> State:
        return ansatz.state(self.average, self.hidden, self.projector)

    def on(self, device: torch.device) -> "Progress":
        vectors = {name: getattr(self, name).to(device) for name in ("parameters", "average", "memory")}
        return replace(self, walkers=self.walkers.on(device), **vectors)
