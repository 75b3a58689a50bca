"""How well a network has been fitted to an MPS."""

import numpy as np
import torch

from sannbf_hpc.ansatz.backflow import Backflow
from sannbf_hpc.mps.state import MatrixProductState
from sannbf_hpc.optimize.step import Optimization

_BATCHES = 16


def assess_fit(
    optimization: Optimization, mps: MatrixProductState, fitted: Backflow, start: Backflow
) -> dict[str, float]:
    """The fidelity and the energy of both states, with errors from batches. The objective must be the energy.

    F = ⟨Φ/Ψ⟩_Ψ ⟨Ψ/Φ⟩_Φ takes samples of both sides, so it sees weight that either has alone.
    """
    world, sampler, objective, figures = optimization.world, optimization.sampler, optimization.objective, {}
    for prefix, state in (("", fitted), ("start_", start)):
        stream, rows = optimization.stream.child("assess", prefix), []
        walkers = sampler.start(state, stream)
        guide = objective.guide(state, walkers.configurations, stream)
        numbers = torch.arange(512, device=state.kernels.device)[world.share(512)]
        for batch in map(stream.child, range(_BATCHES)):
            for repeat in range(3):  # batches must be nearly independent
                shard, walkers, _ = sampler.draw(state, walkers, batch.child(repeat))
            drawn = mps.sample(numbers, batch.child("mps"))
            sums = [
                shard.weights @ objective(state, shard, guide, batch).local,
                shard.weights @ mps.amplitudes(shard.configurations).over(shard.amplitudes),
                state.amplitudes(drawn).over(mps.amplitudes(drawn)).sum() / 512,
            ]
            energy, towards, back = world.sum(torch.stack(sums)).tolist()
            rows.append((energy, towards * back))
        for name, values in zip(("energy", "fidelity"), np.array(rows).T, strict=True):
            figures[prefix + name] = float(values.mean())
            figures[f"{prefix}{name}_error"] = float(values.std(ddof=1) / _BATCHES**0.5)
    return figures
