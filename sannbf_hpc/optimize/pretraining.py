"""How well a network has been fitted to an MPS."""

import numpy as np
import torch

from sannbf_hpc.ansatz.state import State
from sannbf_hpc.estimators.overlap import BATCHES, Samples, independent_shards, mean_ratio, product_of_means
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.optimize.step import Optimization

_MPS_SAMPLES = 512


def assess_fit(optimization: Optimization, mps: MatrixProductState, fitted: State, start: State) -> dict[str, float]:
    """The fidelity and the energy of both states, with errors from batches. The objective must be the energy."""
    world, sampler, objective, figures = optimization.world, optimization.sampler, optimization.objective, {}
    numbers = torch.arange(_MPS_SAMPLES, device=start.kernels.device)[world.share(_MPS_SAMPLES)]
    weights = torch.full_like(numbers, 1 / _MPS_SAMPLES, dtype=torch.float64)
    for prefix, state in (("", fitted), ("start_", start)):
        stream, energies, forth, back = optimization.stream.child("assess", prefix), [], [], []
        walkers = sampler.start(state, stream)
        guide = objective.guide(state, walkers.configurations, stream)
        for batch, shard in enumerate(independent_shards(sampler, state, walkers, stream)):
            drawn = mps.sample(numbers, stream.child(batch, "mps"))
            local = objective(state, shard, guide, stream.child(batch, "draws")).local
            energies.append(float(world.sum((shard.weights @ local)[None])))
            forth.append(float(mean_ratio(world, shard, mps)))
            back.append(float(mean_ratio(world, Samples(drawn, mps.amplitudes(drawn), weights), state)))
        figures[f"{prefix}energy"] = float(np.mean(energies))
        figures[f"{prefix}energy_error"] = float(np.std(energies, ddof=1) / BATCHES**0.5)
        figures[f"{prefix}fidelity"], figures[f"{prefix}fidelity_error"] = product_of_means(forth, back)
    return figures
