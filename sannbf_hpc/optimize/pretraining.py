"""How well a network has been fitted to an MPS."""

from typing import NamedTuple

import numpy as np
import torch

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.local_energy import DrawPlan
from sannbf_hpc.estimators.overlap import BATCHES, Samples, independent_shards, mean_ratio, product_of_means
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.optimize.objectives import Energy
from sannbf_hpc.sampling.sampler import Sampler
from sannbf_hpc.streams import Stream

_MPS_SAMPLES = 512


class Fit(NamedTuple):
    energy: float
    energy_error: float
    fidelity: float
    fidelity_error: float


def assess_fit(
    sampler: Sampler, energy: Energy, draws: float, mps: MatrixProductState, state: State, stream: Stream
) -> Fit:
    """The errors are from independent batches."""
    walkers = sampler.start(state, stream)
    plan = DrawPlan(draws, energy.guide(state, walkers.configurations, stream))
    energies = []
    forth = []
    back = []
    for batch, shard in enumerate(independent_shards(sampler, state, walkers, stream)):
        world = shard.world
        numbers = torch.arange(_MPS_SAMPLES, device=state.kernels.device)[world.share(_MPS_SAMPLES)]
        weights = torch.full_like(numbers, 1 / _MPS_SAMPLES, dtype=torch.float64)
        drawn = mps.sample(numbers, stream.child(batch, "mps"))
        energies.append(float(shard.mean(energy(state, shard, plan, stream.child(batch, "draws")).local)))
        forth.append(float(mean_ratio(world, shard, mps)))
        back.append(float(mean_ratio(world, Samples(drawn, mps.amplitudes(drawn), weights), state)))
    error = float(np.std(energies, ddof=1) / BATCHES**0.5)
    return Fit(float(np.mean(energies)), error, *product_of_means(forth, back))
